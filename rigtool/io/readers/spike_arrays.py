"""Reading spike times from .npy, .npz, .mat and HDF5 files."""

import fnmatch
import math
import re
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.core.limits import MAX_UNITS, check_units
from rigtool.io.readers.arrays import USUAL_NAMES, ArrayFile, cell_array, has_usual_name
from rigtool.io.readers.columns import NONE, Column, flat_values, units_from_flag
from rigtool.io.readers.headings import UNIT_OF_TIME, Kind, is_total, kind_of, stem_of
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.siblings import columns_beside, group_of, leaf_of, siblings_of
from rigtool.io.readers.spike_keys import trains_by_keys
from rigtool.io.readers.text_files import find_time_column
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, as_train, is_vector, list_names
from rigtool.io.readers.unit_names import name_units

# As --units-from, these say what in a cell array is one unit.
_ROWS, _COLUMNS, _CELLS = "rows", "columns", "cells"
# Fewer values than this may be in rising order by chance.
_MIN_ORDERED_VALUES = 10


def read_spike_arrays(location: Location, options: ReadOptions) -> SpikeTrains:
    """Read one array, a cell array, an array or a group for each unit, or times beside units."""
    file = ArrayFile(location, with_fields=True)
    if name := file.find_name("spikes"):
        return _read_array(file, name, options)
    members = file.members()
    usual = [name for name in file.names_for("spikes") if name in members]
    if len(usual) == 1:
        return _read_array(file, usual[0], options)
    if name := _times_among_columns(file, members):
        return _read_array(file, name, options)
    if location.name and len({group_of(name) for name in usual}) == len(usual) > 0:
        if len(usual) < len(members):
            return _read_groups(file, usual, options)
    elif usual and not location.name and len({group_of(name) for name in usual}) == len(usual):
        parent = group_of(group_of(usual[0])) or "/"
        raise RigtoolError(
            f"{file.path} holds {list_names(usual)}. Say which to use, as in --spikes "
            f"{file.path}:{usual[0]}. If they were recorded together, give {file.path}:{parent}."
        )
    # A file in which any array has a usual name, such as "stim", is not one array for each unit.
    has_usual_names = not location.name and any(file.names_for(role) for role in USUAL_NAMES)
    if not members or (has_usual_names and not options.units_from):
        file.require_name("spikes")
    return _read_array_per_unit(file, members, location.name, options)


def _times_among_columns(file: ArrayFile, members: list[str]) -> str | None:
    """Return the only array that is named as times, if another beside it is just as long."""
    taken = [*file.names_for("frame-times"), *file.names_for("edges")]
    times = [name for name in members if kind_of(leaf_of(name)) == Kind.TIME and name not in taken]
    if len(times) != 1 or re.search(r"\d", leaf_of(times[0])):
        return None
    shape = file.shape(times[0])
    kinds = [
        kind_of(leaf_of(name)) for name in siblings_of(file, times[0]) if file.shape(name) == shape
    ]
    # Beside a stimulus, they could as well be its frames' times.
    is_beside = any(kind.is_key or not file.names_for("stimulus") for kind in kinds)
    return times[0] if is_beside and not _is_evenly_spaced(file.load(times[0])) else None


def _read_array(file: ArrayFile, name: str, options: ReadOptions) -> SpikeTrains:
    array = file.load(name)
    if array.dtype.kind == "O":
        trains = _read_cells(file, name, array, options)
    elif options.columns and array.ndim == 2:
        trains = _read_columns(file, name, array, options)
    else:
        trains = _read_vector(file, name, array, options)
    note_read(file.path, name, trains.remarks[0].replace(" read in", ", in"))
    return trains


def _read_vector(file: ArrayFile, name: str, array: NDArray, options: ReadOptions) -> SpikeTrains:
    """Split a list of times by whatever beside it says which unit fired."""
    if not is_vector(array):
        as_train(name, array)  # This refuses it.
    times = finite_numbers(array, f"The spike times in {name}").ravel()
    columns = columns_beside(file, name, len(times), options.units_from)
    has_units = any(column.kind in (Kind.UNIT, Kind.SORT_CODE) for column in columns)
    if not has_units and (split := _split_at_ends(file, name, times, options)):
        cells, ends_name = split
        return _read_cells(file, name, cells, replace(options, units_from=()), ends_name)
    heading = name
    for other in siblings_of(file, name):
        is_named_so = kind_of(leaf_of(other)) == Kind.UNIT and leaf_of(other).lower() != "id"
        if has_units or options.units_from or not is_named_so:
            continue
        values = flat_values(file.load(other))
        if values.size != 1:
            raise RigtoolError(
                f"{file.path} has {times.size} spike times, but {values.size} values in {other}. "
                f"Give one unit for each spike, or take all for one with {units_from_flag([])}."
            )
        if re.search(UNIT_OF_TIME, str(values[0]).lower()):
            heading = f"{values[0]} {name}"
        elif values.dtype.kind != "U" or leaf_of(other).lower() != "units":
            columns.append(Column(leaf_of(other), partial(np.repeat, values, len(times)), other))
            has_units = True
    return trains_by_keys(file.path, times, heading, columns, options, is_table=False)


