"""Reading spike times, frame times and edges from text tables."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.text.numbers import as_numbers
from rigtool.core.text.tables import RaggedTableError, TextTable, read_table
from rigtool.io.readers.columns import COLUMNS, HEADER, ROWS, Column, find_named, units_from_flag
from rigtool.io.readers.headings import (
    COUNTS,
    TIME,
    UNIT_OF_TIME,
    Kind,
    is_heading,
    is_total,
    kind_of,
)
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.spike_keys import trains_by_keys
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, Times, list_names
from rigtool.io.readers.unit_lists import (
    LISTS_HINT,
    commented_rows_remarks,
    filled_length,
    read_text_lists,
)

# As the NAME of FILE:NAME, this says that a line such as 2,117 is one number.
_DECIMAL_COMMA = "decimal-comma"
# A table's only row is a list of times if it is at least this long.
_MIN_ROW_VECTOR_LENGTH = 4
# Among so many numbers with decimal commas, some have a zero just after the comma.
_MIN_ROWS_FOR_PADDING = 50


def read_spike_table(location: Location, options: ReadOptions) -> SpikeTrains:
    """Read a table with a row for each spike, or a row or a column for each unit."""
    if options.units_from in ((ROWS,), (COLUMNS,)):
        return read_text_lists(location, options)
    try:
        table = read_table(location.path, len(options.columns) == 1, is_heading)
    except RaggedTableError as error:
        raise RigtoolError(f"{error} {LISTS_HINT}") from None
    if options.units_from == (HEADER,) and table.lines and not table.header:
        table = table.with_first_row_as_header()
    if len(options.columns) == 2 and _comma_pairs(table):
        table = _split_at_commas(table)
    table, remarks = without_total_row(table)
    if not table.lines:
        raise RigtoolError(f"{location.path} holds no spike times. Give it one on each line.")
    if not options.columns and (row := _as_row_vector(table, location)) is not None:
        trains = trains_by_keys(table.path, row, "", [], options, is_table=True)
        note_read(table.path, "", trains.remarks[0].replace(" read in", ", in"))
        return trains
    note_parts(table.path, column_parts(table))
    if options.units_from == (HEADER,):
        trains = _read_unit_columns(table, location, options)
    else:
        trains = _read_spike_rows(table, location, options)
    trains.remarks += remarks + commented_rows_remarks(table.commented_rows)
    return trains


def find_time_column(location: Location, headings: Sequence[str], count: int) -> int:
    """Return which of a table's `count` columns holds the spike times, or refuse the table.

    Args:
        headings: in lower case; empty if there are none.
    """
    check_column_count(location, headings, count)
    if count == 1:
        if _columns_matching(headings, COUNTS):
            raise RigtoolError(f"{location} is headed {headings[0]!r}. Give counts with --counts.")
        return 0
    times = _columns_matching(headings, TIME) or _columns_matching(headings, UNIT_OF_TIME)
    if len(times) == 1:
        return times[0]
    described = (
        f"the columns {list_names(headings)}" if headings else f"{count} columns and no header"
    )
    message = (
        f"{location} has {described}. Name them in order, with - for one to skip, as in "
        "--columns time,unit or --columns time,-."
    )
    if not headings:
        message += f" For one column with decimal commas: --columns time. {LISTS_HINT}"
    elif not location.name:
        message += (
            f" Or say which holds the times, as in {location}:{(times or [0])[0] + 1}. If each "
            f"column is a unit, give {units_from_flag([HEADER])}."
        )
    raise RigtoolError(message)


def check_column_count(location: Location, headings: Sequence[str], count: int) -> None:
    """Refuse a --columns that names more or fewer columns than the table's `count`."""
    if headings and len(headings) != count:
        raise RigtoolError(
            f"{location} has {count} column(s), but --columns names {len(headings)}."
        )


def read_time_column(location: Location, flag: str) -> tuple[Times, str]:
    """Return a table's column of times, in the file's unit, and its heading or "".

    Args:
        flag: the one that named the file, such as "frame-times", for the message.
    """
    is_one_column = location.name == _DECIMAL_COMMA
    table = read_table(location.path, is_one_column, is_heading)
    if is_one_column:
        location = Location(location.path)
    else:
        table = _settle_commas(table, location, flag)
    if not table.lines:
        raise RigtoolError(f"{location.path} holds no times. Give it one on each line.")
    role = flag.replace("-", " ")
    if (row := _as_row_vector(table, location)) is not None:
        note_read(table.path, "", role)
        return row, ""
    note_parts(table.path, column_parts(table))
    if location.name:
        columns = [column_named(table, location.name)]
    elif len(table.columns) == 1:
        columns = [0]
    else:
        columns = _columns_matching(table.header, TIME)
    if len(columns) != 1:
        raise RigtoolError(
            f"{location.path} has {len(table.columns)} columns. Say which holds the times, by its "
            f"heading or its number, as in --{flag} {location.path}:2."
        )
    if flag == "edges":  # `read_presentations` notes frame times, with their unit.
        note_read(table.path, column_parts(table)[columns[0]], role)
    heading = table.header[columns[0]] if table.header else ""
    return table.numbers(columns[0], "time"), heading


