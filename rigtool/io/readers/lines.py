"""Frame times and photodiode edges: a list of times, or the digital lines of a recording."""

import numpy as np

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.io.readers import nwb, open_ephys, text_files, vendors
from rigtool.io.readers.arrays import ArrayFile
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.time_units import edges_in_seconds, frames_in_seconds
from rigtool.io.readers.trains import DigitalLine, ReadOptions, Times


def read_edges(location: Location, hints: ReadOptions) -> dict[str, DigitalLine]:
    """Every line that may be the photodiode's."""
    if (lines := _recorded_lines(location, hints)) is not None:
        return lines
    if location.suffix == ".nwb":
        times_s = np.sort(nwb.read_nwb_times(location, "edges"))
    else:
        times_s = edges_in_seconds(*_listed(location, "edges"), hints)
    return {str(location): DigitalLine(times_s)}


def holds_frame_times(location: Location) -> bool:
    """For a file that holds the stimulus too."""
    return location.suffix == ".nwb" or bool(ArrayFile(location).usual("frame-times"))


def read_frame_times(
    location: Location, frames: int, unit: str | None, hints: ReadOptions
) -> Times:
    """Of a recording's lines, it takes the one that has as many edges, or pulses, as `frames`."""
    if location.suffix == ".nwb":
        return nwb.read_nwb_times(location, "frame-times")
    if (lines := _recorded_lines(location, hints)) is None:
        return frames_in_seconds(*_listed(location, "frame-times"), unit, hints)
    fitting = [
        (name, line, times_s)
        for name, line in lines.items()
        for times_s in [line.times_s] + [line.times_s[line.rising]] * (line.rising is not None)
        if len(times_s) - frames in (0, 1)
    ]
    if len({name for name, _, _ in fitting}) != 1:
        listed = "".join(f"\n  {n}: {len(own.times_s)} edges" for n, own in lines.items())
        raise RigtoolError(
            f"There is not just one line in {location} with an edge, or a pulse, for each of "
            f"the {frames} frames. Name one, as in --frame-times {location.path}:NAME, "
            f"or give the frames' times as a table.{listed[:2000]}"
        )
    if fitting[0][1].other_clock:
        raise RigtoolError(
            f"{fitting[0][0]} is on another stream than the spikes, and their clocks differ. "
            "Give the frames' times on the spikes' clock, as a table."
        )
    return fitting[0][2]


def _recorded_lines(location: Location, hints: ReadOptions) -> dict[str, DigitalLine] | None:
    """None unless it is an acquisition system's recording."""
    if vendor := vendors.vendor_of(location.path):
        lines = vendors.read_vendor(location.path, vendor).lines
    elif open_ephys.may_be_recording(location.path):
        lines = open_ephys.OpenEphysRecording(location.path).lines(hints.stream)
    else:
        return None
    named = {n: own for n, own in lines.items() if f"/{n}".endswith(f"/{location.name}")}
    if location.name and not named:
        known = ", ".join(list(lines)[:40]) or "none"
        raise RigtoolError(f"{location.path} has no line {location.name!r}. It has: {known}.")
    return named or lines


def _listed(location: Location, flag: str) -> tuple[Times, str]:
    """With the name of their column or array."""
    if location.suffix in TEXT_SUFFIXES:
        return text_files.read_time_column(location, flag)
    file = ArrayFile(location)
    times = finite_numbers(file.load(name := file.pick(flag)), f"The {flag.replace('-', ' ')}")
    if sum(side > 1 for side in times.shape) > 1:
        raise RigtoolError(f"{location} has shape {times.shape}. Give one list of times.")
    return times.ravel(), name