def _split_at_ends(
    file: ArrayFile, name: str, times: NDArray, options: ReadOptions
) -> tuple[NDArray, str] | None:
    """Return a cell for each unit, and the array that says where its times end, if any does."""
    restarts = np.flatnonzero(np.diff(times) < 0) + 1
    if not 0 < len(restarts) < MAX_UNITS:
        return None
    for other in siblings_of(file, name):
        if not len(restarts) <= math.prod(file.shape(other)) <= min(MAX_UNITS, len(times) - 1):
            continue
        try:
            values = np.ravel(file.load(other))
        except RigtoolError:
            continue
        if values.dtype.kind not in "iuf" or not np.array_equal(values, np.abs(np.rint(values))):
            continue
        starts_as_ends = np.append(values[1:], len(times)) if values[0] == 0 else values
        for ends in (values, np.cumsum(values), starts_as_ends):
            ends = np.trim_zeros(ends[:1], "f").tolist() + ends[1:].tolist()
            if ends[-1:] != [len(times)] or ends != sorted(ends) or set(restarts) - set(ends):
                continue
            if options.units_from in ((other,), (leaf_of(other),)) or (
                other == f"{name}_index" and not options.units_from
            ):
                note_read(file.path, other, "where each unit's times end")
                return cell_array(np.split(times, np.array(ends[:-1], np.intp))), other
            if not options.units_from:
                raise RigtoolError(
                    f"In {file.path}, {other} divides {name} into {len(ends)} lists of times. If "
                    f"each is a unit, give {units_from_flag([other])}. To take all for one unit, "
                    f"give {units_from_flag([])}."
                )
    return None


def _read_columns(file: ArrayFile, name: str, array: NDArray, options: ReadOptions) -> SpikeTrains:
    """Read a (spikes, columns) array, or its transpose, whose columns the user has named."""
    if len(array) == len(options.columns) != array.shape[1]:
        array = array.T
    time_column = find_time_column(Location(file.path, name), options.columns, array.shape[1])
    times = finite_numbers(array[:, time_column], f"The spike times in {name}")
    columns = [
        Column(heading, partial(flat_values, array[:, index]), heading)
        for index, heading in enumerate(options.columns)
        if index != time_column and heading not in ("-", "")
    ]
    columns += columns_beside(file, name, len(times), options.units_from)
    heading = f"{name} {options.columns[time_column]}"
    return trains_by_keys(file.path, times, heading, columns, options, is_table=False)


def _read_cells(
    file: ArrayFile, name: str, cells: NDArray, options: ReadOptions, used: str = ""
) -> SpikeTrains:
    """Read a cell array, or a field of an array of structs. As a rule, each cell is a unit.

    Args:
        used: an array beside it that has another use, and so names no units.
    """
    check_renaming(file, options)
    cells = np.atleast_2d(cells)
    units_from = options.units_from
    remarks: list[str] = []
    if units_from in ((_ROWS,), (_COLUMNS,)):
        cells = cells if units_from == (_ROWS,) else cells.T
        columns = columns_beside(file, name, len(cells), ())
        names, remarks = name_units(file.path, columns, len(cells), ())
        units = np.repeat(names, cells[0].size).tolist()
    elif not is_vector(cells):
        if units_from != (_CELLS,):
            raise RigtoolError(
                f"In {file.path}, {name} has {' x '.join(map(str, cells.shape))} cells. If each "
                f"is a unit, give --units-from {_CELLS}. If they are units by repeats of the whole "
                f"stimulus, sum the repeats: --units-from {_ROWS} takes each row for a unit, and "
                f"--units-from {_COLUMNS} each column."
            )
        units = [".".join(str(index + 1) for index in place) for place in np.ndindex(cells.shape)]
    else:
        units_from = (NONE,) if units_from == (_CELLS,) else units_from
        columns = columns_beside(file, name, cells.size, units_from)
        columns = [column for column in columns if column.part != used]
        if not units_from:
            _check_not_trials(file, name, cells, columns)
        units, remarks = name_units(file.path, columns, cells.size, units_from)
        remarks += unmatched_names_remarks(file, name, cells.size, units)
    pieces: dict[str, list[NDArray]] = {}
    for unit, cell in zip(units, cells.ravel(), strict=True):
        pieces.setdefault(unit, []).append(as_train(unit, cell))
    times = {unit: np.sort(np.concatenate(own)) for unit, own in pieces.items()}
    trains = spikes_in_seconds("arrays", times, name, options)
    trains.remarks += remarks
    return trains


