"""The facts that a session is made of. Their fields are the session format: only add to them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

BLANK = -1
LIGHT, PULSE, OTHER_PULSE = "light", "pulse", "other_pulse"


@dataclass(frozen=True)
class Flip:
    """The screen changed to an image, which stays up until the next flip.

    Attributes:
        seq: counts flips, so that a lost one is known.
        time_s: when, on this computer's clock.
        refresh: the monitor's refreshes since the window opened, dropped ones included.
        dropped: how many of those the display has missed while showing the stimulus.
        index: the image's index in the stimulus, or BLANK for a grey screen.
        frame: the image at analysis resolution, (rows, cols); None for a grey screen.
        patch: whether the photodiode's patch was bright on each refresh since the last flip, up to
            and with this one; None if there is no patch.
        work_s: how long the display worked before this flip.
    """

    seq: int
    time_s: float
    refresh: int
    dropped: int
    index: int
    frame: NDArray[np.float32] | None
    patch: NDArray[np.bool_] | None = None
    work_s: float = 0.0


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
            clocks record: PULSE on the spikes' clock and OTHER_PULSE on the photodiode's.
        received_s: when they arrived, on this computer's clock.
        times_s: (edges,), on the line's own clock.
        rising: (edges,).
    """

    line: str
    received_s: float
    times_s: NDArray[np.float64]
    rising: NDArray[np.bool_]


@dataclass(frozen=True)
class Binned:
    """Consecutive frames with their spike counts: what alignment gives, and what is imported.

    Attributes:
        onset_s: (frames,), on the acquisition clock.
        frames: (frames, rows, cols).
        counts: (frames, units).
        units: every unit known so far. Later events only add to the end of this list.
        follows: whether the first frame came straight after the last one binned.
    """

    onset_s: NDArray[np.float64]
    frames: NDArray[np.float32]
    counts: NDArray[np.float32]
    units: list[str]
    follows: bool


@dataclass(frozen=True)
class SpikeTimes:
    """The spike times that imported counts were made from, kept as they were given."""

    unit: str
    times_s: NDArray[np.float64]


@dataclass(frozen=True)
class Action:
    """Something done to the run: "start", "pause", "stop", "resume", "note" or "fault".

    Attributes:
        time_s: when, on this computer's clock.
        stimulus_s: how much stimulus had been shown by then.
        text: the note, the reason for stopping, or what failed.
    """

    name: str
    time_s: float
    stimulus_s: float
    text: str = ""

    @property
    def line(self) -> str:
        return f"{self.stimulus_s:.0f} s: {self.text}"


Event = Flip | Spikes | Edges | Binned | SpikeTimes | Action

EVENT_KINDS: dict[str, type[Event]] = {
    "flip": Flip,
    "spikes": Spikes,
    "edges": Edges,
    "binned": Binned,
    "spike_times": SpikeTimes,
    "action": Action,
}
