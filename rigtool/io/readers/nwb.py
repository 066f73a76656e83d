"""The names under which rigtool writes NWB files, and what they say of a stimulus."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from rigtool.io.readers.trains import Times

# The names of what rigtool writes.
STIMULUS = "stimulus"
COUNTS = "spike_counts"
PHOTODIODE = "photodiode"
STRETCHES = "_stretches"  # It follows the name of a stimulus.
KNOWN_FROM = "known_from_s"  # A column of the units table, there only if a unit appeared late.
POSITION_COLUMNS = ("x_um", "y_um", "shank", "probe")  # There only if units have positions.


@dataclass(frozen=True)
class ExportedStimulusInfo:
    """What a file that rigtool exported says of a stimulus, beyond its frames.

    Attributes:
        settings: the keys of a session's header that decide its map.
        onset_s: (frames,).
        stretches: a table of runs of frames with no gap and one role. Its columns are
            "start_time", "stop_time", "role" and "follows".
        blank_trials_s: (trials, 2), when each blank trial started and stopped.
    """

    settings: dict[str, Any]
    onset_s: Times
    stretches: dict[str, NDArray]
    blank_trials_s: Times
