"""Reads stimuli and times from NWB files."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_array
from rigtool.io.readers.location import Location
from rigtool.io.readers.nwb_file import find_series, open_nwb, pick_named, series_times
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
    """

    settings: dict[str, Any]
    onset_s: Times
    stretches: dict[str, NDArray]


def read_nwb_stimulus(location: Location) -> tuple[NDArray, ExportedStimulusInfo | None]:
    """Return a stimulus' frames, time first, and what more the file says if rigtool wrote it."""
    with open_nwb(location) as file:
        series = _pick_stimulus(file, location, "stimulus")
        frames = _read_frames(series, location)
        table = (file.intervals or {}).get(series.name + STRETCHES)
        if table is None or not series.comments.startswith('{"rigtool"'):
            return frames, None
        stretches = {name: np.asarray(table[name].data[:]) for name in table.colnames}
        settings = json.loads(series.comments)
        return frames, ExportedStimulusInfo(settings, series_times(series), stretches)


def read_nwb_times(location: Location, flag: str) -> Times:
    """Return a series' time stamps, or the start times of a table of intervals.

    Args:
        flag: the command-line flag that gave the file, for error messages.
    """
    with open_nwb(location) as file:
        if table := (file.intervals or {}).get(location.name):
            return finite_numbers(table["start_time"].data[:], f"The times in {location}")
        return series_times(_pick_stimulus(file, location, flag))


def _pick_stimulus(file: Any, location: Location, flag: str) -> Any:
    """Return any series that the location names, or else one among the file's stimuli."""
    candidates = find_series(
        file, lambda series: bool(location.name) or file.stimulus.get(series.name) is series
    )
    return pick_named(location, candidates, "stimulus", flag, STIMULUS)


def _read_frames(series: Any, location: Location) -> NDArray:
    """Return the frames as shown. A series holds them itself, or indices into images elsewhere."""
    source = getattr(series, "indexed_timeseries", None) or series
    if images := getattr(series, "indexed_images", None):
        order = images.order_of_images.data[:] if images.order_of_images else None
        frames = np.stack([image.data[:] for image in order or images.images.values()])
    elif getattr(source, "external_file", None) is not None:
        raise RigtoolError(
            f"{location} keeps its frames in {source.external_file[0]}. Give that as --stimulus."
        )
    else:
        check_array(location, source.data.shape, source.data.dtype.itemsize)
        frames = source.data[:]
    if images or source is not series:
        check_array(location, (len(series.data), *frames.shape[1:]), frames.itemsize)
        frames = frames[series.data[:]]
    return frames
