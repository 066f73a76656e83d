"""From the files named on `rigtool import`'s command line to arrays, time first and in seconds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.errors import RigtoolError
from rigtool.session.array_files import USUAL_NAMES, ArrayFile
from rigtool.session.importing import as_frames, make_timeline

SECONDS_IN = {"s": 1.0, "ms": 1e-3}
_SETTLE_IT = "Say what they are with --time-unit s, --time-unit ms or --sample-rate HZ."


@dataclass(frozen=True)
class Arrays:
    stimulus: NDArray
    counts: NDArray | None
    spikes_s: dict[str, NDArray] | None
    frame_times_s: NDArray | None


def read_arrays(
    stimulus: str,
    counts: str | None,
    spikes: str | None,
    frame_rate_hz: float | None,
    frame_times: str | None,
    time_axis: str | None,
    tick_s: float | None,
) -> Arrays:
    """`tick_s` is the length of the files' unit of time, if the user has said."""
    movie = ArrayFile(stimulus).read("stimulus")
    counted = ArrayFile(counts).read("counts") if counts else None
    onsets = ArrayFile(frame_times).read("frame-times") if frame_times else None
    trains = _read_trains(ArrayFile(spikes)) if spikes else None

    lengths: tuple[int, ...] = ()
    if counted is not None:
        lengths = counted.shape
    elif onsets is not None:
        lengths = (onsets.size, onsets.size - 1)
    movie = as_frames(_time_first(movie, lengths, time_axis))
    arrays = Arrays(
        movie,
        counted,
        trains and {unit: _scaled(times, tick_s) for unit, times in trains.items()},
        None if onsets is None else _scaled(onsets, tick_s),
    )
    if tick_s is None:
        _refuse_unless_seconds(arrays, frame_rate_hz)
    return arrays


def _scaled(times: NDArray, tick_s: float | None) -> NDArray:
    return times.astype(np.float64) * tick_s if tick_s and times.dtype.kind in "iuf" else times


def _read_trains(file: ArrayFile) -> dict[str, NDArray]:
    taken = {name for names in USUAL_NAMES.values() for name in names}
    if file.choose("spikes") is None and not taken & {name.lower() for name in file.names}:
        return {name: file.load(name) for name in file.names}  # One array for each unit.
    array = file.read("spikes")
    trains = array.ravel() if array.dtype.kind == "O" else [array]
    return {str(number): np.asarray(times) for number, times in enumerate(trains, 1)}


def _time_first(movie: NDArray, lengths: tuple[int, ...], time_axis: str | None) -> NDArray:
    """Time is the end axis that matches the other files; failing that, by far the longer."""
    if movie.ndim < 2:
        return movie
    first, last = movie.shape[0], movie.shape[-1]
    if time_axis is None and (first in lengths) != (last in lengths):
        time_axis = "first" if first in lengths else "last"
    elif time_axis is None and max(first, last) >= 2 * min(first, last):
        time_axis = "first" if first > last else "last"
    elif time_axis is None:
        raise RigtoolError(
            f"The stimulus has shape {movie.shape}, and either end could be time. "
            "Say which with --time-axis first or --time-axis last."
        )
    return movie if time_axis == "first" else np.moveaxis(movie, -1, 0)


def _refuse_unless_seconds(arrays: Arrays, frame_rate_hz: float | None) -> None:
    timeline = make_timeline(len(arrays.stimulus), frame_rate_hz, arrays.frame_times_s)
    if arrays.frame_times_s is not None and timeline.rate_hz <= 1:
        raise RigtoolError(
            f"Read as seconds, the frames would be {1 / timeline.rate_hz:.4g} s apart. "
            f"The times may be milliseconds or samples. {_SETTLE_IT}"
        )
    trains = [t.ravel() for t in (arrays.spikes_s or {}).values() if t.dtype.kind in "iuf"]
    times = np.concatenate([np.empty(0), *trains])
    start_s, end_s = timeline.start_s[0], timeline.end_s[-1]
    if len(times) and np.mean((times < start_s) | (times > end_s)) > 0.5:
        raise RigtoolError(
            f"The spike times run from {np.nanmin(times):.6g} to {np.nanmax(times):.6g}, so most "
            f"lie outside the stimulus ({start_s:.6g} to {end_s:.6g} s). They may be milliseconds "
            f"or samples, or on another clock. {_SETTLE_IT}"
        )
    if len(times) >= 10 and np.array_equal(times, np.rint(times)):
        raise RigtoolError(
            "The spike times are all whole numbers, so they may be milliseconds, samples, or "
            f"counts (for which there is --counts). {_SETTLE_IT}"
        )
