"""Reading a table of presentations: when each began and stopped, and the columns beside those."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.numbers import as_numbers
from rigtool.core.text.tables import read_table
from rigtool.io.readers import text_files
from rigtool.io.readers.arrays import ARRAY_SUFFIXES, ArrayFile
from rigtool.io.readers.headings import is_heading
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.siblings import siblings_of
from rigtool.io.readers.time_units import TICKS_PER_SECOND
from rigtool.io.readers.trains import Times, is_vector, list_names

# Patterns for a column's heading, in lower case and with only its letters and digits.
_THING = "(template|image|img|picture|pic|scene|stim|stimulus|pattern|(movie)?frame|presentation)"
_NUMBER = "(index|indices|idx|ind|id|number|num|no|nr|name|file|filename|order|sequence|seq|shown)"
_UNIT = "(?P<unit>s|sec|seconds|ms|us|samples?)?"
_IMAGE = f"{_THING}{_NUMBER}?s?|index|indices|idx|order|sequence|seq|filename"
_START = f"{_THING}?(start|onset|on|begin)(time)?s??{_UNIT}"
_STOP = f"{_THING}?t?(stop|end|offset|off)(time)?s??{_UNIT}"
_DURATION = f"{_THING}?dur(ation)?s??{_UNIT}"
_TICKS_PER_S = TICKS_PER_SECOND | {"sec": 1, "seconds": 1}
# Cells that say that the screen was blank, and cells that say nothing.
_BLANK_WORDS = ("blank", "grey", "gray", "omitted")
_EMPTY_WORDS = ("", "nan", "na", "n/a", "none", "null")
_MAX_COLUMNS = 16

MIN_FLASH_INTERVAL_S = 0.04
"""Presentations that follow each other faster than this are frames of a movie, and not flashes."""


@dataclass(frozen=True)
class Column:
    """A value for each presentation.

    Attributes:
        name: such that `path`:`name` reads it.
        values: (presentations,), numbers or text.
        counts_from_zero: the format says that the first image is 0.
    """

    path: Path
    name: str
    values: NDArray
    counts_from_zero: bool = False

    def __str__(self) -> str:
        return f"{self.path}:{self.name}"

    @property
    def is_text(self) -> bool:
        """Whether the values are text."""
        return self.values.dtype.kind == "U"

    def numbers(self, names: list[str] | None = None) -> NDArray[np.float64] | None:
        """Return the values as whole numbers, with NaN for an empty cell; None if they are not.

        Args:
            names: the images' names. Each name in the column becomes its index among these.
        """
        values = self.values
        if self.is_text:
            words, word_index = np.unique(np.char.lower(values), return_inverse=True)
            known = {Path(name).stem.lower(): index for index, name in enumerate(names or [])}
            known |= {name.lower(): index for index, name in enumerate(names or [])}
            meanings = dict.fromkeys(_BLANK_WORDS, -1.0) | dict.fromkeys(_EMPTY_WORDS, np.nan)
            meanings |= known
            found = [
                meanings.get(word, meanings.get(re.sub(r".*[/\\]", "", word))) for word in words
            ]
            return None if None in found else np.array(found, float)[word_index]
        numbers = np.array(values, np.float64)
        if values.dtype.kind == "u" and values.itemsize > 1:  # It is what -1 becomes.
            numbers[values == np.iinfo(values.dtype).max] = -1
        given = numbers[~np.isnan(numbers)]
        return numbers if np.isfinite(given).all() and (given == np.rint(given)).all() else None


@dataclass(frozen=True)
class Presentations:
    """When each image was put on the screen, and whatever else the file says of each.

    Attributes:
        onset_s: (presentations,), perhaps followed by the end of the last.
        stop: when each ended, in seconds, if the file says.
        beside: the other columns, of which one may say which image was shown.
        order: the column that says so, if the format leaves no doubt.
    """

    onset_s: Times
    stop: Column | None = None
    beside: list[Column] = field(default_factory=list)
    order: Column | None = None


def names_an_image(name: str) -> bool:
    """Return whether a column's name is usual for one that says which image was shown."""
    return bool(_match(_IMAGE, name))


def read_presentations(
    location: Location, in_seconds: Callable[[Times, str], Times]
) -> Presentations:
    """Read frame times from a text table or an array, with the columns or arrays beside them.

    Args:
        in_seconds: converts the onsets, given the name of their column.
    """
    read = _read_text if location.suffix in TEXT_SUFFIXES else _read_arrays
    onsets, beside = read(location)
    onset_s = in_seconds(onsets.values, onsets.name.lower() if read is _read_text else onsets.name)
    ticks_per_s = float(np.abs(onsets.values).max() / (np.abs(onset_s).max() or 1)) or 1.0
    units = (unit for unit, own in TICKS_PER_SECOND.items() if math.isclose(own, ticks_per_s))
    unit = next(units, "samples")
    note_read(location.path, onsets.name, f"frame times, in {unit}")
    stop = _find_stop(onset_s, ticks_per_s, beside)
    return Presentations(
        onset_s, stop, [column for column in beside if not stop or column.name != stop.name]
    )


