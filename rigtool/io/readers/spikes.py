"""Spike times, or counts, from a file or a folder of any of the formats."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_units
from rigtool.io.readers import kilosort, nwb, open_ephys, text_files, vendors
from rigtool.io.readers.arrays import ARRAY_SUFFIXES, USUAL_NAMES, ArrayFile
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.time_units import in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, Times, as_train, by_unit

_LEFT_OUT = "noise"


def read_spikes(
    location: Location, hints: ReadOptions, recorded: Path | None = None
) -> SpikeTrains:
    """`recorded` may be the Open Ephys recording that a Kilosort folder was sorted from."""
    trains = _with_labels(_read(location, hints, recorded), hints.labels, location)
    if not trains.times_s:
        raise RigtoolError(f"{location} holds no units. Give the spike times of at least one.")
    check_units(len(trains.times_s))
    return trains


def read_counts(location: Location) -> tuple[NDArray, list[str]]:
    """With the units' names, if the file has them."""
    if location.suffix in TEXT_SUFFIXES:
        return text_files.read_count_table(location)
    if location.suffix == ".nwb":
        return nwb.read_nwb_counts(location)
    file = ArrayFile(location)
    return file.read("counts"), _names_in(file)


def holds_counts(location: Location) -> bool:
    """Rather than spike times, for a file that holds the stimulus too."""
    if location.suffix == ".nwb":
        return nwb.has_nwb_counts(location)
    return bool((file := ArrayFile(location)).usual("counts") and not file.usual("spikes"))


def _read(location: Location, hints: ReadOptions, recorded: Path | None) -> SpikeTrains:
    path = location.path
    if path.name in (kilosort.TIMES, "params.py") and kilosort.is_kilosort(path.parent):
        path = path.parent
    if location.suffix in ARRAY_SUFFIXES and not path.is_dir():
        return _from_arrays(location, hints)
    if location.suffix == ".nwb":
        return nwb.read_nwb_units(location)
    if location.suffix in TEXT_SUFFIXES:
        return text_files.read_spike_table(location, hints)
    if kilosort.is_kilosort(path):
        around = (own for own in (recorded, path) if own and open_ephys.recordings_at(own))
        found = next(map(open_ephys.OpenEphysRecording, around), None)
        return kilosort.read_kilosort(path, hints, found)
    if vendor := vendors.vendor_of(path):
        return vendors.read_vendor(path, vendor)
    if open_ephys.may_be_recording(path) and open_ephys.recordings_at(path):
        return open_ephys.read_open_ephys(path, hints)
    suffixes = (*TEXT_SUFFIXES[:3], *ARRAY_SUFFIXES[:4], ".nwb", *vendors.VENDOR_SUFFIXES)
    raise RigtoolError(
        f"Cannot read spikes from {path}. Give a Kilosort folder (with {kilosort.TIMES}), an Open "
        f"Ephys recording (with {open_ephys.STRUCTURE}), or a file ending in {', '.join(suffixes)}."
    )


def _with_labels(trains: SpikeTrains, wanted: tuple[str, ...], location: Location) -> SpikeTrains:
    known = sorted(set(trains.labels.values()))
    if wanted == ("all",) or not (wanted or _LEFT_OUT in known):
        return trains
    wanted = wanted or tuple(label for label in ("", *known) if label != _LEFT_OUT)
    kept = {u: own for u, own in trains.times_s.items() if trains.labels.get(u, "") in wanted}
    if not kept:
        raise RigtoolError(
            f"No unit in {location} has a label that is wanted. Its labels are: "
            f"{', '.join(known) or 'none'}. Choose with --labels, or --labels all."
        )
    dropped = sorted({trains.labels.get(u, "nothing") for u in trains.times_s if u not in kept})
    if dropped:
        count = len(trains.times_s) - len(kept)
        trains.remarks.append(f"{count} unit(s) labelled {' or '.join(dropped)} are left out")
    return replace(trains, times_s=kept)


def _from_arrays(location: Location, hints: ReadOptions) -> SpikeTrains:
    file = ArrayFile(location)
    others = not location.name and any(file.usual(role) for role in USUAL_NAMES)
    if file.choose("spikes") is None and file.members() and not others:  # An array for each unit.
        names = file.members()
        check_units(len(names))
        units = [name.rpartition("/")[2] for name in names]
        units = units if len(set(units)) == len(units) else names
        each = {u: as_train(u, file.load(name)) for u, name in zip(units, names, strict=True)}
        return in_seconds("arrays", each, location.name, hints)
    name = file.pick("spikes")
    array = file.load(name)
    if hints.columns and array.ndim == 2:
        return _from_columns(location, array, name, hints)
    return in_seconds("arrays", _trains_in(file, array), name, hints)


def _trains_in(file: ArrayFile, array: NDArray) -> dict[str, Times]:
    if array.dtype.kind == "O":
        names = _names_in(file)
        names = names if len(names) == array.size else [str(n + 1) for n in range(array.size)]
        return {name: as_train(name, own) for name, own in zip(names, array.ravel(), strict=True)}
    train = as_train("1", array)
    for name in file.usual("units"):
        if (units := file.load(name).ravel()).size == array.size and units.dtype.kind != "O":
            units = finite_numbers(units, "The units") if units.dtype.kind == "f" else units
            return by_unit(units, np.ravel(array))
        if units.size != 1:
            raise RigtoolError(
                f"{file.path} has {array.size} spike times, but {units.size} values in {name}. "
                "Give one unit for each spike."
            )
    return {"1": train}


def _from_columns(location: Location, array: NDArray, name: str, hints: ReadOptions) -> SpikeTrains:
    array = finite_numbers(array, f"The values in {location}")
    array = array.T if len(array) == len(hints.columns) != array.shape[1] else array
    time, units = text_files.spike_columns(location, hints.columns, array.shape[1])
    names = [np.char.mod("%.15g", array[:, column]) for column in units] or [
        np.full(len(array), "1")
    ]
    times = by_unit(text_files.joined(names), array[:, time])
    return in_seconds("arrays", times, f"{name} {hints.columns[time]}", hints)


def _names_in(file: ArrayFile) -> list[str]:
    """Those of a cell array of text, or of an array of it."""
    listed = [own for name in file.usual("units")[:1] for own in file.load(name).ravel()]
    texts = [np.ravel(own) for own in listed]
    names = [str(own[0]).strip() for own in texts if own.size == 1 and own.dtype.kind == "U"]
    return names if len(set(names)) == len(listed) else []
