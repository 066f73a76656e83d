"""Reading text as people, Windows and spreadsheets save it."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

from rigtool.errors import RigtoolError


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise RigtoolError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


@dataclass(frozen=True)
class Table:
    """A text table, with its cells still as text.

    Attributes:
        header: the last line of words above the numbers, in lower case; empty if there is none.
        rows: each with its line's number in the file.
    """

    header: list[str]
    rows: list[tuple[int, list[str]]]


def as_number(cell: str) -> float:
    """NaN if it is not one. A decimal comma is a point."""
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan


def read_table(path: Path) -> Table:
    """Cells are parted by tabs, semicolons, commas or spaces. Blank and # lines are skipped."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).splitlines(), 1)
        if line.strip(" \t;,") and not line.lstrip().startswith("#")
    ]
    sample = [line for _, line in lines[-20:]]
    marks = (mark for mark in "\t;," if 2 * sum(mark in line for line in sample) > len(sample))
    mark = next(marks, None)
    if mark == "," and all(re.fullmatch(r"\s*[-\d,]+ +[-\d,]+\s*", line) for line in sample[1:]):
        mark = None if not any(", " in line for line in sample[1:]) else mark
    header: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    for number, line in lines:
        try:
            cells = (
                [c.strip() for c in next(csv.reader([line], delimiter=mark))]
                if mark
                else line.split()
            )
        except csv.Error as error:
            raise RigtoolError(f"{path}, line {number}: {error}. Save it as CSV.") from None
        while cells and not cells[-1]:
            cells.pop()
        numeric = [not math.isnan(as_number(cell)) for cell in cells]
        if rows or any(numeric[:1]) or 2 * sum(numeric) > len(cells):
            rows.append((number, cells))
        else:
            header = [cell.lower() for cell in cells]
    return Table(header, rows)
