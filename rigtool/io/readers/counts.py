"""Reading spike counts and their units' names, from a table, an array file or an NWB file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.text.numbers import as_numbers, is_number
from rigtool.core.text.tables import TextTable, read_table
from rigtool.io.readers import nwb_units
from rigtool.io.readers.arrays import ArrayFile
from rigtool.io.readers.columns import (
    HEADER,
    NONE,
    Column,
    chosen_columns,
    count_groups,
    units_from_flag,
)
from rigtool.io.readers.headings import COUNTS, Kind, is_total, kind_of, squeezed
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.siblings import columns_beside
from rigtool.io.readers.spike_arrays import check_renaming, unmatched_names_remarks
from rigtool.io.readers.text_files import (
    check_column_count,
    column_named,
    column_parts,
    table_column,
    without_total_row,
)
from rigtool.io.readers.trains import ReadOptions, list_names
from rigtool.io.readers.unit_names import (
    check_distinct,
    distinct_names,
    name_units,
    names_by,
    numbered_names,
)

# The heading of a column that says which frame a row is, in lower case and without separators.
_FRAME = (
    r"(frames?|bins?|index|idx|row|times?|timestamps?|onsets?|t|unnamed0|stim(ulus)?|image)"
    r"(id|index|idx|number|num|no|#|times?|onsets?|start|end|cent(re|er))?[(\[]?(s|sec|ms|us)?[)\]]?"
)
# The start of a heading such as frame_duration.
_ABOUT_FRAME = r"(frames?|index|bins?|times?|onsets?|t)[ _.(\[-]+[a-z]"
# A unit's counts never rise throughout so many frames.
_MIN_RISING_FRAMES = 12


@dataclass(frozen=True)
class Counts:
    """What a reader found in a file of counts.

    Attributes:
        values: (frames, units), its transpose, or (frames,).
        names: the units', if the file has them.
        first_row_may_name: a table has no header, but its first row could be the units' numbers.
    """

    values: NDArray
    names: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    first_row_may_name: bool = False

    def check_first_row(self, frames: int) -> None:
        """Refuse a table whose one row too many is likely to be a header of numbers."""
        if self.first_row_may_name and len(self.values) == frames + 1:
            raise RigtoolError(
                f"The stimulus has {frames} frames, but the counts have {frames + 1} rows. If the "
                f"first row holds the units' numbers, give {units_from_flag([HEADER])}."
            )


@contextmanager
def blaming_first_row(counts: Counts | None) -> Iterator[None]:
    """Put `Counts.check_first_row` in place of an error about the frames that the counts miss."""
    try:
        yield
    except RigtoolError as error:
        if counts and str(counts.values.shape) in str(error):
            for number in re.findall(r"\d+", str(error)):
                counts.check_first_row(int(number))
        raise


def read_counts(location: Location, options: ReadOptions) -> Counts:
    """Return the counts, without any total, index or time that the file keeps among them."""
    if location.suffix in TEXT_SUFFIXES:
        return _read_table(location, options)
    if location.suffix == ".nwb":
        return Counts(*nwb_units.read_nwb_counts(location, options))
    return _read_array(location, options)


def _read_array(location: Location, options: ReadOptions) -> Counts:
    file = ArrayFile(location, with_fields=True)
    check_renaming(file, options)
    in_group = [name for name in file.names_for("counts") if name in file.members()]
    name = in_group[0] if len(in_group) == 1 else file.require_name("counts")
    values = file.load(name)
    values = values.squeeze() if values.ndim > 2 else values
    note_read(file.path, name, "spike counts")
    if values.ndim not in (1, 2) or values.dtype.kind not in "biuf" or not values.size:
        return Counts(values)  # It will be refused.
    shape = (*values.shape, 1)[:2]
    # Units are the shorter axis, unless the file names as many as the longer one has.
    units = min(shape)
    columns = columns_beside(file, name, units, options.units_from)
    longer = columns_beside(file, name, max(shape), options.units_from)
    if _are_named(longer, max(shape)) and not _are_named(columns, units):
        units, columns = max(shape), longer
    names, remarks = name_units(file.path, columns, units, options.units_from)
    check_distinct(names, file.path)
    remarks += unmatched_names_remarks(file, name, units, names)
    if values.ndim == 1 or "map_settings" in file.names:
        return Counts(values, names, remarks)
    axis = 1 if shape[1] == units else 0
    by_unit = values if axis == 0 else values.T
    skipped = [
        unit
        for unit in {0, units - 1}
        if units > 1
        and (_rises(by_unit[unit]) or (is_total(names[unit]) and _is_sum(by_unit, unit)))
    ]
    if not skipped or len(skipped) == units:
        return Counts(values, names, remarks)
    where = list_names([f"{('row', 'column')[axis]} {unit + 1}" for unit in sorted(skipped)])
    remarks.append(f"not taken for units, being a total, an index or times: {where} of {name}")
    is_numbered = names == numbered_names(units)
    names = [] if is_numbered else np.delete(names, skipped).tolist()
    return Counts(np.delete(values, skipped, axis), names, remarks)


def _are_named(columns: list[Column], units: int) -> bool:
    own = [column for column in columns if column.kind == Kind.UNIT]
    return any(column.name.lower() != "id" and len(column.names) == units for column in own)


def _read_table(location: Location, options: ReadOptions) -> Counts:
    table = read_table(location.path)
    lacks_header = bool(table.lines) and not table.header
    if lacks_header and (options.units_from == (HEADER,) or _starts_with_header(table)):
        table = table.with_first_row_as_header()
    note_parts(table.path, column_parts(table))
    table, remarks = without_total_row(table)
    if not table.lines:
        raise RigtoolError(f"{location.path} holds no counts. Give it a line for each frame.")
    check_column_count(location, options.columns, len(table.columns))
    if location.name:
        chosen = [column_named(table, location.name)]
    else:
        chosen = [
            index
            for index, cells in enumerate(table.columns)
            if any(cells) and options.columns[index : index + 1] != ("-",)
        ]
    headings = table.headings or options.columns or [""] * len(table.columns)
    columns = [table_column(table, index, name) for index, name in enumerate(headings)]
    keys = [column for column in columns if column.kind.is_key]
    if options.units_from not in ((), (NONE,), (HEADER,)):
        keys = chosen_columns(columns, options.units_from, table.path)
    counted = [
        index for index in chosen if location.name or re.search(COUNTS, headings[index].lower())
    ]
    keys = [key for key in keys if columns.index(key) not in counted]
    is_long = location.name and any(re.fullmatch(_FRAME, squeezed(name)) for name in headings)
    if keys and len(counted) == 1 and (not location.name or (is_long and _take_turns(keys, table))):
        counts = _read_long_table(table, counted[0], keys, headings)
    elif not location.name and (labels := _row_labels(table, columns, keys, options)):
        rest = [index for index in chosen if columns[index] not in labels]
        counts = _read_unit_rows(table, rest, labels, headings, options)
    else:
        counts = _read_unit_columns(table, chosen, headings, location, options)
    return replace(counts, remarks=remarks + counts.remarks)


def _starts_with_header(table: TextTable) -> bool:
    """Return whether a first row such as frame,101,102 or unit,0,1,2 is a header."""
    first_row = [cells[0] for cells in table.columns]
    corner = first_row[0]
    if len(table.lines) < 2 or len(set(first_row)) < len(first_row) or is_number(corner):
        return False
    if corner:
        return bool(re.fullmatch(_FRAME, squeezed(corner))) or kind_of(corner).is_key
    below = table.columns[0][1:]
    return len(set(below)) == len(below)


def _take_turns(keys: list[Column], table: TextTable) -> bool:
    """Return whether each value of the keys has as many rows as the others."""
    sizes = np.unique(names_by(keys, len(table.lines), table.path), return_counts=True)[1]
    return len(set(sizes)) == 1


def _read_long_table(
    table: TextTable, counted: int, keys: list[Column], headings: list[str] | tuple[str, ...]
) -> Counts:
    """Read a table with a row for each frame of each unit."""
    keys = sorted(keys, key=lambda key: key.kind)
    units = np.array(names_by(keys, len(table.lines), table.path))
    names = list(dict.fromkeys(units.tolist()))
    rows = [np.flatnonzero(units == name) for name in names]
    frames = [index for index, name in enumerate(headings) if re.fullmatch(_FRAME, squeezed(name))]
    order = as_numbers(table.columns[frames[0]]) if frames else np.zeros(len(units))
    if any(not np.array_equal(order[own], order[rows[0]], equal_nan=True) for own in rows):
        raise RigtoolError(
            f"The units in {table.path} do not all have the same frames. Give each a row for "
            "every frame, in order, with 0 where it did not fire."
        )
    if frames:
        _check_in_order(table, headings[frames[0]], order[rows[0]])
    for key in keys:
        note_read(table.path, key.part, "each count's unit")
    note_read(table.path, column_parts(table)[counted], "spike counts")
    return Counts(table.numbers(counted, "count")[np.column_stack(rows)], names)


def _row_labels(
    table: TextTable, columns: list[Column], keys: list[Column], options: ReadOptions
) -> list[Column]:
    """Return the columns that name each row's unit, if the table has a row for each unit."""
    rows = len(table.lines)
    if options.units_from not in ((), (NONE,), (HEADER,)):
        return keys
    is_wide = len(columns) > rows
    if keys and len(keys) < len(columns) and (is_wide or count_groups(keys, rows) == rows):
        return sorted(keys, key=lambda key: key.kind)
    is_text = not any(map(is_number, table.columns[0]))
    is_index = not table.header[0] if table.header else _rises(as_numbers(table.columns[0]))
    return columns[:1] if is_wide and (is_text or is_index) else []


