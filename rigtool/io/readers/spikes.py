"""Reading spike times, or counts, from a file or a folder in any of the formats."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_units
from rigtool.io.readers import kilosort, nwb_units, open_ephys, text_files, vendors
from rigtool.io.readers.arrays import ARRAY_SUFFIXES, USUAL_NAMES, ArrayFile
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import (
    ReadOptions,
    SpikeTrains,
    Times,
    as_train,
    list_names,
    split_by_unit,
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
    trains = _read_any_format(location, options, recording_path)
    trains = _select_by_label(trains, options.labels, location)
    if not trains.times_s:
        raise RigtoolError(f"{location} holds no units. Give the spike times of at least one.")
    check_units(len(trains.times_s))
    return trains


def read_counts(location: Location) -> tuple[NDArray, list[str]]:
    """Return spike counts in the shape that the file has, and the units' names if it has them."""
    if location.suffix in TEXT_SUFFIXES:
        return text_files.read_count_table(location)
    if location.suffix == ".nwb":
        return nwb_units.read_nwb_counts(location)
    file = ArrayFile(location)
    return file.read("counts"), _read_unit_names(file)


def holds_counts(location: Location) -> bool:
    """Return whether a stimulus' file holds the responses as counts, rather than as spike times."""
    if location.suffix == ".nwb":
        return nwb_units.has_nwb_counts(location)
    file = ArrayFile(location)
    return bool(file.names_for("counts")) and not file.names_for("spikes")


def _read_any_format(
    location: Location, options: ReadOptions, recording_path: Path | None
) -> SpikeTrains:
    path = location.path
    names_kilosort_file = path.name in (kilosort.TIMES_FILE, kilosort.PARAMS_FILE)
    if names_kilosort_file and kilosort.is_kilosort(path.parent):
        path = path.parent
    if location.suffix in ARRAY_SUFFIXES and not path.is_dir():
        return _read_array_file(location, options)
    if location.suffix == ".nwb":
        return nwb_units.read_nwb_units(location)
    if location.suffix in TEXT_SUFFIXES:
        return text_files.read_spike_table(location, options)
    if kilosort.is_kilosort(path):
        return kilosort.read_kilosort(Location(path, location.name), options, recording_path)
    if vendors.vendor_of(path):
        return vendors.read_vendor(location, options, recording_path)
    if open_ephys.may_be_recording(path) and open_ephys.find_recordings(path):
        return open_ephys.read_open_ephys(location, options)
    suffixes = (*TEXT_SUFFIXES[:3], *ARRAY_SUFFIXES[:4], ".nwb", *vendors.VENDOR_SUFFIXES)
    raise RigtoolError(
        f"Cannot read spikes from {path}. Give a Kilosort folder (with {kilosort.TIMES_FILE}), an "
        f"Open Ephys recording (with {open_ephys.STRUCTURE_FILE}), a SpikeGLX .ap.bin file (with "
        f"its .meta), or a file ending in {', '.join(suffixes)}."
    )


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


def _read_array_file(location: Location, options: ReadOptions) -> SpikeTrains:
    file = ArrayFile(location)
    # A file in which any array has a usual name, such as "stim", is not one array for each unit.
    has_usual_names = not location.name and any(file.names_for(role) for role in USUAL_NAMES)
    if file.find_name("spikes") is None and file.members() and not has_usual_names:
        return spikes_in_seconds("arrays", _read_array_per_unit(file), location.name, options)
    name = file.require_name("spikes")
    array = file.load(name)
    if options.columns and array.ndim == 2:
        return _trains_from_columns(location, array, name, options)
    if array.dtype.kind == "O":
        times = _trains_from_cells(file, array)
    else:
        times = _trains_from_vector(file, array)
    return spikes_in_seconds("arrays", times, name, options)


def _read_array_per_unit(file: ArrayFile) -> dict[str, Times]:
    """Read each array as a unit, named without its group unless two would then share a name."""
    names = file.members()
    check_units(len(names))
    units = [name.rpartition("/")[2] for name in names]
    if len(set(units)) < len(units):
        units = names
    return {unit: as_train(unit, file.load(name)) for unit, name in zip(units, names, strict=True)}


def _trains_from_cells(file: ArrayFile, cells: NDArray) -> dict[str, Times]:
    """Take each cell of a cell array as a unit, numbered from 1 unless the file names them."""
    units = _read_unit_names(file)
    if len(units) != cells.size:
        units = [str(index + 1) for index in range(cells.size)]
    return {unit: as_train(unit, cell) for unit, cell in zip(units, cells.ravel(), strict=True)}


def _trains_from_vector(file: ArrayFile, times: NDArray) -> dict[str, Times]:
    """Split a list of times by the file's array of each spike's unit, if it has one."""
    single_train = as_train("1", times)
    for name in file.names_for("units"):
        units = file.load(name).ravel()
        if units.size == times.size and units.dtype.kind != "O":
            if units.dtype.kind == "f":
                units = finite_numbers(units, "The units")
            return split_by_unit(units, np.ravel(times))
        if units.size != 1:
            raise RigtoolError(
                f"{file.path} has {times.size} spike times, but {units.size} values in {name}. "
                "Give one unit for each spike."
            )
    return {"1": single_train}


def _trains_from_columns(
    location: Location, array: NDArray, name: str, options: ReadOptions
) -> SpikeTrains:
    """Read a (spikes, columns) array, or its transpose, whose columns the user has named."""
    array = finite_numbers(array, f"The values in {location}")
    if len(array) == len(options.columns) != array.shape[1]:
        array = array.T
    time_column, unit_columns = text_files.find_spike_columns(
        location, options.columns, array.shape[1]
    )
    if unit_columns:
        parts = [np.char.mod("%.15g", array[:, column]) for column in unit_columns]
        units = text_files.join_unit_names(parts)
    else:
        units = np.full(len(array), "1")
    times = split_by_unit(units, array[:, time_column])
    return spikes_in_seconds("arrays", times, f"{name} {options.columns[time_column]}", options)


def _read_unit_names(file: ArrayFile) -> list[str]:
    """Return the names in a file's array or cell array of text; none unless they all differ."""
    arrays = file.names_for("units")
    if not arrays:
        return []
    items = [np.ravel(item) for item in file.load(arrays[0]).ravel()]
    names = [str(item[0]).strip() for item in items if item.size == 1 and item.dtype.kind == "U"]
    return names if len(set(names)) == len(items) else []