def column_named(table: TextTable, name: str) -> int:
    """Return the index of a column, given its heading or its number from 1."""
    numbers = [str(column + 1) for column in range(len(table.columns))]
    if name in numbers and table.header.count(name) != 1:
        return numbers.index(name)
    return find_named(table.headings or numbers, name, table.path)


def column_parts(table: TextTable) -> list[str]:
    """Return what each column is called: its heading, or its number if that is not unique."""
    uses = Counter(table.headings)
    return [
        heading if heading and uses[heading] == 1 else str(index + 1)
        for index, heading in enumerate(table.headings or [""] * len(table.columns))
    ]


def table_column(table: TextTable, index: int, name: str) -> Column:
    """Return a table's column under this name."""
    has_own = name and "," not in name and table.headings[index : index + 1] == [name]
    is_unique = has_own and (len(table.headings) > 100 or table.headings.count(name) == 1)
    part = name if is_unique else str(index + 1)
    return Column(name, partial(np.array, table.columns[index], str), part, table.lines)


def without_total_row(table: TextTable) -> tuple[TextTable, list[str]]:
    """Return a table without any last rows that are labelled as totals, and remarks on them."""
    remarks = []
    while len(table.lines) > 1 and len(table.columns) > 1:
        labels = [cells[-1] for cells in table.columns if is_total(cells[-1])]
        if not labels or sum(cells.count(labels[0]) for cells in table.columns) > 1:
            break
        remarks.append(f"line {table.lines[-1]}, {labels[0]}, is left out")
        columns = [cells[:-1] for cells in table.columns]
        table = replace(table, columns=columns, lines=table.lines[:-1])
    return table, remarks


def _read_spike_rows(table: TextTable, location: Location, options: ReadOptions) -> SpikeTrains:
    count = len(table.columns)
    check_column_count(location, options.columns, count)
    if not options.columns:
        _check_one_number(table)
    if not location.name:
        time_column = find_time_column(location, options.columns or table.header, count)
    else:
        named = table if table.header else replace(table, headings=list(options.columns))
        time_column = column_named(named, location.name)
        as_times = _columns_matching(options.columns, TIME)
        if options.columns and time_column not in as_times:
            raise RigtoolError(
                f"{location} is column {time_column + 1}, which --columns does not call time. "
                "Make the two agree."
            )
    columns = [
        table_column(table, index, name)
        for index, name in enumerate(options.columns or table.headings or [""] * count)
        if index != time_column and not (options.columns and name in ("-", ""))
    ]
    if location.name and not any(column.kind.is_key for column in columns):
        # Its neighbours may be other units' times, which need not be as many.
        filled = _filled(table, time_column)
        if len(filled.lines) < len(table.lines) and all(map(_holds_times, table.columns)):
            table, columns = filled, []
    times = table.numbers(time_column, "time")
    # Either the file's heading or the user's may name the unit of time.
    heading = " ".join(names[time_column] for names in (table.header, options.columns) if names)
    trains = trains_by_keys(table.path, times, heading, columns, options, is_table=True)
    how = trains.remarks[0].replace(" read in", ", in")
    note_read(table.path, column_parts(table)[time_column], how)
    return trains


def _read_unit_columns(table: TextTable, location: Location, options: ReadOptions) -> SpikeTrains:
    """Read a table in which each column is a unit's times, and may end before the others do."""
    check_column_count(location, options.columns, len(table.columns))
    chosen = [column_named(table, location.name)] if location.name else range(len(table.columns))
    times = {}
    skipped = []
    for index in chosen:
        name, filled = table.headings[index], _filled(table, index)
        if not name or is_total(name) or options.columns[index : index + 1] == ("-",):
            skipped.append(name or f"column {index + 1}")
        elif name in times:
            raise RigtoolError(f"{table.path} has two columns headed {name}. Rename one.")
        else:
            times[name] = np.sort(filled.numbers(index, "time"))
            note_read(table.path, column_parts(table)[index], "spike times of one unit")
    trains = spikes_in_seconds("table", times, "", options)
    if skipped:
        trains.remarks.append(f"not taken for units: {list_names(skipped)}")
    return trains