def _read_unit_rows(
    table: TextTable,
    chosen: list[int],
    labels: list[Column],
    headings: list[str] | tuple[str, ...],
    options: ReadOptions,
) -> Counts:
    """Read a table with a row for each unit, and a column for each frame."""
    skipped = [
        index
        for index in chosen
        if is_total(headings[index])
        or not any(map(is_number, table.columns[index]))
        or (kind_of(headings[index]) == Kind.MEASURE and not re.search(r"\d", headings[index]))
    ]
    values = _numbers(table, [index for index in chosen if index not in skipped])
    names = names_by(labels, len(table.lines), table.path)
    for label in labels:
        note_read(table.path, label.part, "the units' names")
    kept = [row for row, name in enumerate(names) if not (is_total(name) or _rises(values[row]))]
    unused = [headings[index] or f"column {index + 1}" for index in skipped]
    unused += [name for row, name in enumerate(names) if row not in kept]
    names = [] if options.units_from == (NONE,) else [names[row] for row in kept]
    remarks = [f"not taken for counts: {list_names(unused)}"] if unused else []
    names, repeated = distinct_names(names)
    return Counts(values[kept].T, names, remarks + repeated)


def _read_unit_columns(
    table: TextTable,
    chosen: list[int],
    headings: list[str] | tuple[str, ...],
    location: Location,
    options: ReadOptions,
) -> Counts:
    """Read a table with a column for each unit; or, if it has no header, perhaps a row."""
    kept = chosen
    if not location.name:
        kept = [index for index in chosen if _is_unit_column(table, index, headings[index])]
        kept = [index for index in kept if not _is_measure(table, index, headings[index])] or kept
        if len(kept) > 2 and len(kept) < len(table.lines):
            by_unit = np.array([as_numbers(table.columns[index]) for index in kept])
            totals = [kept[unit] for unit in (0, -1) if _is_sum(by_unit, unit)]
            kept = [index for index in kept if index not in totals[-1:]]
    values = _numbers(table, kept)
    names = [table.headings[index] for index in kept] if table.header else []
    if options.units_from == (NONE,) or (len(names) == 1 and not _is_own_name(names[0])):
        names = []
    if "" in names:
        raise RigtoolError(
            f"Column {kept[names.index('')] + 1} of {table.path} has no heading. Give it one, or "
            f"number all the units from 1 with {units_from_flag([])}."
        )
    names, repeated = distinct_names(names)
    unused = [headings[index] or f"column {index + 1}" for index in chosen if index not in kept]
    remarks = [f"not taken for units: {list_names(unused)}"] if unused else []
    may_name = not table.header and len({cells[0] for cells in table.columns}) == len(table.columns)
    may_name &= len(table.columns) > 1
    return Counts(values, names, remarks + repeated, may_name)


