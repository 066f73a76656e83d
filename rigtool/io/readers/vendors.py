"""Reading spikes and events in acquisition systems' own formats: which one it is, and its clock."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.io.readers import neo_files, open_ephys
from rigtool.io.readers.blackrock import read_blackrock
from rigtool.io.readers.location import Location
from rigtool.io.readers.neuralynx import has_neuralynx_header, read_neuralynx
from rigtool.io.readers.open_ephys_legacy import read_legacy_open_ephys
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.spikeglx import is_spikeglx
from rigtool.io.readers.tdt import read_tdt
from rigtool.io.readers.trains import (
    DigitalLine,
    ReadOptions,
    SpikeTrains,
    Times,
    as_train,
    list_names,
)
from rigtool.io.readers.unit_choice import choose_units
from rigtool.io.readers.vendor_recording import SORTED, Unit, VendorRecording

BLACKROCK, NEURALYNX, TDT, LEGACY_OPEN_EPHYS = "Blackrock", "Neuralynx", "TDT", "OpenEphys"
_READERS: dict[str, Callable[[Path, ReadOptions], VendorRecording]] = {
    BLACKROCK: read_blackrock,
    "Plexon": neo_files.read_plexon,
    "NeuroExplorer": neo_files.read_neuroexplorer,
    "Spike2": neo_files.read_spike2,
    NEURALYNX: read_neuralynx,
    TDT: read_tdt,
    LEGACY_OPEN_EPHYS: read_legacy_open_ephys,
}
# Each format, by suffix: where a recording is one file, and where it is a folder.
_FILE_VENDORS = {".nev": BLACKROCK, ".plx": "Plexon", ".nex": "NeuroExplorer", ".smr": "Spike2"}
_FOLDER_VENDORS = {
    ".ntt": NEURALYNX,
    ".nse": NEURALYNX,
    ".nst": NEURALYNX,
    ".tsq": TDT,
    ".spikes": LEGACY_OPEN_EPHYS,
}
VENDOR_SUFFIXES = (*_FILE_VENDORS, *_FOLDER_VENDORS)
# These hold no spike times, but are parts of a recording that is a folder.
_OTHER_FILES = {
    ".ncs": NEURALYNX,
    **dict.fromkeys((".tev", ".tbk", ".tdx", ".sev"), TDT),
    **dict.fromkeys((".events", ".continuous", ".openephys"), LEGACY_OPEN_EPHYS),
}
_FILE_PER_ELECTRODE = (NEURALYNX, LEGACY_OPEN_EPHYS)
_MAX_PARTS_LISTED = 16


def vendor_of(path: Path) -> str | None:
    """Return the format of a file, or of a recording in a folder; None if it is none of these."""
    return next(iter(_find_recordings(path).values()), None)


def check_vendor_flags(
    spikes: Location | None, timing: Location | None, options: ReadOptions
) -> None:
    """Refuse --sort or --segment, if neither the spikes' file nor the timing's can obey it."""
    if options.sort and not (spikes and vendor_of(spikes.path) == TDT):
        raise RigtoolError("The spikes are not in a TDT block, so have no sorts. Leave out --sort.")
    if options.segment and not any(vendor_of(file.path) for file in (spikes, timing) if file):
        raise RigtoolError("None of these files is of a format with segments. Leave out --segment.")


def open_vendor(path: Path, options: ReadOptions) -> VendorRecording:
    """Read the one recording that a path names or holds, which `vendor_of` has recognised."""
    found = _find_recordings(path)
    if len(found) > 1:
        listing = "".join(f"\n  {place}" for place in list(found)[:20])
        raise RigtoolError(f"{path} holds {len(found)} recordings. Give one of them:{listing}")
    place, vendor = found.popitem()
    remedy = f"Check that it is a whole {vendor} recording, or export it as a table."
    with explain_read_errors(place, remedy):
        recording = _READERS[vendor](place, options)
    primary = [name for name, line in recording.lines.items() if not line.secondary]
    lines = [name for name in primary or recording.lines if len(recording.lines[name].times_s)]
    note_parts(path, [*_spike_parts(recording), *lines[:_MAX_PARTS_LISTED], *recording.other_parts])
    if len(lines) > _MAX_PARTS_LISTED:
        note_parts(path, [f"{len(lines) - _MAX_PARTS_LISTED} more lines"])
    return recording


def read_vendor(location: Location, options: ReadOptions, timing: Path | None) -> SpikeTrains:
    """Read a recording's spikes, with its digital lines and the time in which it was recording.

    Args:
        timing: the file that the frames' times or the edges come from, if there is one.
    """
    path, vendor = location.path, str(vendor_of(location.path))
    recording = open_vendor(path, options)
    units = recording.units + _events_as_units(recording, location.name)
    if not units:
        raise RigtoolError(_explain_no_spikes(path, recording))
    is_timed_alike = timing is not None and vendor_of(timing) == vendor
    shift_s = _shift_by_flag_s(path, recording, options, is_timed_alike)
    if timing and is_timed_alike and timing != path and vendor not in _FILE_VENDORS.values():
        shift_s = _shift_to_clock_s(path, recording, timing, open_vendor(timing, options))

    known_s = recording.known_s()
    # Advice on --start-sample is of no use if it has been given, or if the events share the clock.
    is_settled = is_timed_alike or options.start_sample is not None
    trains = SpikeTrains(
        vendor.lower(),
        {unit.name: as_train(unit.name, unit.times_s) + shift_s for unit in units},
        labels={unit.name: unit.label for unit in units if unit.label},
        lines={name: line.shifted(shift_s) for name, line in recording.lines.items()},
        stream=recording.stream,
        remarks=[r for r in recording.remarks if not (is_settled and "--start-sample" in r)],
        known_s=None if known_s is None else known_s + shift_s,
    )
    # A frame rate starts the frames at time 0, which is before this recording began.
    if recording.start_s and known_s is not None and not (timing or is_settled):
        trains.found_start_sample = round(recording.start_s * recording.ticks_hz)
    trains = choose_units(trains, location, {unit.name: unit.groups for unit in units})
    trains.remarks += [*pause_remarks(trains.known_s), *_label_remarks(trains, options)]
    names_one_file = path.is_file() and not location.name and vendor in _FILE_PER_ELECTRODE
    if names_one_file and any(path.name not in unit.groups for unit in units):
        trains.remarks.append(
            f"the whole folder of {path.name} is read. For one file's units, write FOLDER:FILE"
        )
    for part, names in _spike_parts(recording).items():
        if count := sum(name in trains.times_s for name in names):
            note_read(path, part, f"spike times of {count} unit(s)")
    return trains


def read_vendor_lines(path: Path, options: ReadOptions) -> dict[str, DigitalLine]:
    """Return a recording's digital lines, the secondary ones last."""
    lines = open_vendor(path, options).lines
    return dict(sorted(lines.items(), key=lambda item: item[1].secondary))


