"""Reading frame times and photodiode edges, from a list of times or a recording's digital lines."""

from collections.abc import Sequence

import numpy as np

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.io.readers import open_ephys, text_files, vendors
from rigtool.io.readers.arrays import ArrayFile
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.nwb_stimuli import read_nwb_times
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.presentations import Presentations, read_presentations
from rigtool.io.readers.spikeglx import is_spikeglx
from rigtool.io.readers.spikeglx_lines import read_spikeglx_lines
from rigtool.io.readers.time_units import edges_in_seconds, frames_in_seconds
from rigtool.io.readers.trains import DigitalLine, ReadOptions, Times, is_vector


def read_edges(location: Location, options: ReadOptions) -> dict[str, DigitalLine]:
    """Return every line that may be the photodiode's, by its name."""
    if (lines := _read_recorded_lines(location, options)) is not None:
        return lines
    if location.suffix == ".nwb":
        times_s = np.sort(read_nwb_times(location, "edges"))
    else:
        times, heading = _read_time_list(location, "edges")
        times_s = edges_in_seconds(times, heading, options)
    return {str(location): DigitalLine(times_s)}


def holds_frame_times(location: Location) -> bool:
    """Return whether a stimulus' file holds its frame times too."""
    return location.suffix == ".nwb" or bool(ArrayFile(location).names_for("frame-times"))


def read_frame_times(
    location: Location, lengths: Sequence[int], time_unit: str | None, options: ReadOptions
) -> Presentations:
    """Return the frames' onsets in seconds, and whatever the file says beside them.

    Args:
        lengths: the numbers of frames that the stimulus may have, the likeliest first. Of a
            recording's digital lines, the one is used that has as many edges or pulses, or one
            more.
        time_unit: that of a list of times, if the user gave it.
    """
    if (lines := _read_recorded_lines(location, options)) is None:
        return read_presentations(
            location, lambda times, heading: frames_in_seconds(times, heading, time_unit, options)
        )

    note_parts(location.path, lines)
    candidates: dict[str, Times] = {}
    for frames in lengths:
        for name, line in lines.items():
            if (times_s := _one_time_per_frame(line, frames)) is not None:
                candidates[name] = times_s
        if candidates:
            break
    candidates = vendors.distinct_candidates(candidates, lines)
    if len(candidates) != 1:
        listing = "".join(f"\n  {name}: {len(line.times_s)} edges" for name, line in lines.items())
        raise RigtoolError(
            f"There is not just one line in {location} with an edge, or a pulse, for each of "
            f"the {lengths[0]} frames. Name one, as in --frame-times {location.path}:NAME, "
            f"or give the frames' times as a table.{listing[:2000]}"
        )
    name, times_s = candidates.popitem()
    if lines[name].other_clock:
        raise RigtoolError(
            f"{name} is on another stream than the spikes, and their clocks differ. "
            "Give the frames' times on the spikes' clock, as a table."
        )
    kind = "edges" if len(times_s) == len(lines[name].times_s) else "rising edges"
    note_read(location.path, name, f"frame times, from its {kind}")
    return Presentations(times_s)


def _one_time_per_frame(line: DigitalLine, frames: int) -> Times | None:
    """Return all a line's edges, or else its rising ones, if there are `frames` or one more."""
    choices = [line.times_s]
    if line.rising is not None:
        choices.append(line.times_s[line.rising])
    return next((times_s for times_s in choices if len(times_s) in (frames, frames + 1)), None)


def _read_recorded_lines(location: Location, options: ReadOptions) -> dict[str, DigitalLine] | None:
    """Return the digital lines of an acquisition system's recording, or None for any other file.

    If the location has a name, such as "3" or "TTL/3", only lines whose names end so are returned.
    """
    if vendors.vendor_of(location.path):
        lines = vendors.read_vendor_lines(location.path, options)
    elif is_spikeglx(location.path) and not open_ephys.find_recordings(location.path):
        lines = read_spikeglx_lines(location.path, location.name, options)
    elif open_ephys.may_be_recording(location.path):
        lines = open_ephys.OpenEphysRecording(location.path).lines(options.stream)
    else:
        return None
    named = {name: line for name, line in lines.items() if f"/{name}".endswith(f"/{location.name}")}
    if location.name and not named:
        known = ", ".join(list(lines)[:40]) or "none"
        raise RigtoolError(f"{location.path} has no line {location.name!r}. It has: {known}.")
    return named or lines


def _read_time_list(location: Location, role: str) -> tuple[Times, str]:
    """Return times in the file's unit, and the name of their column or array, which may give it."""
    if location.suffix in TEXT_SUFFIXES:
        return text_files.read_time_column(location, role)
    file = ArrayFile(location)
    name = file.require_name(role)
    times = finite_numbers(file.load(name), f"The {role.replace('-', ' ')}")
    if not is_vector(times):
        raise RigtoolError(f"{location} has shape {times.shape}. Give one list of times.")
    return times.ravel(), name
