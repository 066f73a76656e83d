"""A stimulus as a reader gives it."""

from dataclasses import dataclass, field
from pathlib import Path

from numpy.typing import NDArray

from rigtool.io.readers.nwb import ExportedStimulusInfo
from rigtool.io.readers.presentations import Column
from stimuli.levels import Levels


@dataclass(frozen=True)
class StimulusFile:
    """A stimulus as its file holds it, before its values are converted to contrast.

    Attributes:
        part: the name of its array or series; empty if it is the whole file.
        time_first: the format puts time on the first axis of `frames`.
        is_from_cells: each entry on that axis was a cell of a cell array.
        is_on_grid: it was read from pictures, which were averaged to checks one at a time.
        levels: the values of black and white, if they are known.
        exported: the rest of what the file says, if rigtool wrote it.
        names: the images' names, if they have any.
        order: which image each presentation showed, if the format leaves no doubt.
        beside: arrays beside it whose names suggest that they give that order.
        rate_hz: the rate at which a video says that it plays.
        remarks: for the user, on how it was read.
    """

    frames: NDArray
    path: Path
    part: str = ""
    time_first: bool = False
    is_from_cells: bool = False
    is_on_grid: bool = False
    levels: Levels | None = None
    exported: ExportedStimulusInfo | None = None
    names: list[str] = field(default_factory=list)
    order: Column | None = None
    beside: list[Column] = field(default_factory=list)
    rate_hz: float | None = None
    remarks: list[str] = field(default_factory=list)
