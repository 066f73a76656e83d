"""Tables in text: finding the separator, the header and the first row."""

import csv
import itertools
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.text.decoding import read_text
from rigtool.core.text.numbers import as_numbers, is_number

# The separator, and the columns that hold numbers, are judged from at most this many lines.
_SAMPLE_LINES = 200
_MAX_COLUMNS = 100_000
# A word and some numbers may be a title, if they are at most this many cells.
_MAX_TITLE_CELLS = 4
# As a separator, this stands for any run of white space.
_SPACES = " "

# What programs write where a number is missing.
_NO_VALUE = re.compile(r"(?i)#.*|<?n[/.]?a\.?>?|nat|null|none|nil|missing|err(or)?(:\d+)?|[-?.*]+")
# A decimal number with a stray letter or mark, such as 0.5s, O.5 or 0..5.
_MISTYPED = re.compile(r"[-+<>~]?[\dOl]*\.+[\dOl]+(\.\d{1,3}| ?[a-z?*]{1,2}\d*)?")
# The cells of a second line of headings, which gives the columns' units of measure.
_UNIT_OF_MEASURE = re.compile(
    r"(?i)[(\[].*[)\]]|[muµ]?(s|secs?|v|m)|(milli|micro)?seconds|samples|ticks|hz|id|no\.?|-?"
)

# A line's index in the file, and its cells.
_Row = tuple[int, list[str]]
# Whether each cell of a line is a number.
_Layout = tuple[bool, ...]


class RaggedTableError(RigtoolError):
    """Some line of a table has more cells than the others."""


@dataclass(frozen=True)
class TextTable:
    """A table, with its cells still as text.

    Attributes:
        headings: a name for each column, as it is written; empty if there is none.
        columns: the cells of each column, with "" for one that is missing.
        lines: (rows,), each row's line in the file, counted from 1.
        commented_rows: the lines that were skipped as comments, though they look like rows.
    """

    path: Path
    headings: list[str]
    columns: list[list[str]]
    lines: "array[int]"
    commented_rows: tuple[int, ...] = ()

    @cached_property
    def header(self) -> list[str]:
        """The headings, in lower case."""
        return _lower_case(self.headings)

    def with_first_row_as_header(self) -> "TextTable":
        """Return the table with its first row for headings, as when those are numbers."""
        headings = [cells[0] for cells in self.columns]
        columns = [cells[1:] for cells in self.columns]
        return replace(self, headings=headings, columns=columns, lines=self.lines[1:])

    def numbers(self, column: int, what: str) -> NDArray[np.float64]:
        """Return a column's values, (rows,), or refuse it if any is not a finite number.

        Args:
            what: what one value is, such as "time", for the message.
        """
        values = as_numbers(self.columns[column])
        bad_rows = np.flatnonzero(~np.isfinite(values))
        if not len(bad_rows):
            return values
        cell = self.columns[column][bad_rows[0]][:40]
        if not cell:
            problem = "missing"
        elif cell.lower() == "nan":
            problem = "NaN"
        else:
            problem = repr(cell)
        if len(bad_rows) > 1:
            problem += f", and {len(bad_rows) - 1} more are not finite numbers"
        raise RigtoolError(
            f"{self.path}, line {self.lines[bad_rows[0]]}: the {what} is {problem}. "
            "Correct or remove such lines."
        )


@dataclass(frozen=True)
class TextRows:
    """Lines that may differ in length. Each is under its number, from 1, and is a list of cells.

    Attributes:
        comments: the lines that begin with # or %.
    """

    rows: dict[int, list[str]]
    comments: dict[int, list[str]]


