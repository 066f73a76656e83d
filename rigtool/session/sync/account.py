"""The account of a recording's time: how much was analysed, and what became of the rest."""

import math
from collections import Counter, defaultdict

from rigtool.core.events import Action
from rigtool.session.sync.frames import ShownFrame, is_freeze

# What time was spent on, in the words that the user sees.
ANALYSED = "analysed"
ABORTED = "in aborted trials"
PAUSED = "paused"
GREY = "grey"
UNSORTED = "outside the re-sorted spikes"
# The causes of lost time.
NO_SPIKES = "no spikes arrived from the acquisition"
LOST_MESSAGES = "some of the acquisition's messages went missing"
CLOCK_JUMP = "the acquisition restarted, or its clock jumped"
PHOTODIODE = "the photodiode's edges were unsure"
DISPLAY = "the display stood still"
LOSSES = (NO_SPIKES, LOST_MESSAGES, CLOCK_JUMP, PHOTODIODE, DISPLAY)

WAITS = {"link": NO_SPIKES, "display": DISPLAY, "": GREY}
"""What grey time is put down to, by the part that a "wait" action names."""


class TimeAccount:
    """Gives every second from a run's start to its stop one use, or one cause of loss.

    Each frame is first `shown`. One with an image then waits, until it is `counted` or `left_out`.

    Attributes:
        waiting_s: the length of the frames that are waiting.
        waiting_frames: how many of each trial's are waiting.
        lost_frames: how many of each trial's were left out. A live run removes those it reports.
        settled_to_s: the end of the last frame that has stopped waiting, on this computer's clock.
        has_begun: whether the run has been started.
    """

    def __init__(self) -> None:
        self.waiting_s = 0.0
        self.waiting_frames: Counter[int] = Counter()
        self.lost_frames: Counter[int] = Counter()
        self.settled_to_s = -math.inf
        self.has_begun = False
        self._aborted: set[int] = set()
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._counted_s: defaultdict[int, float] = defaultdict(float)  # By trial.
        self._is_on = False
        self._paused_s = math.inf  # Since when.
        self._grey_use = GREY
        self._covered_to_s = 0.0  # On this computer's clock.
        self._frame_s = 0.0

    def note(self, action: Action) -> None:
        """Follow the state of the run, and its aborted trials."""
        if action.name == "start" and not self._is_on:
            self.has_begun = self._is_on = True
            self._covered_to_s, self._grey_use = action.time_s, GREY
        elif action.name == "stop" and self._is_on:
            unreported_s = action.time_s - self._covered_to_s
            self._cover(action.time_s, DISPLAY if is_freeze(unreported_s, self._frame_s) else GREY)
        elif action.name == "wait":
            self._grey_use = WAITS.get(action.values["for"], GREY)
        elif action.name == "abort":
            aborted_s = self._counted_s[action.values["trial"]]
            self._seconds[ANALYSED] -= aborted_s
            self._seconds[ABORTED] += aborted_s
            self._aborted.add(action.values["trial"])
        if action.name in ("start", "pause"):
            self._paused_s = action.time_s if action.name == "pause" else math.inf
        elif action.name in ("stop", "resume"):
            self._is_on = False

    def shown(self, frame: ShownFrame) -> None:
        """Take the display's next frame."""
        if not frame.frozen:
            self._frame_s = frame.duration_s
        # Time between two frames is that of flips that were never reported.
        self._cover(frame.start_s, GREY if frame.follows else DISPLAY)
        if frame.pixels is None:
            use = DISPLAY if frame.frozen else self._grey_use
            self._cover(frame.end_s, PAUSED if frame.end_s > self._paused_s else use)
            return
        self._covered_to_s = frame.end_s
        self.waiting_s += frame.duration_s
        self.waiting_frames[frame.trial] += 1

    def counted(self, frame: ShownFrame) -> None:
        """Note that a waiting frame's spikes have been counted."""
        self._settle(frame, ABORTED if frame.trial in self._aborted else ANALYSED)
        self._counted_s[frame.trial] += frame.duration_s

    def left_out(self, frame: ShownFrame, cause: str) -> None:
        """Note that a waiting frame cannot be used."""
        self._settle(frame, cause)
        self.lost_frames[frame.trial] += 1

    def seconds(self, with_waiting: bool = True) -> dict[str, float]:
        """Return the seconds so far, by use or cause.

        Args:
            with_waiting: take it that the waiting frames' spikes will never arrive.
        """
        seconds = dict.fromkeys((ANALYSED, ABORTED, UNSORTED, PAUSED, GREY, *LOSSES), 0.0)
        seconds |= self._seconds
        if with_waiting and self.waiting_frames:
            seconds[NO_SPIKES] += self.waiting_s
        return seconds

    def _settle(self, frame: ShownFrame, use: str) -> None:
        self._seconds[use] += frame.duration_s
        self.waiting_s -= frame.duration_s
        self.settled_to_s = frame.end_s
        self.waiting_frames[frame.trial] -= 1
        if not self.waiting_frames[frame.trial]:
            del self.waiting_frames[frame.trial]

    def _cover(self, until_s: float, use: str) -> None:
        """Put the time from the end of the last frame down to a use."""
        if self._is_on and until_s > self._covered_to_s:
            self._seconds[use] += until_s - self._covered_to_s
            self._covered_to_s = until_s


def account_lines(account: TimeAccount) -> list[str]:
    """Return a line for the whole time and one for each loss; none if no run was started."""
    if not account.has_begun:
        return []
    seconds = account.seconds()
    losses = {cause: seconds.pop(cause) for cause in LOSSES}
    seconds["lost"] = sum(losses.values())
    uses = [
        f"{time_s:.1f} s {use}"
        for use, time_s in seconds.items()
        if round(time_s, 1) or use in (ANALYSED, "lost")
    ]
    lines = [f"Time: {sum(seconds.values()):.1f} s, of which {', '.join(uses)}."]
    for cause, time_s in sorted(losses.items(), key=lambda loss: -loss[1]):
        if round(time_s, 1):
            lines.append(f"{time_s:.1f} s were lost because {cause}.")
    return lines