def read_order(location: Location) -> Column:
    """Read the column or the array that the user says holds the images' order."""
    if location.suffix in TEXT_SUFFIXES:
        columns = _text_columns(location.path)
        if len(columns) > 1 and len(columns[0].values) == 1:  # A list that was saved in one row.
            columns = [Column(location.path, "", np.concatenate([c.values for c in columns]))]
        by_number = {str(number): column for number, column in enumerate(columns, 1)}
        if location.name in by_number:
            return by_number[location.name]
        return pick_order(location, columns)
    whole, number = _without_column_number(location)
    file = ArrayFile(whole, with_fields=True)
    usual = [name for name in file.names if names_an_image(name)]
    name = usual[0] if len(usual) == 1 and not whole.name else _require_name(file, whole)
    columns = _array_columns(location, name, file.load(name))
    return _numbered(location, columns, number) if number else pick_order(whole, columns, name)


def pick_order(location: Location, columns: list[Column], picked: str = "") -> Column:
    """Return the column that the location names; or else the only one, or the only usual one.

    Args:
        picked: the array that holds the columns, if the location's name was used to find it.
    """
    names = [column.name for column in columns]
    if location.name and not picked:
        if found := [c for c in columns if c.name.lower() == location.name.lower()]:
            return found[0]
        hint = suggest_name(location.name, names)
        raise RigtoolError(f"{location.path} has no column {location.name!r}. {hint}")
    for candidates in (columns, [column for column in columns if names_an_image(column.name)]):
        if len(candidates) == 1:
            return candidates[0]
    raise RigtoolError(
        f"{location.path} holds {list_names(names) or 'nothing'}. Say which gives the images' "
        f"order, as in --image-order {location.path}:NAME."
    )


def orders_beside_counts(location: Location) -> list[Column]:
    """Return the columns or arrays beside some counts whose names suggest the images' order."""
    if location.suffix in TEXT_SUFFIXES:
        return _text_columns(location.path, names_an_image)
    if location.suffix not in ARRAY_SUFFIXES:
        return []
    file = ArrayFile(location)
    name = file.find_name("counts")
    return arrays_beside(file, name, names_an_image) if name else []


def arrays_beside(file: ArrayFile, name: str, wanted: Callable[[str], bool]) -> list[Column]:
    """Return the wanted lists in the same group as an array, but none with a role of its own."""
    columns = []
    for other in siblings_of(file, name):
        if wanted(other) and other not in file.names_for("spikes"):
            with suppress(RigtoolError):  # What cannot be loaded is listed as unread.
                if (values := as_column_values(file.load(other))) is not None:
                    columns.append(Column(file.path, other, values))
    return columns


def as_column_values(array: NDArray) -> NDArray | None:
    """Return a list of numbers or of text as (values,), or None for any other array."""
    if not is_vector(array) or not array.size:
        return None
    if array.dtype.kind == "O":  # A cell array, or a field of an array of structs.
        cells = [np.ravel(cell) for cell in array.ravel()]
        if any(cell.size != 1 for cell in cells):
            return None
        array = np.concatenate(cells)
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="replace")
    return np.array(array).ravel() if array.dtype.kind in "biufU" else None


def _match(pattern: str, name: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, re.sub(r".*/|[^a-z0-9]", "", name.lower()))


def _find_stop(onset_s: Times, ticks_per_s: float, columns: list[Column]) -> Column | None:
    """Return when each presentation ended, in seconds, from a column of stop times or durations."""
    interval_s = float(np.median(np.diff(onset_s))) if len(onset_s) > 1 else 0.0
    for pattern in (_STOP, _DURATION):
        for column in columns:
            match = _match(pattern, column.name)
            if not match or column.is_text or len(column.values) != len(onset_s):
                continue
            values_s = column.values / _TICKS_PER_S.get(match["unit"], ticks_per_s)
            if pattern == _DURATION:
                may_count_frames = not match["unit"] and column.numbers() is not None
                is_nominal = interval_s < MIN_FLASH_INTERVAL_S and np.ptp(values_s) == 0
                if may_count_frames or is_nominal:
                    continue
                values_s = onset_s + values_s
            lasted_s = values_s - onset_s
            if np.mean((lasted_s > 0) & (lasted_s < 1.5 * interval_s)) > 0.5:
                return replace(column, values=values_s)
    for column in columns:  # With no heading, stop times are known by their place between onsets.
        is_nameless = re.fullmatch(r"(.*:)?\d+", column.name)
        if is_nameless and not column.is_text and len(column.values) == len(onset_s):
            stop_s = column.values / ticks_per_s
            if (stop_s > onset_s).all() and (stop_s[:-1] <= onset_s[1:] + 1e-6).all():
                return replace(column, values=stop_s)
    return None


def _text_columns(path: Path, wanted: Callable[[str], bool] = bool) -> list[Column]:
    table = read_table(path, is_heading=is_heading)
    columns = []
    for name, cells in zip(text_files.column_parts(table), table.columns, strict=True):
        if not wanted(name):
            continue
        text, numbers = np.array(cells, str), as_numbers(cells)
        words = np.char.lower(text)
        numbers[np.isin(words, _BLANK_WORDS)] = -1
        is_numeric = np.isin(words[np.isnan(numbers)], _EMPTY_WORDS).all()
        columns.append(Column(path, name, numbers if is_numeric else text))
    return columns