def read_table(
    path: Path, one_column: bool = False, is_heading: Callable[[str], bool] | None = None
) -> TextTable:
    """Read a table whose cells are separated by tabs, semicolons, commas, bars or spaces.

    Titles above the header, blank rows, and comments that start with # or % are skipped.

    Args:
        one_column: a line's only comma is known to be a decimal one.
        is_heading: whether a cell is surely a heading. With it, a bad first row can be told from
            a header under a title.
    """
    lines, kept = _read_lines(path)
    # The sample leaves out the first quarter, where titles and the header are.
    sample = [lines[index] for index in kept[len(kept) // 4 :: 1 + len(kept) // _SAMPLE_LINES]]
    top = [lines[index] for index in kept[:_SAMPLE_LINES]]
    separator = _find_separator(sample, top, one_column)
    with _refusing_bad_quotes(path):
        layout = _usual_layout(_split_cells(sample, separator))
        usual = (cells for cells in _split_cells(sample, separator) if _layout_of(cells) == layout)
        usual_cells = {pair for cells in usual for pair in enumerate(cells) if pair[1]}
        rows = zip(kept, _split_cells((lines[index] for index in kept), separator), strict=False)
        table = _build_table(path, rows, _Expected(layout, usual_cells, is_heading))
        comments = _split_comments(lines, kept, separator) if any(layout) else {}
        like_rows = tuple(line for line, cells in comments.items() if _layout_of(cells) == layout)
        table = replace(table, commented_rows=like_rows)
        if not table.headings and table.lines and table.lines[0] > 1:
            # The header may be a comment just above the first row, as numpy.savetxt writes it.
            above = lines[table.lines[0] - 2].lstrip("#% ")
            names = next(_split_cells([above], separator))
            if len(names) == len(table.columns):
                return replace(table, headings=names)
            if len(names) == len(table.columns) - 1 > 1 and above.startswith('"'):
                return replace(table, headings=["", *names])  # R gives its row names no heading.
    return table


def read_rows(path: Path) -> TextRows:
    """Read a file whose lines may have any number of cells."""
    lines, kept = _read_lines(path)
    sample = [lines[index] for index in kept[:_SAMPLE_LINES]]
    longest = sorted(sample, key=len)[len(sample) // 2 :]  # A short line may have no separator.
    separator = _find_separator(longest, sample, False)
    with _refusing_bad_quotes(path):
        cells = _split_cells((lines[index] for index in kept), separator)
        rows = {index + 1: own for index, own in zip(kept, cells, strict=True) if own}
        return TextRows(rows, _split_comments(lines, kept, separator))


@contextmanager
def _refusing_bad_quotes(path: Path) -> Iterator[None]:
    try:
        yield
    except csv.Error as error:
        raise RigtoolError(f"Cannot read {path}: {error}. Save it as CSV.") from None


def _read_lines(path: Path) -> tuple[list[str], list[int]]:
    """Return a file's lines, and the indices of those that are neither blank nor comments."""
    text = read_text(path)
    if "\0" in text:
        raise RigtoolError(f"{path} is not text. Save it as CSV.")
    lines = text.split("\n")
    return lines, [index for index, line in enumerate(lines) if not _is_blank_or_comment(line)]


def _is_blank_or_comment(line: str) -> bool:
    content = line.strip(' \t;,|"\xa0')
    if not content:
        return True
    if content[0] not in "#%":
        return False
    if re.match(r'"[#%][^" ]+"[,;\t ]+\S', line):  # A name in quotes, and more cells.
        return False
    # A spreadsheet's error, such as #N/A or #DIV/0!, is a cell; and so is a name such as #3.
    return not re.match(r"#[A-Z/0]+[!?A]|#\d", content)


def _split_comments(lines: list[str], kept: list[int], separator: str) -> dict[int, list[str]]:
    """Return each comment's cells, under its line's number."""
    skipped = np.delete(np.arange(len(lines)), kept).tolist()
    comments = {index + 1: lines[index] for index in skipped if lines[index].startswith(("#", "%"))}
    return dict(zip(comments, _split_cells(comments.values(), separator), strict=True))


def _is_majority(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _find_separator(sample: list[str], top: list[str], one_column: bool) -> str:
    """Return the separator that most lines of `sample` have; a tab if there is only one column.

    Args:
        top: the file's first lines, where a header would be.
    """
    for separator in "\t;|":
        if _is_majority([separator in line for line in sample]):
            return separator
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    if not _is_majority(["," in line for line in unquoted]):
        return _SPACES if _is_majority([len(line.split()) > 1 for line in unquoted]) else "\t"

    # The commas may yet be decimal ones, if all are between digits and there is no decimal point.
    numeric = [line for line in unquoted if re.search(r"\d,\d", line)]
    if not numeric or any(re.search(r",\s|\s,|\.\d|\D,|,\D", line) for line in numeric):
        return ","
    if all(len(line.split()) > 1 for line in numeric):
        return _SPACES
    one_comma_each = all(line.count(",") == 1 for line in numeric)
    if one_comma_each and (one_column or _looks_like_one_column(numeric, top)):
        return "\t"
    return ","


def _looks_like_one_column(numeric: list[str], top: list[str]) -> bool:
    """Return whether lines such as "12,05" hold one number each, and not two.

    They do if the header has no comma. With no header, they do if a zero ever comes between the
    comma and another digit, since a second column's integers would not be padded.
    """
    with_words = [line for line in top if re.search(r"[^\W\d_eE]", line)]
    if with_words:
        return "," not in with_words[-1].strip(",")
    return any(re.search(r",0\d", line) for line in numeric)


def _split_cells(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Yield each line's cells, stripped of spaces and quotes, without empty ones at the end."""
    for line in lines:
        if '"' in line:
            reader = csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t")
            cells = next(reader)
        else:
            cells = line.split(None if separator == _SPACES else separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _layout_of(cells: list[str]) -> _Layout:
    return tuple(map(is_number, cells))


def _usual_layout(sample: Iterable[list[str]]) -> _Layout:
    """Return the commonest layout that has a number. A tie goes to the one with more numbers."""
    counts = Counter(_layout_of(cells) for cells in sample)
    return max(counts, key=lambda layout: (any(layout), counts[layout], sum(layout)), default=())


def _lower_case(cells: list[str]) -> list[str]:
    return [cell.lower() for cell in cells]


@dataclass(frozen=True)
class _Expected:
    """What the rows of data are like, by a sample of them.

    Attributes:
        cells: each sampled cell, after the index of its column.
    """

    layout: _Layout
    cells: set[tuple[int, str]]
    is_heading: Callable[[str], bool] | None

    def is_header(self, cells: list[str]) -> bool:
        """Return whether a row is surely a header."""
        return self.is_heading is not None and any(map(self.is_heading, self.new_cells(cells)))

    def new_cells(self, cells: list[str]) -> list[str]:
        """Return those of a row's cells that no sampled row has in the same column."""
        return [cell for index, cell in enumerate(cells) if (index, cell) not in self.cells]

    def is_bad_row(self, cells: list[str], header: list[str]) -> bool:
        """Return whether a row that lacks its numbers is a row of data, and not a header.

        Args:
            header: the likeliest above it.
        """
        if self.is_header(cells) or len(cells) > max(len(self.layout), len(header)):
            return False
        is_full = len(header) >= len(self.layout)
        if is_full and self.is_header(header) and not any(map(is_number, header)):
            # Above a lone column, words such as "Spike times" may be the second line of a title.
            return len(self.layout) > 1 or not re.search(r"(?i)spike|time|cell|unit", cells[0])
        in_place = [cell for cell, wanted in zip(cells, self.layout, strict=False) if wanted]
        bad = [cell for cell in in_place if cell and not is_number(cell)]
        if len(cells) < len(self.layout) and not (header and is_full):
            return False
        if bad and all(map(_NO_VALUE.fullmatch, bad)):
            return True
        if len(bad) == 1 and _MISTYPED.fullmatch(bad[0]):
            return True
        return bool(self.is_heading) and self.new_cells(cells) != cells


def _find_header(rows: Iterator[_Row], expected: _Expected) -> tuple[list[str], list[_Row]]:
    """Consume rows up to the first that has numbers in most of the places where they are expected.

    Returns:
        The likeliest header above that row, and the rows of data that were consumed. There are
        none of those if no such row was found.
    """
    layout = expected.layout
    header: list[str] = []
    data_rows: list[_Row] = []
    for index, cells in rows:
        cell_is_number = zip(_layout_of(cells), layout, strict=False)
        as_expected = [found for found, wanted in cell_is_number if wanted]
        if len(cells) >= len(layout) and _is_majority(as_expected):
            return header, [*data_rows, (index, cells)]
        if set("".join(cells)) <= set("-=") and min(map(len, cells), default=2) > 1:
            continue  # An underline.
        gives_units = len(cells) <= len(header) and all(map(_UNIT_OF_MEASURE.fullmatch, cells))
        is_new = expected.new_cells(cells) == cells and set(cells) != {"-"}
        if gives_units and is_new and expected.is_header(header):
            units = [cell.strip("()[]") for cell in cells] + [""] * len(header)
            header = [
                f"{name} ({unit})"
                if re.fullmatch(r"(?i)[muµ]?s|\w*sec\w*|samples|ticks", unit)
                else name
                for name, unit in zip(header, units, strict=False)
            ]
        elif any(as_expected) and header and len(header) >= len(layout):
            data_rows.append((index, cells))  # An early row of data, with a bad cell.
        elif expected.is_bad_row(cells, header) or _is_short_row(cells):
            data_rows.append((index, cells))
        elif len(cells) >= min(len(layout), len(header)):
            header = cells
            data_rows = []
    return header, []


def _is_short_row(cells: list[str]) -> bool:
    """Return whether a line is numbers, perhaps after a name, and unlike a title with a date."""
    if len(cells) == 1:
        return is_number(cells[0]) and not cells[0].isdecimal()
    return all(map(is_number, cells[len(cells) > _MAX_TITLE_CELLS :]))


def _build_table(path: Path, rows: Iterator[_Row], expected: _Expected) -> TextTable:
    layout = expected.layout
    header, first_rows = _find_header(rows, expected)
    if not first_rows:
        return TextTable(path, header, [[] for _ in header], array("q"))
    if len(header) < len(layout):  # It is only a title.
        header = []
    width = min(_MAX_COLUMNS, max(len(header), len(layout)))
    table = TextTable(path, header, [[] for _ in range(width)], array("q"))
    lower = table.header
    for index, cells in itertools.chain(first_rows, rows):
        if len(cells) > width:
            raise RaggedTableError(
                f"{path}, line {index + 1}: there are {len(cells)} cells, and {width} on most "
                "lines. If commas are decimal ones, separate the cells with semicolons or tabs."
            )
        if header and cells and cells[0].lower() == lower[0] and _lower_case(cells) == lower:
            continue  # The header again, from files that were joined end to end.
        table.lines.append(index + 1)
        for column, cell in zip(table.columns, cells + [""] * width, strict=False):
            column.append(cell)
    return table
