"""Tables in text: finding the separator, the header and the first row."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.text.decoding import read_text
from rigtool.core.text.numbers import as_numbers, is_number

_SAMPLE = 200
_MOST_COLUMNS = 100_000
_SPACES = " "


@dataclass(frozen=True)
class TextTable:
    """A table, with its cells still as text.

    Attributes:
        header: a name for each column, in lower case; empty if there is none.
        lines: (rows,), where each row is in the file.
    """

    path: Path
    header: list[str]
    columns: list[list[str]]
    lines: "array[int]"

    def numbers(self, column: int, what: str) -> NDArray[np.float64]:
        values = as_numbers(self.columns[column])
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            cell = self.columns[column][bad[0]][:40]
            found = "NaN" if cell.lower() == "nan" else repr(cell) if cell else "missing"
            raise RigtoolError(
                f"{self.path}, line {self.lines[bad[0]]}: the {what} is {found}"
                + f", and {len(bad) - 1} more are not finite numbers" * (len(bad) > 1)
                + ". Correct or remove such lines."
            )
        return values


def read_table(path: Path, one_column: bool = False) -> TextTable:
    """Cells are parted by tabs, semicolons, commas, bars or spaces. Titles above the header, blank
    rows and # lines are skipped.

    Args:
        one_column: a lone comma is known to be a decimal one.
    """
    text = read_text(path)
    if "\0" in text:
        raise RigtoolError(f"{path} is not text. Save it as CSV.")
    lines = text.split("\n")
    del text
    kept = [index for index, line in enumerate(lines) if not _is_idle(line)]
    sample = [lines[index] for index in kept[len(kept) // 4 :: 1 + len(kept) // _SAMPLE]]
    mark = _separator(sample, [lines[index] for index in kept[:_SAMPLE]], one_column)
    try:
        shapes = Counter(_shape(cells) for cells in _split(sample, mark))
        usual = max(shapes, key=lambda shape: (any(shape), shapes[shape], sum(shape)), default=())
        rows = zip(kept, _split((lines[index] for index in kept), mark), strict=False)
        table = _gather(path, rows, usual)
        if not table.header and table.lines and table.lines[0] > 1:  # As numpy.savetxt writes it.
            names = next(_split([lines[table.lines[0] - 2].lstrip("#% ")], mark))
            table.header.extend(_names(names) if len(names) == len(table.columns) else ())
    except csv.Error as error:
        raise RigtoolError(f"Cannot read {path}: {error}. Save it as CSV.") from None
    return table


def _is_idle(line: str) -> bool:
    bare = line.strip(' \t;,|"\xa0')
    return not bare or (bare[0] in "#%" and not re.match(r"#[A-Z/0]+[!?A]|#\d", bare))


def _separator(sample: list[str], top: list[str], one_column: bool) -> str:
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in sample) > len(sample):
            return mark
    if 2 * sum("," in line for line in bare) <= len(bare):
        return _SPACES if 2 * sum(len(line.split()) > 1 for line in bare) > len(bare) else "\t"
    # The commas may yet be decimal ones.
    numeric = [line for line in bare if re.search(r"\d,\d", line)]
    if numeric and not any(re.search(r",\s|\s,|\.\d|\D,|,\D", line) for line in numeric):
        if all(len(line.split()) > 1 for line in numeric):
            return _SPACES
        if all(line.count(",") == 1 for line in numeric):
            words = [line for line in top if re.search(r"[^\W\d_eE]", line)]
            padded = any(re.search(r",0\d", line) for line in numeric)
            if one_column or (("," not in words[-1].strip(",")) if words else padded):
                return "\t"
    return ","


def _split(lines: "Iterator[str] | list[str]", mark: str) -> Iterator[list[str]]:
    for line in lines:
        if '"' in line:
            cells = next(csv.reader([line], delimiter=mark, skipinitialspace=mark != "\t"))
        else:
            cells = line.split(None if mark == _SPACES else mark)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _shape(cells: list[str]) -> tuple[bool, ...]:
    return tuple(map(is_number, cells))


def _names(cells: list[str]) -> list[str]:
    return [cell.lower() for cell in cells]


def _gather(
    path: Path, rows: Iterator[tuple[int, list[str]]], usual: tuple[bool, ...]
) -> TextTable:
    """The rows start at the first line that has numbers where most lines have them."""
    header: list[str] = []
    above: list[tuple[int, list[str]]] = []
    for index, cells in rows:
        found = [own for own, wanted in zip(_shape(cells), usual, strict=False) if wanted]
        if any(found) and len(cells) >= len(usual) and 2 * sum(found) > len(found):
            first = [*above, (index, cells)]
            break
        if any(found) and header and len(header) >= len(usual):  # A first row, with a bad cell.
            above.append((index, cells))
        elif len(cells) >= min(len(usual), len(header)) and not set("".join(cells)) <= set("-="):
            header, above = _names(cells), []
    else:
        return TextTable(path, header, [[] for _ in header], array("q"))
    header = header if len(header) >= len(usual) else []
    width = min(_MOST_COLUMNS, max(len(header), len(usual)))
    table = TextTable(path, header, [[] for _ in range(width)], array("q"))
    for part in (first, rows):
        for index, cells in part:
            if len(cells) > width:
                raise RigtoolError(
                    f"{path}, line {index + 1}: there are {len(cells)} cells, and {width} on most "
                    "lines. If commas are decimal ones, part the cells with semicolons or tabs."
                )
            if header and cells and cells[0].lower() == header[0] and _names(cells) == header:
                continue  # Files that were joined end to end.
            table.lines.append(index + 1)
            for column, cell in zip(table.columns, cells + [""] * width, strict=False):
                column.append(cell)
    return table
