"""Reading spike times, frame times and counts from text tables."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.numbers import as_numbers
from rigtool.core.text.tables import TextTable, read_table
from rigtool.io.readers.location import Location
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, Times, split_by_unit

# Patterns for the headings of columns, which are in lower case.
_TIME = r"^(spike|frame|edge|event)?[ _.-]?(times?|timestamps?|onsets?|samples?|t|ts)(?![a-z])"
_UNIT_OF_TIME = r"^[(\[]?(s|sec|seconds|ms|milliseconds|us)[)\]]?$"
_UNIT = r"^(spike)?[ _.-]?(unit|cluster|neuron|cell)s?[ _.-]?(id|name|number|no\.?|#)?$|^id$"
_CHANNEL = r"^(channel|chan|ch|electrode|tetrode)[ _.-]?(id|name|number|no\.?|#)?$"
_IGNORABLE = r"^-?$|^(amp|index|depth|height|width|energy|peak|pc ?\d|comment|note)"
_COUNTS = r"^(spike)?[ _]?counts?$"
_NOT_COUNTS = r"^(frames?|index|bins?|times?|onsets?|t)(?![a-z])|^$"

# A table's only row is a list of times if it is at least this long.
_MIN_ROW_VECTOR_LENGTH = 4


def read_spike_table(location: Location, options: ReadOptions) -> SpikeTrains:
    """Read a table with a row for each spike. With no column of units, all are unit "1"."""
    table = read_table(location.path, one_column=len(options.columns) == 1)
    if not table.lines:
        raise RigtoolError(f"{location.path} holds no spike times. Give it one on each line.")
    if not options.columns and (row := _as_row_vector(table)) is not None:
        return spikes_in_seconds("table", {"1": np.sort(row)}, "", options)
    headings = options.columns or table.header
    time_column, unit_columns = find_spike_columns(location, headings, len(table.columns))
    times = table.numbers(time_column, "time")
    if unit_columns:
        trains = split_by_unit(_unit_names(table, unit_columns), times)
    else:
        trains = {"1": np.sort(times)}
    # Either the file's heading or the user's may name the unit of time.
    time_headings = [names[time_column] for names in (table.header, options.columns) if names]
    return spikes_in_seconds("table", trains, " ".join(time_headings), options)


def find_spike_columns(
    location: Location, headings: Sequence[str], count: int
) -> tuple[int, list[int]]:
    """Decide what each of a table's `count` columns is, or refuse it if that is ambiguous.

    Returns:
        The column of times, and those that name the unit: the channel's, if any, then the unit's.
    """
    if headings and len(headings) != count:
        raise RigtoolError(
            f"{location} has {count} column(s), but --columns names {len(headings)}."
        )
    if count == 1:
        if _columns_matching(headings, _COUNTS):
            raise RigtoolError(f"{location} is headed {headings[0]!r}. Give counts with --counts.")
        return 0, []
    times = _columns_matching(headings, _TIME) or _columns_matching(headings, _UNIT_OF_TIME)
    channels = _columns_matching(headings, _CHANNEL)
    units = _columns_matching(headings, _UNIT)
    ignorable = _columns_matching(headings, _IGNORABLE)
    # A column that is not understood may be the unit, and to ignore it would mix cells.
    may_hide_units = not (channels or units) and len(ignorable) < count - 1
    if len(times) != 1 or may_hide_units or len(units) > 1:
        if headings:
            described = f"the columns {', '.join(headings)}"
        else:
            described = f"{count} columns and no header"
        raise RigtoolError(
            f"{location} has {described}. Name them in order, with - for one to skip, as in "
            "--columns time,unit or --columns time,-. For one column with decimal commas: "
            "--columns time."
        )
    return times[0], channels[:1] + units


def read_time_column(location: Location, flag: str) -> tuple[Times, str]:
    """Return a table's column of times, in the file's unit, and its heading or "".

    Args:
        flag: the one that named the file, such as "frame-times", for the message.
    """
    table = read_table(location.path)
    if len(table.columns) == 2 and not table.header:  # It may be one, with decimal commas.
        table = read_table(location.path, one_column=True)
    if not table.lines:
        raise RigtoolError(f"{location.path} holds no times. Give it one on each line.")
    if location.name:
        columns = [_column_named(table, location.name)]
    elif len(table.columns) == 1:
        columns = [0]
    else:
        columns = _columns_matching(table.header, _TIME)
    if (row := _as_row_vector(table)) is not None:
        return row, ""
    if len(columns) != 1:
        raise RigtoolError(
            f"{location.path} has {len(table.columns)} columns. Say which holds the times, by its "
            f"heading or its number, as in --{flag} {location.path}:2."
        )
    heading = table.header[columns[0]] if table.header else ""
    return table.numbers(columns[0], "time"), heading


def read_count_table(location: Location) -> tuple[NDArray, list[str]]:
    """Return a table's counts, (frames, units), and any header's names for several units."""
    table = read_table(location.path)
    if location.name:
        columns = [_column_named(table, location.name)]
    else:
        skipped = _columns_matching(table.header, _NOT_COUNTS)
        columns = [column for column in range(len(table.columns)) if column not in skipped]
    if not columns or not table.lines:
        raise RigtoolError(f"{location.path} holds no counts. Give it a line for each frame.")
    counts = np.column_stack([table.numbers(column, "count") for column in columns])
    names = [table.header[column] for column in columns] if table.header else []
    if len(names) < 2 or len(set(names)) < len(names):
        names = []
    return counts, names


def join_unit_names(parts: list[NDArray]) -> NDArray:
    """Join one or two (spikes,) arrays of text, so that unit 3 of channel 12 is "12.3"."""
    if len(parts) == 1:
        return parts[0]
    return np.char.add(np.char.add(parts[0], "."), parts[1])


def _as_row_vector(table: TextTable) -> Times | None:
    """Return the times of a list that was saved in one row, as MATLAB does; otherwise None."""
    if len(table.lines) > 1 or table.header or len(table.columns) < _MIN_ROW_VECTOR_LENGTH:
        return None
    return np.concatenate([table.numbers(column, "time") for column in range(len(table.columns))])


def _columns_matching(headings: Sequence[str], pattern: str) -> list[int]:
    return [column for column, heading in enumerate(headings) if re.search(pattern, heading)]


def _column_named(table: TextTable, name: str) -> int:
    """Return the index of a column, given its heading or its number from 1."""
    names = [*table.header, *(str(column + 1) for column in range(len(table.columns)))]
    if name.lower() not in names:
        raise RigtoolError(f"{table.path} has no column {name!r}. {suggest_name(name, names[:40])}")
    return names.index(name.lower()) % len(table.columns)


def _unit_names(table: TextTable, columns: list[int]) -> NDArray:
    """Return the name of each row's unit, (rows,). A spreadsheet's 3.0 is unit 3."""
    parts = []
    for column in columns:
        names, name_index = np.unique(np.array(table.columns[column]), return_inverse=True)
        missing = np.isin(np.char.lower(names), ("", "nan"))[name_index]
        if missing.any():
            raise RigtoolError(
                f"{table.path}, line {table.lines[int(missing.argmax())]}: the unit is missing, or "
                "NaN. Correct or remove such lines."
            )
        numbers = as_numbers(names.tolist())
        if np.array_equal(numbers, np.rint(numbers)) and np.abs(numbers).max() < 1e15:
            names = numbers.astype(np.int64).astype(str)
        parts.append(names[name_index])
    return join_unit_names(parts)
