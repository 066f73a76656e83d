"""Putting Kilosort's spikes on the clock of a recording in an acquisition system's own format.

Kilosort counts the samples of voltage that it was given, and so knows of no start and no pause.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.io.readers import vendors
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, Times
from rigtool.io.readers.vendor_recording import VendorRecording

# A rate that is typed for Kilosort may be rounded.
_RATE_TOLERANCE = 0.01
# Spikes that reach this far into the voltage were sorted from all of it.
_MIN_SHARE_SORTED = 0.9
_FLAG = "--start-sample N, the sample of the events' clock at which the sorted data begin"


def place_sorted_spikes(
    trains: SpikeTrains,
    samples: NDArray[np.int64],
    rate_hz: float,
    path: Path,
    options: ReadOptions,
) -> Times:
    """Return the times of a sorter's samples, on the clock of the recording at `path`.

    Args:
        trains: gets the stream, the known time and the remarks.
    """
    recording = vendors.open_vendor(path, options)
    trains.stream = recording.stream
    voltage, start = recording.voltage, options.start_sample
    if voltage is None or abs(voltage.rate_hz / rate_hz - 1) > _RATE_TOLERANCE:
        if start is None:
            _check_begins_at_zero(recording, path, rate_hz)
            trains.remarks.append(
                f"the sorted data are taken to begin at time 0 of {path}. If they do not, give "
                "--start-sample N"
            )
        return (samples + (start or 0)) / rate_hz

    # These are (stretches,): the unbroken parts of the voltage.
    first_blocks = voltage.first_blocks()
    starts = np.rint(voltage.start_s[first_blocks] * voltage.rate_hz).astype(np.int64)
    lengths = np.add.reduceat(voltage.samples, first_blocks)
    last_spike = int(samples.max(initial=0))
    if start is None:
        _check_whole_recording(starts, lengths, last_spike, path)
        start = int(starts[0])
    first = int(np.abs(starts - start).argmin())
    if starts[first] != start or last_spike >= lengths[first:].sum():
        trains.remarks.append(f"the sorted data are taken to run unbroken from sample {start}")
        return (samples + start) / rate_hz

    rows = samples + lengths[:first].sum()
    last = int(np.searchsorted(np.cumsum(lengths), rows.max(initial=0), "right"))
    if len(starts) > 1:
        trains.known_s = voltage.spans_s()[first : max(first, last) + 1]
    trains.remarks.append(f"the sorted data begin at sample {start} of {path}")
    if pauses := vendors.pause_remarks(trains.known_s):
        trains.remarks += [*pauses, "the sorted data are taken to have no samples for a pause"]
    return voltage.times_s(rows)


def _check_begins_at_zero(recording: VendorRecording, path: Path, rate_hz: float) -> None:
    """Refuse a recording without voltage if it was paused, or if its format has a late start."""
    known_s = recording.known_s()
    is_paused = known_s is not None and len(known_s) > 1
    if is_paused or vendors.vendor_of(path) == vendors.LEGACY_OPEN_EPHYS:
        raise RigtoolError(
            f"{path} does not say when its voltage at {rate_hz:g} Hz was saved, so the sorted "
            f"spikes cannot be put on its clock. Give {_FLAG}."
        )


def _check_whole_recording(starts: NDArray, lengths: NDArray, last_spike: int, path: Path) -> None:
    """Refuse spikes that seem to be from only a part of the voltage, or from more than it."""
    total = int(lengths.sum())
    could_be_part = last_spike < min(lengths.max(), _MIN_SHARE_SORTED * total)
    is_too_long = last_spike >= total
    is_plain = len(starts) == 1 and (starts[0] == 0 or not is_too_long)
    if not is_plain and (could_be_part or is_too_long):
        listing = "".join(
            f"\n  {length} samples, from sample {start}"
            for start, length in zip(starts[:20], lengths, strict=False)
        )
        raise RigtoolError(
            f"The sorted spikes end at sample {last_spike}, but {path} has {total} samples of "
            f"voltage. So it is not plain which data were sorted. Give {_FLAG}. It has:{listing}"
        )
