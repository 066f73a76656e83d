"""The events that a session is made of.

Their fields are the stored session format: add new ones, but never rename or remove any.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.resorted_spikes import ResortedSpikes

# The `Flip.index` of a grey screen.
BLANK = -1
# The values of `Edges.line`.
LIGHT, PULSE, OTHER_PULSE = "light", "pulse", "other_pulse"
ABORT = "abort"
# The values of `Scene.use`: a receptive-field map, a tuning curve, or hand mapping.
MAP, TUNING, HAND = "map", "tuning", "hand"


@dataclass(frozen=True)
class Flip:
    """A change of the screen to an image, which stays up until the next flip.

    Attributes:
        seq: the flip's sequence number. A gap shows that a flip was lost.
        time_s: when it happened, on this computer's clock.
        refresh: the monitor's refreshes since the window opened, dropped ones included.
        dropped: how many of those the display has missed while showing the stimulus.
        index: the image's index in the stimulus, or `BLANK` for a grey screen.
        frame: the image at analysis resolution, (rows, cols); None for grey outside any trial.
        patch: whether the photodiode's patch was bright on each refresh since the last flip, this
            one included; None if there is no patch.
        work_s: how long the display worked before this flip.
        trial: the trial's number, counted from 1; 0 outside any trial.
        step: this frame's index within the trial, counted from the start of the trial's blank.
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
        seq: the message's sequence number. A gap shows that a message was lost.
        received_s: when it arrived, on this computer's clock.
        now_s: when it was sent, on the acquisition clock.
        complete_s: every spike before this time is in this message or an earlier one.
        units: the names of units, which may include silent ones.
        unit_index: (spikes,), each spike's index into `units`.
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
    """Changes of a digital line. They come before the `Spikes` message whose time covers them.

    Attributes:
        line: `LIGHT` is the photodiode. If that is on another clock than the spikes, both clocks
            record one pulse train: it is `PULSE` on the spikes' clock, and `OTHER_PULSE` on the
            photodiode's. `ABORT` is high while no trial may run.
        received_s: when the edges arrived, on this computer's clock.
        times_s: (edges,), on the line's own clock.
        rising: (edges,), True where the line went high.
    """

    line: str
    received_s: float
    times_s: NDArray[np.float64]
    rising: NDArray[np.bool_]


@dataclass(frozen=True)
class Positions:
    """Where some units are on their probes. It comes before the first `Spikes` that names them.

    A session's events of this kind, together, take the place of its header's positions.

    Attributes:
        units: the fields of each one's `UnitPosition`, by its name.
    """

    units: dict[str, dict]


@dataclass(frozen=True)
class BinnedFrames:
    """Consecutive frames with their spike counts, as alignment or an import produces them.

    Attributes:
        onset_s: (frames,), on the acquisition clock.
        frames: (frames, rows, cols), in contrast.
        counts: (frames, units).
        units: every unit known so far. Later events only add to the end of this list.
        follows: whether the first frame came straight after the last one binned, with no gap.
        trial, step: `Flip.trial` and `Flip.step` of the first frame.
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
        """The bin edges, (frames + 1,): every frame's onset, then the last frame's end."""
        return np.append(self.onset_s, self.end_s)

    def shifted_by(self, shift_s: float) -> "BinnedFrames":
        """Return these frames with `shift_s` added to their times."""
        if not shift_s:
            return self
        return replace(self, onset_s=self.onset_s + shift_s, end_s=self.end_s + shift_s)

    def slice_frames(self, start: int, stop: int) -> "BinnedFrames":
        """Return the frames from index `start` up to, but not including, `stop`."""
        return replace(
            self,
            onset_s=self.onset_s[start:stop],
            frames=self.frames[start:stop],
            counts=self.counts[start:stop],
            follows=self.follows or start > 0,
            step=self.step + start if self.trial else self.step,
            end_s=float(self.onset_s[stop]) if stop < len(self.onset_s) else self.end_s,
        )


@dataclass(frozen=True)
class SpikeTimes:
    """One unit's spike times, from which imported counts were made, kept as they were given."""

    unit: str
    times_s: NDArray[np.float64]


