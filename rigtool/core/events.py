"""The facts that a session is made of. Their fields are the session format: only add to them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.resorted_spikes import ResortedSpikes

BLANK = -1
LIGHT, PULSE, OTHER_PULSE = "light", "pulse", "other_pulse"
ABORT = "abort"
MAP, TUNING, HAND = "map", "tuning", "hand"


@dataclass(frozen=True)
class Flip:
    """The screen changed to an image, which stays up until the next flip.

    Attributes:
        seq: counts flips, so that a lost one is known.
        time_s: when, on this computer's clock.
        refresh: the monitor's refreshes since the window opened, dropped ones included.
        dropped: how many of those the display has missed while showing the stimulus.
        index: the image's index in the stimulus, or BLANK for a grey screen.
        frame: the image at analysis resolution, (rows, cols); None for grey outside any trial.
        patch: whether the photodiode's patch was bright on each refresh since the last flip, up to
            and with this one; None if there is no patch.
        work_s: how long the display worked before this flip.
        trial, step: the trial's number, and this frame's within it, from the start of its blank.
    """

    seq: int
    time_s: float
    refresh: int
    dropped: int
    index: int
    frame: NDArray[np.float32] | None
    patch: NDArray[np.bool_] | None = None
    work_s: float = 0.0
    trial: int = 0
    step: int = 0


@dataclass(frozen=True)
class Spikes:
    """One message from the acquisition system.

    Attributes:
        seq: counts messages, so that a lost one is known.
        received_s: when it arrived, on this computer's clock.
        now_s: when it was sent, on the acquisition clock.
        complete_s: every spike before this time is in this message or an earlier one.
        units: the names of units, silent ones too if the sender likes.
        unit_index: (spikes,), into `units`.
        times_s: (spikes,), on the acquisition clock, in any order.
    """

    seq: int
    received_s: float
    now_s: float
    complete_s: float
    units: list[str]
    unit_index: NDArray[np.int32]
    times_s: NDArray[np.float64]


@dataclass(frozen=True)
class Edges:
    """A digital line changed. Edges come before the `Spikes` whose time covers them.

    Attributes:
        line: LIGHT; or, where the photodiode is on another clock, the pulse train that both
            clocks record: PULSE on the spikes' clock and OTHER_PULSE on the photodiode's. ABORT is
            high while no trial may run.
        received_s: when they arrived, on this computer's clock.
        times_s: (edges,), on the line's own clock.
        rising: (edges,).
    """

    line: str
    received_s: float
    times_s: NDArray[np.float64]
    rising: NDArray[np.bool_]


@dataclass(frozen=True)
class BinnedFrames:
    """Consecutive frames with their spike counts: what alignment gives, and what is imported.

    Attributes:
        onset_s: (frames,), on the acquisition clock.
        frames: (frames, rows, cols).
        counts: (frames, units).
        units: every unit known so far. Later events only add to the end of this list.
        follows: whether the first frame came straight after the last one binned.
        trial, step: those of the first frame's flip.
        end_s: when the last frame ended.
    """

    onset_s: NDArray[np.float64]
    frames: NDArray[np.float32]
    counts: NDArray[np.float32]
    units: list[str]
    follows: bool
    trial: int = 0
    step: int = 0
    end_s: float = math.nan

    @property
    def edges_s(self) -> NDArray[np.float64]:
        """(frames + 1,)."""
        return np.append(self.onset_s, self.end_s)

    def later_by(self, shift_s: float) -> "BinnedFrames":
        if not shift_s:
            return self
        return replace(self, onset_s=self.onset_s + shift_s, end_s=self.end_s + shift_s)

    def part(self, start: int, stop: int) -> "BinnedFrames":
        """Some of the frames."""
        return replace(
            self,
            onset_s=self.onset_s[start:stop],
            frames=self.frames[start:stop],
            counts=self.counts[start:stop],
            follows=self.follows or start > 0,
            step=self.step + start * bool(self.trial),
            end_s=float(self.onset_s[stop]) if stop < len(self.onset_s) else self.end_s,
        )


@dataclass(frozen=True)
class SpikeTimes:
    """The spike times that imported counts were made from, kept as they were given."""

    unit: str
    times_s: NDArray[np.float64]


@dataclass(frozen=True)
class Action:
    """Something done to the run: "start", "pause", "stop", "resume", "note" or "fault"; or to its
    blocks: "decision", "veto", "next" or "abort".

    Attributes:
        time_s: when, on this computer's clock.
        stimulus_s: how much stimulus had been shown by then.
        text: the note, the reason for stopping, or what failed.
        values: an abort's "trial"; a decision's "unit", and the "measures" that it went by.
    """

    name: str
    time_s: float
    stimulus_s: float
    text: str = ""
    values: dict = field(default_factory=dict)

    @property
    def line(self) -> str:
        return f"{self.stimulus_s:.0f} s: {self.text}"


@dataclass(frozen=True)
class BlockStart:
    """A block of the protocol began, or was taken up again, with its settings settled.

    Attributes:
        index: its place in the protocol.
        since: trials from this number on count towards it.
        stimuli: its stimulus' table, then its alternatives'.
        first_image: where its fresh images start.
    """

    index: int
    name: str
    since: int
    stimuli: list[dict]
    first_image: int
    until: str


@dataclass(frozen=True)
class Scene:
    """One stimulus in one place, as one block shows it.

    Attributes:
        use, group: MAP, TUNING or HAND, and the number of the one that it adds to.
        hold: how many of the session's frames each image stays for.
        inherits: the group of a map whose frames a new one starts from.
        values: those that set it apart in a tuning curve.
        limit_s: how long the block may last.
        scan_delay_s: how much later its centre is drawn than the header's geometry's.
    """

    number: int
    block: str
    use: str
    group: int
    stimulus: dict
    geometry: dict
    hold: int = 1
    values: dict = field(default_factory=dict)
    limit_s: float | None = None
    scan_delay_s: float = 0.0
    inherits: int | None = None

    @property
    def label(self) -> str:
        check_deg = self.geometry["size_deg"][0] / self.geometry["cols"]
        side = self.stimulus.get("square_checks", 1)
        parts = "squares" if side > 1 else "checks"
        patchy = self.stimulus["kind"] == "binary-noise" and self.stimulus.get("cover", 1) < 1
        return "patchy " * patchy + f"{self.stimulus['kind']} on {side * check_deg:.2g}° {parts}"


@dataclass(frozen=True)
class Trial:
    """A blank and then some images, sent to the display. Flips tell whether it was shown.

    Attributes:
        first: the index of its first image.
        frames, blank_frames: how many of the session's frames each part lasts.
        discard_frames: the response to so many, after the blank, is not analysed.
        whole: it can be aborted, so it is analysed only once it has ended.
        slot: its place in the block's order, which it keeps if it is shown again.
    """

    number: int
    scene: int
    first: int
    frames: int
    blank_frames: int = 0
    discard_frames: int = 0
    role: str = "training"
    whole: bool = False
    slot: int = 0

    @property
    def steps(self) -> int:
        return self.blank_frames + self.frames

    def image_at(self, step: int, hold: int) -> int:
        return (
            BLANK if step < self.blank_frames else self.first + (step - self.blank_frames) // hold
        )


@dataclass(frozen=True)
class UseResortedSpikes:
    """Never stored: a reader puts it first, to have other spikes counted than the recorded ones."""

    resorted: ResortedSpikes


Event = (
    UseResortedSpikes
    | Flip
    | Spikes
    | Edges
    | BinnedFrames
    | SpikeTimes
    | Action
    | BlockStart
    | Scene
    | Trial
)

EVENT_KINDS: dict[str, type[Event]] = {
    "flip": Flip,
    "spikes": Spikes,
    "edges": Edges,
    "binned": BinnedFrames,
    "spike_times": SpikeTimes,
    "action": Action,
    "block": BlockStart,
    "scene": Scene,
    "trial": Trial,
}