def _read_text(location: Location) -> tuple[Column, list[Column]]:
    """Return a table's onsets, in its own unit, and its other columns."""
    columns = _text_columns(location.path)
    starts = [column.name for column in columns if _match(_START, column.name)]
    if len(starts) == 1 and not location.name:
        with suppress(RigtoolError):  # A plain "time" comes first.
            return _with_times(columns, location)
        location = replace(location, name=starts[0])
    return _with_times(columns, location)


def _with_times(columns: list[Column], location: Location) -> tuple[Column, list[Column]]:
    times, heading = text_files.read_time_column(location, "frame-times")
    for column in columns:
        if not column.is_text and np.array_equal(column.values, times):
            note_parts(location.path, [other.name for other in columns])
            others = [other for other in columns if other is not column]
            return Column(location.path, column.name, times), others
    if len(columns) == 2 < len(times) and not location.name and _lists_each_once(columns[1]):
        raise RigtoolError(
            f"Each line of {location.path} may be a time with a decimal comma, or a time and an "
            f"image's number. For one number, give --frame-times {location.path}:decimal-comma. "
            f"For two, give --frame-times {location.path}:1."
        )
    return Column(location.path, heading, times), []  # One row, or one column of decimal commas.


def _lists_each_once(column: Column) -> bool:
    """Return whether a column numbers its rows, from 0 or 1, in any order."""
    values = np.sort(column.values)
    return not column.is_text and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _read_arrays(location: Location) -> tuple[Column, list[Column]]:
    """Return an array file's onsets, in its own unit, and the columns or arrays beside them."""
    whole, number = _without_column_number(location)
    file = ArrayFile(whole, with_fields=True)
    starts = [name for name in file.names if _match(_START, name)]
    if len(starts) == 1 and not whole.name and not file.names_for("frame-times"):
        name = starts[0]
    else:
        name = file.require_name("frame-times")
    columns = _array_columns(location, name, file.load(name))
    onsets = _numbered(location, columns, number) if number else _onsets_among(location, columns)
    beside = [column for column in columns if column is not onsets]
    if beside:
        note_read(file.path, name, "a table")
        note_parts(file.path, [column.name for column in columns])
    lengths = (len(onsets.values), len(onsets.values) - 1)
    beside += arrays_beside(file, name, lambda other: math.prod(file.shape(other)) in lengths)
    return replace(onsets, values=finite_numbers(onsets.values, "The frame times")), beside


def _without_column_number(location: Location) -> tuple[Location, int]:
    """Split the number from a.npz:log:2 or a.npy:2. It is 0 if there is none."""
    name, colon, number = location.name.rpartition(":")
    is_in_npy = location.suffix == ".npy" and number != location.path.stem
    if number.isdecimal() and (colon or is_in_npy):
        return replace(location, name=name), int(number) or -1
    return location, 0


def _require_name(file: ArrayFile, location: Location) -> str:
    if not location.name and len(file.names) != 1:
        raise RigtoolError(
            f"{file.path} holds {list_names(file.names) or 'no arrays'}. Say which gives the "
            f"images' order, as in --image-order {file.path}:NAME."
        )
    return file.require_name("frame-times")  # The role matters only if there is no name.


def _array_columns(location: Location, name: str, array: NDArray) -> list[Column]:
    """Return a list as one column; or a matrix's columns, or its rows if it has only a few."""
    if (values := as_column_values(array)) is not None:
        return [Column(location.path, name, values)]
    prefix = "" if location.suffix == ".npy" else f"{name}:"
    if array.dtype.kind not in "biuf" and is_vector(array):
        finite_numbers(array, f"The values in {location}")
    if array.ndim != 2 or not 0 < min(array.shape) <= _MAX_COLUMNS or array.dtype.kind == "O":
        raise RigtoolError(f"{location} has shape {array.shape}. Give one list.")
    rows = array.T if len(array) >= array.shape[1] else array
    return [
        Column(location.path, f"{prefix}{number}", np.array(values))
        for number, values in enumerate(rows, 1)
    ]


def _numbered(location: Location, columns: list[Column], number: int) -> Column:
    if not 1 <= number <= len(columns):
        raise RigtoolError(
            f"There is no {location}: the array has {len(columns)} column(s), counted from 1."
        )
    return columns[number - 1]


def _onsets_among(location: Location, columns: list[Column]) -> Column:
    """Return the only column, or else the only one that rises without merely counting rows."""
    if len(columns) == 1:
        return columns[0]
    steps = [(c, np.diff(c.values.astype(float))) for c in columns if not c.is_text]
    rising = [column for column, step in steps if (step > 0).all() and (step != 1).any()]
    if len(rising) != 1:
        raise RigtoolError(
            f"{location} has {len(columns)} columns. Say which holds the onsets, by its number, as "
            f"in --frame-times {(rising or columns)[0]}."
        )
    return rising[0]
