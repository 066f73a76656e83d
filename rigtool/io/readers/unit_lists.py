"""Reading spike times that have a row or a column for each unit, as text or as a matrix."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.text.numbers import as_numbers, is_number
from rigtool.core.text.tables import TextRows, read_rows
from rigtool.io.readers.columns import COLUMNS, ROWS
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, as_train, list_names
from rigtool.io.readers.unit_names import distinct_names

LISTS_HINT = f"If each row or column is one unit's times, give --units-from {ROWS} or {COLUMNS}."

_PADDING = ("", "nan", "na")


def without_padding(times: NDArray) -> NDArray:
    """Return a list of times without the NaNs or zeros that fill it up to the longest."""
    filled = np.flatnonzero(~np.isnan(times) & (times != 0))
    return times[: filled.max(initial=-1) + 1]


def filled_length(cells: Sequence[str]) -> int:
    """Return how many cells come before the blanks or NaNs that end a list."""
    length = len(cells)
    while length and cells[length - 1].lower() in _PADDING:
        length -= 1
    return length


def commented_rows_remarks(lines: Sequence[int]) -> list[str]:
    """Return a remark on these lines, if any, which were skipped but look like rows of data."""
    if not lines:
        return []
    return [
        f"{len(lines)} row(s) begin with # or %, and are left out as comments: lines "
        f"{list_names(list(map(str, lines)), 8)}. If that begins a unit's name, put the name in "
        "quotes"
    ]


def read_text_lists(location: Location, options: ReadOptions) -> SpikeTrains:
    """Read a text file in which each row, or each column, is a unit, perhaps after its name."""
    (along,) = options.units_from
    location.refuse_name(f"is read by {along}")
    if options.columns:
        raise RigtoolError(f"--units-from {along} reads all of {location}. Leave out --columns.")
    text = read_rows(location.path)
    if not text.rows:
        raise RigtoolError(f"{location.path} holds no spike times.")
    if along == ROWS:
        lists = {f"line {line}": cells for line, cells in text.rows.items()}
    else:
        lists = {f"column {index + 1}": cells for index, cells in enumerate(_columns_of(text))}
    is_named = _begin_with_names(list(lists.values()))
    names, remarks = distinct_names(
        [cells[0] if is_named else str(index + 1) for index, cells in enumerate(lists.values())]
    )
    times = {
        name: as_train(name, _as_times(location.path, place, cells[is_named:]))
        for name, (place, cells) in zip(names, lists.items(), strict=True)
    }
    trains = spikes_in_seconds("table", times, "", options)
    how = trains.remarks[0].replace(" read in", ", in")
    note_read(location.path, "", f"{how}, with a {along[:-1]} for each unit")
    if is_named:
        trains.remarks.append(f"the first cell of each {along[:-1]} is the unit's name")
    like_rows = [
        line
        for line, cells in text.comments.items()
        if len(cells) > 1 and all(map(is_number, cells[1:]))
    ]
    trains.remarks += remarks + commented_rows_remarks(like_rows)
    return trains


def _columns_of(text: TextRows) -> list[list[str]]:
    """Return the columns, with any names from a comment just above them, as `np.savetxt` writes."""
    rows = list(text.rows.values())
    columns = [list(cells) for cells in itertools.zip_longest(*rows, fillvalue="")]
    above = text.comments.get(min(text.rows) - 1, [""])
    names = [name for name in (above[0].lstrip("#% "), *above[1:]) if name]
    are_names = len(names) == len(columns) > 1 and not any(map(is_number, names))
    if are_names and not _begin_with_names(columns):
        return [[name, *cells] for name, cells in zip(names, columns, strict=True)]
    return columns


def _begin_with_names(lists: list[list[str]]) -> bool:
    """Return whether the first cells are words, or whole numbers that cannot be times."""
    firsts = [cells[0] for cells in lists]
    if not any(is_number(cell) or cell.lower() in _PADDING for cell in firsts):
        return True
    if len(firsts) < 2 or not all(re.fullmatch(r"\d+", cell) for cell in firsts):
        return False
    others = as_numbers([cell for cells in lists for cell in cells[1:]])
    return bool((others % 1 > 0).any() or (np.diff(as_numbers(firsts)) == 1).all())


def _as_times(path: Path, place: str, cells: list[str]) -> NDArray:
    times = as_numbers(cells[: filled_length(cells)])
    if (bad := np.flatnonzero(~np.isfinite(times))).size:
        raise RigtoolError(
            f"{path}, {place}: {cells[bad[0]][:40]!r} is not a time. Correct or remove it."
        )
    return without_padding(times)
