"""Spike times, frame times and counts in text tables."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.numbers import as_numbers
from rigtool.core.text.tables import TextTable, read_table
from rigtool.io.readers.location import Location
from rigtool.io.readers.time_units import in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, Times, by_unit

_TIME = r"^(spike|frame|edge|event)?[ _.-]?(times?|timestamps?|onsets?|samples?|t|ts)(?![a-z])"
_BARE_UNIT = r"^[(\[]?(s|sec|seconds|ms|milliseconds|us)[)\]]?$"
_UNIT = r"^(spike)?[ _.-]?(unit|cluster|neuron|cell)s?[ _.-]?(id|name|number|no\.?|#)?$|^id$"
_CHANNEL = r"^(channel|chan|ch|electrode|tetrode)[ _.-]?(id|name|number|no\.?|#)?$"
_BESIDE_THE_POINT = r"^-?$|^(amp|index|depth|height|width|energy|peak|pc ?\d|comment|note)"
_NOT_COUNTS = r"^(frames?|index|bins?|times?|onsets?|t)(?![a-z])|^$"


def read_spike_table(location: Location, hints: ReadOptions) -> SpikeTrains:
    table = read_table(location.path, one_column=len(hints.columns) == 1)
    if not table.lines:
        raise RigtoolError(f"{location.path} holds no spike times. Give it one on each line.")
    if not hints.columns and (row := _lone_row(table)) is not None:
        return in_seconds("table", {"1": np.sort(row)}, "", hints)
    names = hints.columns or table.header
    time, units = spike_columns(location, names, len(table.columns))
    times = table.numbers(time, "time")
    trains = by_unit(_unit_names(table, units), times) if units else {"1": np.sort(times)}
    headings = " ".join(own[time] for own in (table.header, hints.columns) if own)
    return in_seconds("table", trains, headings, hints)


def spike_columns(location: Location, names: Sequence[str], count: int) -> tuple[int, list[int]]:
    """Which column is the time, and which ones name the unit."""
    if names and len(names) != count:
        raise RigtoolError(f"{location} has {count} column(s), but --columns names {len(names)}.")
    if count == 1:
        if _matching(names, r"^(spike)?[ _]?counts?$"):
            raise RigtoolError(f"{location} is headed {names[0]!r}. Give counts with --counts.")
        return 0, []
    times = _matching(names, _TIME) or _matching(names, _BARE_UNIT)
    units = [_matching(names, _CHANNEL), _matching(names, _UNIT)]
    # A column that is not understood may be the unit, and to ignore it would mix cells.
    unknown = not any(units) and len(_matching(names, _BESIDE_THE_POINT)) < count - 1
    if len(times) != 1 or unknown or len(units[1]) > 1:
        found = f"the columns {', '.join(names)}" if names else f"{count} columns and no header"
        raise RigtoolError(
            f"{location} has {found}. Name them in order, with - for one to skip, as in --columns "
            "time,unit or --columns time,-. For one column with decimal commas: --columns time."
        )
    return times[0], units[0][:1] + units[1]


def read_time_column(location: Location, flag: str) -> tuple[Times, str]:
    """With its heading."""
    table = read_table(location.path)
    if len(table.columns) == 2 and not table.header:  # With no header, only one column will do.
        table = read_table(location.path, one_column=True)
    if not table.lines:
        raise RigtoolError(f"{location.path} holds no times. Give it one on each line.")
    found = [0] if len(table.columns) == 1 else _matching(table.header, _TIME)
    found = [_named(table, location.name)] if location.name else found
    if (row := _lone_row(table)) is not None:
        return row, ""
    if len(found) != 1:
        raise RigtoolError(
            f"{location.path} has {len(table.columns)} columns. Say which holds the times, by its "
            f"heading or its number, as in --{flag} {location.path}:2."
        )
    return table.numbers(found[0], "time"), table.header[found[0]] if table.header else ""


def read_count_table(location: Location) -> tuple[NDArray, list[str]]:
    """(frames, units), and the units' names if there is a header."""
    table = read_table(location.path)
    skipped = _matching(table.header, _NOT_COUNTS)
    kept = [column for column in range(len(table.columns)) if column not in skipped]
    kept = [_named(table, location.name)] if location.name else kept
    if not kept or not table.lines:
        raise RigtoolError(f"{location.path} holds no counts. Give it a line for each frame.")
    names = [table.header[column] for column in kept if table.header]
    counts = np.column_stack([table.numbers(column, "count") for column in kept])
    return counts, names if len(set(names)) == len(names) > 1 else []


def joined(names: list[NDArray]) -> NDArray:
    """Where there are channels and units, unit 3 of channel 12 is 12.3."""
    return names[0] if len(names) == 1 else np.char.add(np.char.add(names[0], "."), names[1])


def _lone_row(table: TextTable) -> Times | None:
    """A list that was saved across, as MATLAB saves a row vector."""
    if len(table.lines) > 1 or table.header or len(table.columns) < 4:
        return None
    return np.concatenate([table.numbers(n, "time") for n in range(len(table.columns))])


def _matching(names: Sequence[str], pattern: str) -> list[int]:
    return [index for index, name in enumerate(names) if re.search(pattern, name)]


def _named(table: TextTable, name: str) -> int:
    names = [*table.header, *(str(number + 1) for number in range(len(table.columns)))]
    if name.lower() not in names:
        raise RigtoolError(f"{table.path} has no column {name!r}. {suggest_name(name, names[:40])}")
    return names.index(name.lower()) % len(table.columns)


def _unit_names(table: TextTable, columns: list[int]) -> NDArray:
    """A spreadsheet's 3.0 is unit 3."""
    parts = []
    for column in columns:
        known, index = np.unique(np.array(table.columns[column]), return_inverse=True)
        if (missing := np.isin(np.char.lower(known), ("", "nan"))[index]).any():
            raise RigtoolError(
                f"{table.path}, line {table.lines[int(missing.argmax())]}: the unit is missing, or "
                "NaN. Correct or remove such lines."
            )
        numbers = as_numbers(known.tolist())
        if np.array_equal(numbers, np.rint(numbers)) and np.abs(numbers).max() < 1e15:
            known = numbers.astype(np.int64).astype(str)
        parts.append(known[index])
    return joined(parts)
