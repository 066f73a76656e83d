"""Reading spike times from .npy, .npz, .mat and HDF5 files."""

import math
import re
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.core.limits import MAX_UNITS, check_units
from rigtool.io.readers.arrays import USUAL_NAMES, ArrayFile, cell_array
from rigtool.io.readers.columns import (
    CELLS,
    COLUMNS,
    NONE,
    ROWS,
    Column,
    flat_values,
    units_from_flag,
)
from rigtool.io.readers.headings import UNIT_OF_TIME, Kind, kind_of
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.siblings import (
    columns_beside,
    columns_in_folder,
    group_of,
    leaf_of,
    siblings_of,
)
from rigtool.io.readers.spike_keys import trains_by_keys
from rigtool.io.readers.text_files import find_time_column
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, as_train, is_vector, list_names
from rigtool.io.readers.unit_arrays import (
    check_names_not_trials,
    is_evenly_spaced,
    read_array_per_unit,
    short_names,
)
from rigtool.io.readers.unit_lists import LISTS_HINT, without_padding
from rigtool.io.readers.unit_names import name_units, numbered_names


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
    return read_array_per_unit(file, members, location.name, options)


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
    return times[0] if is_beside and not is_evenly_spaced(file.load(times[0])) else None


def _read_array(file: ArrayFile, name: str, options: ReadOptions) -> SpikeTrains:
    array = file.load(name)
    if array.dtype.kind == "O":
        trains = _read_cells(file, name, array, options)
    elif options.units_from in ((ROWS,), (COLUMNS,)) and array.ndim == 2:
        trains = _read_padded(file, name, array, options)
    elif options.columns and array.ndim == 2:
        trains = _read_columns(file, name, array, options)
    else:
        trains = _read_vector(file, name, array, options)
    note_read(file.path, name, trains.remarks[0].replace(" read in", ", in"))
    return trains


def _read_vector(file: ArrayFile, name: str, array: NDArray, options: ReadOptions) -> SpikeTrains:
    """Split a list of times by whatever beside it says which unit fired."""
    if not is_vector(array):
        raise RigtoolError(
            f"In {file.path}, {name} has shape {array.shape}. If its columns are units and times, "
            f"name them, as in --columns unit,time. {LISTS_HINT}"
        )
    times = finite_numbers(array, f"The spike times in {name}").ravel()
    if file.path.suffix.lower() == ".npy" and len(file.names) == 1:
        columns = columns_in_folder(file.path, len(times), options.units_from)
    else:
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


def _read_padded(file: ArrayFile, name: str, array: NDArray, options: ReadOptions) -> SpikeTrains:
    """Read a matrix with a row or a column for each unit, which NaNs or zeros fill up."""
    if array.dtype.kind not in "iuf":
        finite_numbers(array, f"The spike times in {name}")  # This refuses it.
    lists = array if options.units_from == (ROWS,) else array.T
    check_units(len(lists))
    cells = cell_array([without_padding(times) for times in lists])
    return _read_cells(file, name, cells, replace(options, units_from=()))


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
    if units_from in ((ROWS,), (COLUMNS,)):
        cells = cells if units_from == (ROWS,) else cells.T
        columns = columns_beside(file, name, len(cells), ())
        names, remarks = name_units(file.path, columns, len(cells), ())
        units = np.repeat(names, cells[0].size).tolist()
    elif not is_vector(cells):
        if units_from != (CELLS,):
            raise RigtoolError(
                f"In {file.path}, {name} has {' x '.join(map(str, cells.shape))} cells. If each "
                f"is a unit, give --units-from {CELLS}. If they are units by repeats of the whole "
                f"stimulus, sum the repeats: --units-from {ROWS} takes each row for a unit, and "
                f"--units-from {COLUMNS} each column."
            )
        units = [".".join(str(index + 1) for index in place) for place in np.ndindex(cells.shape)]
    else:
        units_from = (NONE,) if units_from == (CELLS,) else units_from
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
    if units != numbered_names(count):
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
        summed = [key.part for key in keys] or [ROWS if len(cells) == 1 else COLUMNS]
        raise RigtoolError(
            f"In {file.path}, {trials[0]} suggests that the cells of {name} are trials. If each "
            f"showed the whole stimulus, sum them with {units_from_flag(summed)}. If each is a "
            f"unit, give --units-from {CELLS}."
        )


def _read_groups(file: ArrayFile, names: list[str], options: ReadOptions) -> SpikeTrains:
    """Read the spike times of several groups, each of which is a unit or holds some."""
    groups = short_names([group_of(name) for name in names])
    check_names_not_trials(file, groups, options)
    options = replace(options, units_from=()) if options.units_from == (CELLS,) else options
    times_s = {}
    remarks = []
    for group, name in zip(groups, names, strict=True):
        trains = _read_array(file, name, options)
        is_one_unit = list(trains.times_s) == ["1"]
        for unit, own in trains.times_s.items():
            times_s[group if is_one_unit else f"{group}/{unit}"] = own
        remarks += trains.remarks
    return replace(trains, times_s=times_s, labels={}, remarks=list(dict.fromkeys(remarks)))
