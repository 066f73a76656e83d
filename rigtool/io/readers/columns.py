"""Columns and arrays that may say which unit is which, and the names that they give."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.limits import MAX_UNITS
from rigtool.core.text.numbers import as_numbers
from rigtool.io.readers.headings import Kind, kind_of

NONE = "none"
"""As --units-from: no column or array identifies the units."""
HEADER = "header"
"""As --units-from: each column of a table is a unit, and the first row names them."""
ROWS, COLUMNS, CELLS = "rows", "columns", "cells"
"""As --units-from: what is one unit, in a cell array or in a matrix of times."""
LISTS = "lists"
"""As --units-from: another unit begins wherever the times start again."""

Codes = NDArray[np.intp]


@dataclass(eq=False)
class Column:
    """A table's column, or an array, with a value for each spike or for each unit.

    Attributes:
        name: its heading, or its name without its group.
        load: returns its values, (rows,), as numbers or as text. It is called only if need be.
        part: its name in full, as a dry run lists it.
        lines: each row's line, if it is from a text file.
    """

    name: str
    load: Callable[[], NDArray]
    part: str
    lines: Sequence[int] = ()

    @cached_property
    def kind(self) -> Kind:
        """What its name says that it holds."""
        return kind_of(self.name)

    @cached_property
    def _values(self) -> NDArray:
        return self.load()

    @property
    def is_too_varied(self) -> bool:
        """Whether its first rows alone have more values than there can be units. This is quick."""
        return len(np.unique(self._values[: 10 * MAX_UNITS])) > MAX_UNITS

    @cached_property
    def _distinct(self) -> tuple[NDArray, Codes]:
        values, codes = np.unique(self._values, return_inverse=True)
        texts = _without_decimals(values) if self.lines else _as_names(values)
        names, merged = np.unique(texts, return_inverse=True)
        return names, merged[codes]

    @property
    def names(self) -> NDArray:
        """Its different values, as text."""
        return self._distinct[0]

    @property
    def codes(self) -> Codes:
        """(rows,), each row's index into `names`."""
        return self._distinct[1]

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        """`names` as numbers, with NaN for any that is none."""
        return as_numbers(self.names.tolist())

    def check_filled(self, source: object) -> None:
        """Refuse the column as a key if any row of it is blank."""
        missing = np.isin(np.char.lower(self.names), ("", "nan", "#n/a"))[self.codes]
        if missing.any():
            row = int(missing.argmax())
            place = f"line {self.lines[row]}" if self.lines else f"{self.name}, index {row}"
            raise RigtoolError(
                f"{source}, {place}: the unit is missing, or NaN. Correct or remove such rows."
            )


def group_rows(columns: Sequence[Column], rows: int) -> Codes:
    """Return each row's group, numbered from 0. Rows of a group agree in all these columns."""
    groups = np.zeros(rows, np.intp)
    for column in columns:
        groups = np.unique(groups * len(column.names) + column.codes, return_inverse=True)[1]
    return groups


def count_groups(columns: Sequence[Column], rows: int) -> int:
    """Return how many different rows these columns have."""
    return int(group_rows(columns, rows).max(initial=0)) + 1


def joined_names(keys: Sequence[Column], rows: int, source: object) -> tuple[list[str], Codes]:
    """Return the units' names, such as "12.3" for unit 3 of channel 12, and each row's unit."""
    for key in keys:
        key.check_filled(source)
    groups = group_rows(keys, rows)
    first_rows = np.unique(groups, return_index=True)[1]
    parts = [[str(key.names[key.codes[row]]) for key in keys] for row in first_rows]
    names = [".".join(own) or "1" for own in parts]
    if len(set(names)) < len(names):  # As with 1.2 and 3, beside 1 and 2.3.
        names = [".".join(map(repr, own)) for own in parts]
    return names, groups


def find_named(names: Sequence[str], wanted: str, source: object) -> int:
    """Return the index of the name that is meant. Letter case counts only if it must."""
    found = [index for index, name in enumerate(names) if name == wanted]
    found = found or [index for index, name in enumerate(names) if name.lower() == wanted.lower()]
    if len(found) > 1:
        numbers = " and ".join(str(index + 1) for index in found)
        raise RigtoolError(
            f"{source} has {wanted!r} more than once, as columns {numbers}. Give its number."
        )
    if not found:
        hint = suggest_name(wanted, names[:40]) if names else "It has none to choose from."
        raise RigtoolError(f"{source} has no column {wanted!r}. {hint}")
    return found[0]


def chosen_columns(
    columns: Sequence[Column], units_from: Sequence[str], source: object
) -> list[Column]:
    """Return the columns that --units-from names, in its order."""
    if tuple(units_from) == (NONE,):
        return []
    chosen = []
    for wanted in units_from:
        by_part = [column for column in columns if column.part == wanted]
        names = [column.name for column in columns]
        chosen.append(by_part[0] if by_part else columns[find_named(names, wanted, source)])
    return chosen


def units_from_flag(names: Sequence[str]) -> str:
    """Return the flag that names these columns, as it is typed."""
    text = ",".join(names) or NONE
    return f"--units-from {text}" if re.fullmatch(r"[\w.,/-]+", text) else f'--units-from "{text}"'


def flat_values(array: NDArray) -> NDArray:
    """Return an array, or a cell array of single values, as a list of numbers or of text.

    Values of any other kind become blanks.
    """
    array = np.ravel(array)
    if array.dtype.kind == "O":
        items = [np.ravel(item) for item in array]
        if any(item.size > 1 or item.dtype.kind not in "biufUS" for item in items):
            return np.full(len(items), "")
        if all(item.size and item.dtype.kind in "biuf" for item in items):
            return np.array([item[0] for item in items])
        return np.array([_as_names(flat_values(item))[0] if item.size else "" for item in items])
    if array.dtype.kind not in "biufUS":
        return np.full(len(array), "")
    return np.char.decode(array, "utf-8", "backslashreplace") if array.dtype.kind == "S" else array


def _as_names(values: NDArray) -> NDArray:
    """Return different values as text. The number 3.0 is named 3."""
    if values.dtype.kind != "U":
        is_whole = values.dtype.kind == "f" and _are_whole(values)
        return (values.astype(np.int64) if is_whole else values).astype(str)
    stripped = np.char.strip(values)  # MATLAB pads the rows of a matrix of text.
    return stripped if len(set(stripped)) == len(values) else values


def _without_decimals(values: NDArray) -> NDArray:
    """Return a text table's names. A spreadsheet's 3.0 is 3, but 007 and 1.10 are kept."""
    numbers = as_numbers(values.tolist())
    if not _are_whole(numbers):
        return values
    names = [
        text if re.fullmatch(r"0\d+|\d+[eE]\d+", text) else str(int(number))
        for text, number in zip(values.tolist(), numbers, strict=True)
    ]
    spellings = {re.sub(r"[.,]0$", "", text) for text in values.tolist()}
    return np.array(names, str) if len(set(names)) >= len(spellings) else values


def _are_whole(numbers: NDArray) -> bool:
    return bool(((numbers == np.rint(numbers)) & (np.abs(numbers) < 2.0**53)).all())
