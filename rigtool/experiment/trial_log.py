"""What has been shown so far. It is built from a session's events, so a resumed run has it too."""

from collections import Counter
from collections.abc import Iterable

from rigtool.core.events import Action, BlockStart, Event, Flip, Scene, Trial

FOCUS = "focus"
"""What a veto rules out, if the decision was to concentrate a block's dots."""


class TrialLog:
    """The blocks, scenes and trials of a session, and how much of each trial has been shown.

    Attributes:
        blocks: every start or restart of a block, in order.
        scenes, trials: every one that has been recorded, indexed by its number.
        frames_shown: for each trial that has begun, by number and in order, how many of its frames
            have been on the screen.
        frames_lost: how many of those cannot be used, as when their spikes never arrived.
        aborted: the numbers of the trials that were aborted.
        next_image: the first index from which no image has been shown, or reserved for a trial.
        bar: the hand-held bar's last pose; None if none is recorded.
        measures: those by which a block was last steered.
        ruled_out: what vetoes have ruled out in the latest block: its choices' indices, or `FOCUS`.
    """

    def __init__(self, events: Iterable[Event] = ()) -> None:
        self.blocks: list[BlockStart] = []
        self.scenes: list[Scene] = []
        self.trials: dict[int, Trial] = {}
        self.frames_shown: dict[int, int] = {}
        self.frames_lost: Counter[int] = Counter()
        self.aborted: set[int] = set()
        self.bar: list[float] | None = None
        self.measures: dict[str, float] = {}
        self.ruled_out: set[int | str] = set()
        self.next_image = 0
        for event in events:
            self.push(event)

    def push(self, event: Event) -> None:
        """Update the log with the session's next event."""
        if isinstance(event, Flip) and (trial := self.trials.get(event.trial)):
            self.frames_shown[trial.number] = event.step + 1
            self.next_image = max(self.next_image, event.index + 1)
        elif isinstance(event, Trial):
            self.trials[event.number] = event
        elif isinstance(event, Scene):
            self.scenes.append(event)
        elif isinstance(event, BlockStart):
            last = self.blocks[-1] if self.blocks else event
            if (last.index, last.since) != (event.index, event.since):
                self.ruled_out = set()
            self.blocks.append(event)
        elif isinstance(event, Action):
            self._note_action(event)

    def is_done(self, trial: Trial) -> bool:
        """Return whether a trial was shown to its end, and not aborted."""
        shown_in_full = self.frames_shown.get(trial.number, 0) >= trial.steps
        return shown_in_full and trial.number not in self.aborted

    def last_done(self) -> int:
        """Return the highest number of a trial that is done, or 0 if there is none."""
        done = (number for number in self.frames_shown if self.is_done(self.trials[number]))
        return max(done, default=0)

    def begun_in(self, block: str, since: int = 0) -> list[Trial]:
        """Return a block's trials that have begun, from number `since` on, in order."""
        begun = (self.trials[number] for number in self.frames_shown if number >= since)
        return [trial for trial in begun if self.scenes[trial.scene].block == block]

    def _note_action(self, action: Action) -> None:
        if action.name == "abort":
            self.aborted.add(action.values["trial"])
        elif action.name == "lost":
            self.frames_lost[action.values["trial"]] += action.values["frames"]
        elif action.name == "bar":
            self.bar = list(action.values["pose"])
        elif action.name == "veto" and action.values.get("ruled_out") is not None:
            self.ruled_out.add(action.values["ruled_out"])
        elif action.name == "decision":
            self.measures = action.values.get("measures", self.measures)