def _filled(table: TextTable, column: int) -> TextTable:
    """Return a table down to the last row in which this column is neither blank nor NaN."""
    rows = filled_length(table.columns[column])
    return replace(
        table, columns=[cells[:rows] for cells in table.columns], lines=table.lines[:rows]
    )


def _holds_times(cells: list[str]) -> bool:
    values = as_numbers(cells)
    return bool((np.diff(values[np.isfinite(values)]) > 0).all() and np.isfinite(values[:1]).all())


def _comma_pairs(table: TextTable) -> list[tuple[str, str]]:
    """Return the two sides of each cell, if a table's one column is all like 2,117."""
    if len(table.columns) != 1 or not all(re.fullmatch(r"\d+,\d+", c) for c in table.columns[0]):
        return []
    return [(cell.partition(",")[0], cell.partition(",")[2]) for cell in table.columns[0]]


def _split_at_commas(table: TextTable) -> TextTable:
    columns = [list(side) for side in zip(*_comma_pairs(table), strict=True)]
    return replace(table, headings=[], columns=columns)


def _is_padded(pairs: list[tuple[str, str]]) -> bool:
    return any(len(after) > 1 and after[0] == "0" for _, after in pairs)


def _check_one_number(table: TextTable) -> None:
    """Refuse spike times such as 2,117 if only a title suggests that each is one number."""
    if table.header and kind_of(table.headings[0]) == Kind.TIME:
        return
    pairs = _comma_pairs(table)
    widths = {len(after) for _, after in pairs}
    if len(pairs) >= _MIN_ROWS_FOR_PADDING and widths != {1} and not _is_padded(pairs):
        raise RigtoolError(
            f"{table.path}, line {table.lines[0]}: {table.columns[0][0]} may be one number or two. "
            "For one, give --columns time. For two, name them, as in --columns unit,time."
        )


def _settle_commas(table: TextTable, location: Location, flag: str) -> TextTable:
    """Return a list of times such as 2,117 as one column or as two, or refuse it if in doubt."""
    joined = table
    if len(table.columns) == 2 and not table.header:
        joined = read_table(table.path, True, is_heading)
    if len(joined.columns) != 1:
        return table
    if not (pairs := _comma_pairs(joined)):
        return joined  # Some lines have no comma, so there is no second column.
    if location.name == "2":
        return _split_at_commas(joined)
    before, after = (as_numbers(list(side)) for side in zip(*pairs, strict=True))
    both_rise = len(pairs) > 2 and (np.diff(before) > 0).all() and (np.diff(after) > 0).all()
    if not both_rise and (joined is table or _are_fractions(joined, pairs)):
        return joined
    if location.name:
        return joined if location.name.lower() in joined.header else _split_at_commas(joined)
    raise RigtoolError(
        f"{table.path}, line {joined.lines[-1]}: {joined.columns[0][-1]} may be one number or two. "
        f"For two, say which is the time, as in --{flag} {table.path}:2. For one, give "
        f"--{flag} {table.path}:{_DECIMAL_COMMA}."
    )


def _are_fractions(joined: TextTable, pairs: list[tuple[str, str]]) -> bool:
    """Return whether the digits after the commas behave as the fractions of a list of times."""
    if _is_padded(pairs):
        return True
    before, after = (as_numbers(list(side)) for side in zip(*pairs, strict=True))
    steps = np.diff(as_numbers(joined.columns[0]))
    if len(steps) < 2 or (np.diff(before) == 1).all() or set(after) in ({1}, {0, 1}):
        return False
    digits = [digits for _, digits in pairs]
    are_even = len(set(map(len, digits))) == 1 or not any(re.search(r"\d0$", d) for d in digits)
    return are_even and bool(
        (steps >= 0).all() and steps.std() <= 1.1 * np.diff(before).std() + 1e-9
    )


def _as_row_vector(table: TextTable, location: Location) -> Times | None:
    """Return the times of a list that was saved in one row, as MATLAB does; otherwise None."""
    if len(table.lines) > 1 or table.header or len(table.columns) < _MIN_ROW_VECTOR_LENGTH:
        return None
    location.refuse_name("is one row of times")
    return np.concatenate([table.numbers(column, "time") for column in range(len(table.columns))])


def _columns_matching(headings: Sequence[str], pattern: str) -> list[int]:
    return [column for column, heading in enumerate(headings) if re.search(pattern, heading)]