def check_renaming(file: ArrayFile, options: ReadOptions) -> None:
    """Refuse --units-from for rigtool's own export, whose other arrays go by its units' names."""
    if options.units_from and {"unit", "known_from_s"} <= set(file.names):
        raise RigtoolError(f"{file.path} is rigtool's own export. Leave out --units-from.")


def unmatched_names_remarks(file: ArrayFile, name: str, count: int, units: list[str]) -> list[str]:
    """Return a remark if the units are numbered, though an array beside them is named as units."""
    if units != [str(unit + 1) for unit in range(count)]:
        return []
    return [
        f"the units are numbered from 1, since {other} does not hold {count} name(s)"
        for other in siblings_of(file, name)
        if kind_of(leaf_of(other)) == Kind.UNIT and math.prod(file.shape(other)) not in (1, count)
    ]


def _check_not_trials(file: ArrayFile, name: str, cells: NDArray, columns: list[Column]) -> None:
    """Refuse cells that their struct's name, or an array beside them, shows to be trials."""
    own = [column for column in columns if column.kind in (Kind.UNIT, Kind.SORT_CODE)]
    if cells.size < 2 or any(len(column.names) == cells.size for column in own):
        return
    trials = [key.name for key in columns if key.kind == Kind.TRIAL and len(key.names) > 1]
    trials += [part for part in name.split("/") if re.search("trial|sweep|repeat", part.lower())]
    if trials:
        keys = sorted((key for key in columns if key.kind.is_key), key=lambda key: key.kind)
        summed = [key.part for key in keys] or [_ROWS if len(cells) == 1 else _COLUMNS]
        raise RigtoolError(
            f"In {file.path}, {trials[0]} suggests that the cells of {name} are trials. If each "
            f"showed the whole stimulus, sum them with {units_from_flag(summed)}. If each is a "
            f"unit, give --units-from {_CELLS}."
        )


def _read_groups(file: ArrayFile, names: list[str], options: ReadOptions) -> SpikeTrains:
    """Read the spike times of several groups, each of which is a unit or holds some."""
    groups = _short_names([group_of(name) for name in names])
    _check_names_not_trials(file, groups, options)
    options = replace(options, units_from=()) if options.units_from == (_CELLS,) else options
    times_s = {}
    remarks = []
    for group, name in zip(groups, names, strict=True):
        trains = _read_array(file, name, options)
        is_one_unit = list(trains.times_s) == ["1"]
        for unit, own in trains.times_s.items():
            times_s[group if is_one_unit else f"{group}/{unit}"] = own
        remarks += trains.remarks
    return replace(trains, times_s=times_s, labels={}, remarks=list(dict.fromkeys(remarks)))


def _read_array_per_unit(
    file: ArrayFile, members: list[str], heading: str, options: ReadOptions
) -> SpikeTrains:
    """Read each array of times as a unit, named without its group unless two would share a name."""
    if options.units_from and options.units_from != (_CELLS,):
        names = _matching(file, members, options.units_from)
    else:
        check_units(sum(kind_of(leaf_of(name)) != Kind.MEASURE for name in members))
        names = _arrays_of_times(file, members)
    units = _short_names(names)
    _check_names_not_trials(file, units, options)
    times = {unit: as_train(unit, file.load(name)) for unit, name in zip(units, names, strict=True)}
    trains = spikes_in_seconds("arrays", times, heading, options)
    for name in names:
        note_read(file.path, name, trains.remarks[0].replace(" read in", " of one unit, in"))
    if unused := [name for name in members if name not in names]:
        trains.remarks.append(f"not taken for units: {list_names(unused)}")
    return trains


def _matching(file: ArrayFile, members: list[str], patterns: tuple[str, ...]) -> list[str]:
    """Return the arrays that --units-from names, in which * stands for any letters."""
    found = set()
    for pattern in patterns:
        own = {
            name
            for name in members
            if pattern in (name, leaf_of(name)) or fnmatch.fnmatchcase(leaf_of(name), pattern)
        }
        if not own:
            raise RigtoolError(
                f"{file.path} has no array {pattern!r}. Choose from: {list_names(members)}."
            )
        found |= own
    return [name for name in members if name in found]


