"""Reading spike times that have a row or a column for each unit, as text or as a matrix."""

import itertools
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.text.numbers import as_numbers, is_number
from rigtool.core.text.tables import read_rows
from rigtool.io.readers.columns import COLUMNS, ROWS
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, as_train
from rigtool.io.readers.unit_names import check_distinct

LISTS_HINT = f"If each row or column is one unit's times, give --units-from {ROWS} or {COLUMNS}."

_PADDING = ("", "nan", "na")


def without_padding(times: NDArray) -> NDArray:
    """Return a list of times without the NaNs or zeros that fill it up to the longest."""
    filled = np.flatnonzero(~np.isnan(times) & (times != 0))
    return times[: filled.max(initial=-1) + 1]


def read_text_lists(location: Location, options: ReadOptions) -> SpikeTrains:
    """Read a text file in which each row, or each column, is a unit, perhaps after its name."""
    (along,) = options.units_from
    location.refuse_name(f"is read by {along}")
    if options.columns:
        raise RigtoolError(f"--units-from {along} reads all of {location}. Leave out --columns.")
    rows = read_rows(location.path)
    cells = [own for _, own in rows]
    if along == ROWS:
        lists = [(f"line {line}", own) for line, own in rows]
    else:
        columns = itertools.zip_longest(*cells, fillvalue="")
        lists = [(f"column {index + 1}", list(own)) for index, own in enumerate(columns)]
    is_named = _begin_with_names([own for _, own in lists])
    names = [own[0] if is_named else str(index + 1) for index, (_, own) in enumerate(lists)]
    check_distinct(names, location.path)
    times = {
        name: as_train(name, _as_times(location.path, place, own[is_named:]))
        for name, (place, own) in zip(names, lists, strict=True)
    }
    trains = spikes_in_seconds("table", times, "", options)
    how = trains.remarks[0].replace(" read in", ", in")
    note_read(location.path, "", f"{how}, with a {along[:-1]} for each unit")
    if is_named:
        trains.remarks.append(f"the first cell of each {along[:-1]} is the unit's name")
    return trains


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
    while cells and cells[-1].lower() in _PADDING:
        cells = cells[:-1]
    times = as_numbers(cells)
    if (bad := np.flatnonzero(~np.isfinite(times))).size:
        raise RigtoolError(
            f"{path}, {place}: {cells[bad[0]][:40]!r} is not a time. Correct or remove it."
        )
    return without_padding(times)
