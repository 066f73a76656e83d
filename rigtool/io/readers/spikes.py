"""Reading spike times from a file or a folder in any of the formats."""

from dataclasses import replace
from pathlib import Path

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_units
from rigtool.io.readers import kilosort, nwb_units, open_ephys, text_files, vendors
from rigtool.io.readers.arrays import ARRAY_SUFFIXES, ArrayFile
from rigtool.io.readers.headings import is_total
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.spike_arrays import read_spike_arrays
from rigtool.io.readers.trains import (
    ReadOptions,
    SpikeTrains,
    list_names,
)

# Units with this label are left out, unless the user asks for them.
_NOISE_LABEL = "noise"


def read_spikes(
    location: Location, options: ReadOptions, recording_path: Path | None = None
) -> SpikeTrains:
    """Read the spike times, in seconds, of each unit whose label is wanted.

    Args:
        recording_path: may be the recording that the spikes are from, or were sorted from.
    """
    if options.detection:
        raise RigtoolError(
            f"{location} is not raw voltage, so no spikes are detected in it. Leave out the flags "
            "for detection, or give an .ap.bin or a continuous.dat file."
        )
    trains = _without_totals(_read_any_format(location, options, recording_path))
    trains = _select_by_label(trains, options.labels, location)
    if not trains.times_s:
        raise RigtoolError(f"{location} holds no units. Give the spike times of at least one.")
    check_units(len(trains.times_s))
    return trains


def holds_counts(location: Location) -> bool:
    """Return whether a stimulus' file holds the responses as counts, rather than as spike times."""
    if location.suffix == ".nwb":
        return nwb_units.has_nwb_counts(location)
    file = ArrayFile(location)
    return bool(file.names_for("counts")) and not file.names_for("spikes")


def refuse_units_from(location: Location, options: ReadOptions) -> None:
    """Refuse --units-from, for a format that says itself what its units are."""
    if options.units_from:
        raise RigtoolError(f"{location} says itself which unit is which. Leave out --units-from.")


def _read_any_format(
    location: Location, options: ReadOptions, recording_path: Path | None
) -> SpikeTrains:
    path = location.path
    names_kilosort_file = path.name in (kilosort.TIMES_FILE, kilosort.PARAMS_FILE)
    if names_kilosort_file and kilosort.is_kilosort(path.parent) and not kilosort.in_seconds(path):
        path = path.parent
    if location.suffix in ARRAY_SUFFIXES and not path.is_dir():
        return read_spike_arrays(location, options)
    if location.suffix == ".nwb":
        return nwb_units.read_nwb_units(location, options)
    if location.suffix in TEXT_SUFFIXES:
        return text_files.read_spike_table(location, options)
    refuse_units_from(location, options)
    if kilosort.is_kilosort(path):
        return kilosort.read_kilosort(Location(path, location.name), options, recording_path)
    if vendors.vendor_of(path):
        return vendors.read_vendor(location, options, recording_path)
    if open_ephys.may_be_recording(path) and open_ephys.find_recordings(path):
        return open_ephys.read_open_ephys(location, options)
    folders = [file.parent for file in sorted(path.glob(f"*/{kilosort.TIMES_FILE}"))]
    if sorts := [str(folder) for folder in folders if kilosort.is_kilosort(folder)]:
        raise RigtoolError(f"{path} holds Kilosort folders. Give one of them: {list_names(sorts)}.")
    suffixes = (*TEXT_SUFFIXES[:3], *ARRAY_SUFFIXES[:4], ".nwb", *vendors.VENDOR_SUFFIXES)
    raise RigtoolError(
        f"Cannot read spikes from {path}. Give a Kilosort folder (with {kilosort.TIMES_FILE}), an "
        f"Open Ephys recording (with {open_ephys.STRUCTURE_FILE}), a SpikeGLX .ap.bin file (with "
        f"its .meta), or a file ending in {', '.join(suffixes)}."
    )


def _without_totals(trains: SpikeTrains) -> SpikeTrains:
    """Leave out a unit named like "Total" that has all the others' spikes, or just one number."""
    spikes = sum(map(len, trains.times_s.values()))
    for unit, times_s in list(trains.times_s.items()):
        if is_total(unit) and len(trains.times_s) > 1 and len(times_s) in (1, spikes / 2):
            del trains.times_s[unit]
            trains.remarks.append(f"not taken for a unit, being a total: {unit}")
    return trains


def _select_by_label(
    trains: SpikeTrains, wanted: tuple[str, ...], location: Location
) -> SpikeTrains:
    """Keep the units with a wanted label. If no label is named, keep all but noise."""
    if wanted == ("all",):
        return trains
    labels = sorted(set(trains.labels.values()))
    if not wanted:
        if _NOISE_LABEL not in labels:
            return trains
        wanted = tuple(label for label in ("", *labels) if label != _NOISE_LABEL)
    kept = {
        unit: times_s
        for unit, times_s in trains.times_s.items()
        if trains.labels.get(unit, "") in wanted
    }
    if not kept:
        raise RigtoolError(
            f"No unit in {location} has a label that is wanted. Its labels are: "
            f"{', '.join(labels) or 'none'}. Choose with --labels, or --labels all."
        )
    if dropped := [unit for unit in trains.times_s if unit not in kept]:
        dropped_labels = sorted({trains.labels.get(unit, "nothing") for unit in dropped})
        trains.remarks.append(
            f"{len(dropped)} unit(s) labelled {' or '.join(dropped_labels)} are left out: "
            f"{list_names(dropped)}"
        )
    positions = {unit: place for unit, place in trains.positions.items() if unit in kept}
    return replace(trains, times_s=kept, positions=positions)