def distinct_candidates(
    candidates: dict[str, Times], lines: dict[str, DigitalLine]
) -> dict[str, Times]:
    """Return the lines that could give the frames' times, without any that only repeat another.

    Secondary lines are returned only if there are no others.
    """
    primary = [name for name in candidates if not lines[name].secondary]
    distinct: dict[str, Times] = {}
    for name in primary or candidates:
        if not any(
            np.array_equal(candidates[name], times_s)
            and lines[name].other_clock == lines[other].other_clock
            for other, times_s in distinct.items()
        ):
            distinct[name] = candidates[name]
    return distinct


def pause_remarks(known_s: Times | None) -> list[str]:
    """Return a remark on the pauses between (intervals, 2), or none if there is only one."""
    if known_s is None or len(known_s) < 2:
        return []
    paused_s = np.sum(known_s[1:, 0] - known_s[:-1, 1])
    return [
        f"recording paused {len(known_s) - 1} time(s), first at {known_s[0, 1]:.3f} s, for "
        f"{paused_s:.3f} s in all. That time is left out"
    ]


def _find_recordings(path: Path) -> dict[Path, str]:
    """Return the format of each recording that a path names, or holds up to two folders down."""
    if not path.is_dir():
        return {path: vendor} if (vendor := _vendor_of_file(path)) else {}
    files = sorted(path.glob("[!.]*"))
    has_spikes = any(file.suffix.lower() in _FOLDER_VENDORS for file in files)
    if not has_spikes and (open_ephys.find_recordings(path) or is_spikeglx(path)):
        return {}
    found: dict[Path, str] = {}
    for pattern in ("[!.]*", "*/[!.]*", "*/*/[!.]*"):
        # A file that lists spikes is the best evidence of its folder's format, so it comes first.
        for file in sorted(path.glob(pattern), key=lambda f: (f.suffix.lower() in _OTHER_FILES, f)):
            if file.is_file() and (vendor := _vendor_of_file(file)):
                found.setdefault(file if vendor in _FILE_VENDORS.values() else file.parent, vendor)
        if path in found:  # Any other recording in it was exported from this one.
            return {path: found[path]}
    return found