def _arrays_of_times(file: ArrayFile, members: list[str]) -> list[str]:
    """Return the arrays that are units, or refuse the file if one of them is in doubt."""
    loaded = {name: file.load(name) for name in members if _may_be_loaded(file, name)}
    shapes = [array.shape for array in loaded.values() if array.size >= _MIN_ORDERED_VALUES]
    arrays = {
        name: array
        for name, array in loaded.items()
        if _may_be_train(leaf_of(name), array)
        or (kind_of(leaf_of(name)).is_key and shapes.count(array.shape) > 1)  # A key of each spike.
    }
    plain = [name for name, array in arrays.items() if array.size > 1 and _is_in_order(array)]
    trains = [arrays[name] for name in plain]
    stems = {stem_of(leaf_of(name)) for name in plain}
    doubtful = [
        name
        for name, array in arrays.items()
        if stem_of(leaf_of(name)) not in stems
        and array.size
        and (
            _mostly_repeats(array)
            or (plain and name not in plain and not _fits_among(array, trains))
        )
    ]
    if not arrays:
        file.require_name("spikes")
    if doubtful:
        rest = [name for name in arrays if name not in doubtful]
        if len(rest) == 1 and arrays[rest[0]].shape == arrays[doubtful[0]].shape:
            remedy = f"If it says which unit fired, give --spikes {file.path}:{rest[0]}."
        else:
            flag = units_from_flag(rest if 0 < len(rest) <= 8 else [f"{stem}*" for stem in stems])
            remedy = f"Say which arrays are units, as in {flag}."
        raise RigtoolError(
            f"In {file.path}, {list_names(doubtful)} may not be a unit's spike times. {remedy} "
            'To take every array for a unit, give --units-from "*".'
        )
    return list(arrays)


def _fits_among(array: NDArray, trains: list[NDArray]) -> bool:
    """Return whether a single time, or times in no order, spread as other units' times do."""
    if array.dtype.kind not in "iuf" or any(array.shape == train.shape for train in trains):
        return False
    first, last = min(float(t.min()) for t in trains), max(float(t.max()) for t in trains)
    low, high, margin = float(array.min()), float(array.max()), (last - first) / 10
    if array.size == 1:  # A whole number is more likely a setting.
        return array.ndim > 0 and not low.is_integer() and first - margin <= low <= last + margin
    return abs(low - first) <= 2 * margin and abs(high - last) <= 2 * margin


def _may_be_loaded(file: ArrayFile, name: str) -> bool:
    """Return false for what is surely no unit: a total, frame times, or a matrix of waveforms."""
    is_matrix = sum(length > 1 for length in file.shape(name)) > 1
    if is_total(name) or (is_matrix and kind_of(leaf_of(name)) != Kind.UNKNOWN):
        return False
    return not any(has_usual_name(name, role) for role in ("frame-times", "edges"))


def _may_be_train(name: str, array: NDArray) -> bool:
    """Return whether an array may be a unit's times. A name such as "depth" must be disproved."""
    kind = Kind.MEASURE if name.lower() in ("index", "idx") else kind_of(name)
    if array.dtype.kind in "US":
        return False
    if kind == Kind.UNKNOWN:
        return True
    is_numbered = stem_of(name) != name
    if _is_evenly_spaced(array) and not is_numbered:
        return False
    if kind == Kind.TIME:
        return is_numbered or array.size != 1
    return _is_in_order(array) and (is_numbered or array.size >= _MIN_ORDERED_VALUES)


def _check_names_not_trials(file: ArrayFile, names: list[str], options: ReadOptions) -> None:
    trials = [name for name in names if re.search(r"(?i)(trial|sweep|repeat)[ _-]?\d", name)]
    if len(trials) > 1 and not options.units_from:
        raise RigtoolError(
            f"In {file.path}, {list_names(trials)} seem to be trials, not units. Put their times "
            f"on one clock, in one array. To take each for a unit, give --units-from {_CELLS}."
        )


def _short_names(names: list[str]) -> list[str]:
    leaves = [leaf_of(name) for name in names]
    return leaves if len(set(leaves)) == len(names) and all(leaves) else names


def _is_in_order(array: NDArray) -> bool:
    """Return whether an array is a list of numbers that rise or fall, and seldom repeat."""
    if array.dtype.kind not in "iuf" or not is_vector(array) or _mostly_repeats(array):
        return False
    steps = np.diff(np.ravel(array).astype(float))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _mostly_repeats(array: NDArray) -> bool:
    return array.dtype.kind in "biuf" and 4 * len(np.unique(array)) < array.size


def _is_evenly_spaced(array: NDArray) -> bool:
    if array.dtype.kind not in "iuf" or array.size < _MIN_ORDERED_VALUES:
        return False
    steps = np.diff(np.ravel(array).astype(float))
    return bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))