def _is_own_name(heading: str) -> bool:
    """Return whether a lone column's heading is a unit's name, and not a title or "count"."""
    is_general = re.search(r"(?i)count|^(n_?)?spikes?|^resp|^n$|^v1$|^x$|^0$", heading)
    return 0 < len(heading.split()) <= 2 and not (is_general or kind_of(heading).is_key)


def _is_unit_column(table: TextTable, index: int, heading: str) -> bool:
    values = as_numbers(table.columns[index])
    if re.fullmatch(_FRAME, squeezed(heading)):
        _check_in_order(table, heading, values)
        return False
    if len(table.columns) == 1:
        return True
    if re.match(_ABOUT_FRAME, heading.lower()) or (table.header and not (index or heading)):
        return False
    is_text = bool(heading) and not any(map(is_number, table.columns[index]))
    return not (is_total(heading) or kind_of(heading) == Kind.TRIAL or is_text or _rises(values))


def _is_measure(table: TextTable, index: int, heading: str) -> bool:
    """Return whether a column is named like "speed", and has values unlike those of counts."""
    if kind_of(heading) != Kind.MEASURE or re.search(r"(?i)\d|count|rate|hz|spike|^.$", heading):
        return False
    values = as_numbers(table.columns[index])
    return bool((values % 1 > 0).any() or (values < 0).any() or values.all())


def _check_in_order(table: TextTable, heading: str, values: NDArray) -> None:
    """Refuse a table whose rows have been sorted by something else than their frame or time."""
    is_shuffled = len(np.unique(values)) == len(values) and (np.diff(values) < 0).any()
    if is_shuffled and re.match("frame|bin|t|onset", heading.lower()):
        raise RigtoolError(
            f"The rows of {table.path} are not in order of {heading}. Sort them by it. If they "
            "are in the order shown, skip that column with a - in --columns."
        )


def _numbers(table: TextTable, columns: list[int]) -> NDArray:
    if not columns:
        raise RigtoolError(f"{table.path} holds no counts. Give it a line for each frame.")
    parts = column_parts(table)
    for index in columns:
        note_read(table.path, parts[index], "spike counts")
    return np.column_stack([table.numbers(index, "count") for index in columns])


def _rises(values: NDArray) -> bool:
    return len(values) >= _MIN_RISING_FRAMES and bool((values[1:] > values[:-1]).all())


def _is_sum(by_unit: NDArray, unit: int) -> bool:
    """Return whether one row of (units, frames) is the sum of the others, which differ."""
    others = np.delete(by_unit, unit, axis=0)
    differ = len(np.unique(others[others.any(axis=1)], axis=0)) > 1
    return differ and np.allclose(others.sum(axis=0), by_unit[unit])