@dataclass(frozen=True)
class Action:
    """Something that was done to the run or to one of its blocks.

    Attributes:
        name: for the run, "start", "pause", "stop", "resume", "note", "fault" or "wait"; for a
            block, "decision", "veto", "next", "abort", "lost" or "bar".
        time_s: when it was done, on this computer's clock.
        stimulus_s: how much stimulus had been shown by then.
        text: the note, the reason for stopping, what failed, or what was done to the block.
        values: for an abort, the "trial"; for a decision, the "unit" and any "measures" used.
            "wait" has the part that a grey screen is now waiting "for": "link", "display" or "".
            "lost" has a "trial", and how many more of its "frames" cannot be used. "bar" has the
            hand-held bar's "pose". A veto may have what it has "ruled_out": the index of one of
            the block's stimuli, or "focus".
    """

    name: str
    time_s: float
    stimulus_s: float
    text: str = ""
    values: dict = field(default_factory=dict)

    @property
    def line(self) -> str:
        """The action as one line of text, such as "12 s: find ends: unit 1 is located"."""
        return f"{self.stimulus_s:.0f} s: {self.text}"


@dataclass(frozen=True)
class BlockStart:
    """The start or restart of a block of the protocol, with its settings after any steering.

    Attributes:
        index: the block's position in the protocol, counted from 0.
        since: the number of the first trial that counts towards the block.
        stimuli: the settings table of its stimulus, then those of its alternatives.
        first_image: the index of its first image. No earlier block has used the images from there.
        until: what ends the block. It is "time" after a veto, whatever the protocol says.
    """

    index: int
    name: str
    since: int
    stimuli: list[dict]
    first_image: int
    until: str


@dataclass(frozen=True)
class Scene:
    """One stimulus in one place on the screen, as one block shows it.

    Attributes:
        number: its index among the session's scenes.
        block: the block's name.
        use: what its responses add to: `MAP`, `TUNING` or `HAND`.
        group: the number of the map, tuning curve or hand mapping that they add to.
        stimulus: the stimulus' settings table.
        geometry: the fields of its `Geometry`.
        hold: how many of the session's frames each image stays for.
        values: the varied stimulus values that set it apart in a tuning curve.
        limit_s: how long the block may last.
        scan_delay_s: how much later its centre is drawn than the centre of the header's geometry.
        inherits: if the scene begins a new map, the group of an earlier map whose frames it reuses.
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
        """A short description for the user, such as "binary-noise on 0.5° checks"."""
        kind = self.stimulus["kind"]
        check_deg = self.geometry["size_deg"][0] / self.geometry["cols"]
        square_checks = self.stimulus.get("square_checks", 1)
        elements = "squares" if square_checks > 1 else "checks"
        label = f"{kind} on {square_checks * check_deg:.2g}° {elements}"
        if kind == "binary-noise" and self.stimulus.get("cover", 1) < 1:
            return f"patchy {label}"
        return label


@dataclass(frozen=True)
class Trial:
    """A blank followed by images, as sent to the display. Only flips tell whether it was shown.

    Attributes:
        number: counts the session's trials from 1.
        scene: the number of its `Scene`.
        first: the index of its first image.
        frames, blank_frames: how many of the session's frames the images and the blank last.
        discard_frames: how many frames after the blank are left out of the analysis.
        role: "training", "regularisation" or "validation".
        whole: whether it can be aborted. If so, it is analysed only once it has ended.
        slot: its position in the block's order, which it keeps if it is shown again.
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
        """The trial's length in the session's frames, blank included."""
        return self.blank_frames + self.frames

    def image_at(self, step: int, hold: int) -> int:
        """Return the index of the image at a step, or `BLANK`. Each image lasts `hold` steps."""
        if step < self.blank_frames:
            return BLANK
        return self.first + (step - self.blank_frames) // hold


@dataclass(frozen=True)
class UseResortedSpikes:
    """An instruction to count re-sorted spikes in place of the recorded ones.

    It is never stored: a reader puts it before the session's own events.
    """

    resorted: ResortedSpikes


Event = (
    UseResortedSpikes
    | Flip
    | Spikes
    | Edges
    | Positions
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
    "positions": Positions,
    "binned": BinnedFrames,
    "spike_times": SpikeTimes,
    "action": Action,
    "block": BlockStart,
    "scene": Scene,
    "trial": Trial,
}