def _vendor_of_file(path: Path) -> str | None:
    suffix = path.suffix.lower()
    if suffix == ".nev":
        with explain_read_errors(path, "Copy it again."):
            return NEURALYNX if has_neuralynx_header(path) else BLACKROCK
    return (_FILE_VENDORS | _FOLDER_VENDORS | _OTHER_FILES).get(suffix)


def _spike_parts(recording: VendorRecording) -> dict[str, list[str]]:
    """Return the names of the units in each channel or store; in one part, if those are many."""
    parts: dict[str, list[str]] = {}
    for unit in recording.units:
        parts.setdefault(unit.groups[0] or unit.name, []).append(unit.name)
    if len(parts) > _MAX_PARTS_LISTED:
        return {f"{len(parts)} channels of spikes": [unit.name for unit in recording.units]}
    return parts


def _events_as_units(recording: VendorRecording, wanted: str) -> list[Unit]:
    """Return the lines that are named as spikes, since a window discriminator's are saved so."""
    taken = {name for unit in recording.units for name in (unit.name, *unit.groups)}
    units = []
    for name in dict.fromkeys(name.strip() for name in wanted.split(",")):
        if name not in taken and (line := recording.lines.get(name)) and not line.other_clock:
            rows = slice(None) if line.rising is None else line.rising
            units.append(Unit(name, line.times_s[rows]))
    return units


def _explain_no_spikes(path: Path, recording: VendorRecording) -> str:
    message = f"{path} holds no spikes. Give the folder that Kilosort makes, or a table of times."
    if lines := [name for name, line in recording.lines.items() if len(line.times_s)]:
        message += (
            f" If they were saved as events, name those, as in {path}:NAME. It has: "
            f"{list_names(lines)}."
        )
    return message


def _shift_by_flag_s(
    path: Path, recording: VendorRecording, options: ReadOptions, is_timed_alike: bool
) -> float:
    """Return what must be added to the times, to begin the recording at any `--start-sample`."""
    if options.start_sample is None:
        return 0.0
    shift_s = options.start_sample / recording.ticks_hz - (recording.start_s or 0)
    if shift_s and (is_timed_alike or recording.start_s is None):
        raise RigtoolError(
            f"The spikes in {path} are on the clock of that recording's events, and cannot be "
            "moved. Leave out --start-sample."
        )
    return shift_s


def _shift_to_clock_s(
    path: Path, recording: VendorRecording, timing: Path, other: VendorRecording
) -> float:
    """Return what must be added to a recording's times, to put them on the clock of another."""
    if other.segment != recording.segment:
        raise RigtoolError(
            f"{path} is of segment {recording.segment} and {timing} of segment {other.segment}, "
            "and their clocks differ. Give their folder for both, with --segment N."
        )
    return recording.origin_s - other.origin_s


def _label_remarks(trains: SpikeTrains, options: ReadOptions) -> list[str]:
    """Name the units that are not sorted cells, unless the user has chosen by label."""
    remarks = []
    labels = set() if options.labels else set(trains.labels.values())
    for label in sorted(labels - {SORTED}):
        names = list_names([unit for unit, own in trains.labels.items() if own == label])
        advice = f". To leave them out, give --labels {SORTED}" if SORTED in labels else ""
        remarks.append(f"{label} spikes are kept as units of their own: {names}{advice}")
    return remarks
