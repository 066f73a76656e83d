"""Reading a table of the units' positions on their probes."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.errors import RigtoolError
from rigtool.core.text.numbers import as_numbers
from rigtool.core.text.tables import TextTable, read_table
from rigtool.io.readers.headings import is_heading
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.text_files import column_parts
from rigtool.session.positions import UnitPosition

# Patterns for the headings, which are in lower case. A bare x or y is in micrometres.
_MICROMETRES = r"([ _.-]*[(\[]?(um|µm|μm|microns?)[)\]]?)?"
_NAME = r"[ _.-]?(id|name|number|no\.?|#)?"
_HEADINGS = {
    "unit": rf"(unit|cluster|neuron|cell){_NAME}",
    "x_um": rf"x{_MICROMETRES}",
    "y_um": rf"y{_MICROMETRES}",
    "shank": rf"shank{_NAME}",
    "probe": rf"probe{_NAME}",
}
_REQUIRED = ("unit", "x_um", "y_um")
_FORM = "Its first line must be unit,x_um,y_um, and may go on with shank and probe."
_MAX_POSITION_UM = 2e5
# Recording sites are further apart than this, so a table that spans less is in another unit.
_MIN_SPAN_UM = 5.0


@dataclass(frozen=True)
class PositionRow:
    """One row: its line in the file, the unit's name as it is written, and the position."""

    line: int
    unit: str
    position: UnitPosition


@dataclass(frozen=True)
class PositionTable:
    """A file's rows, and remarks on how it was read."""

    path: Path
    rows: list[PositionRow]
    remarks: list[str]


def read_positions(path: Path) -> PositionTable:
    """Read a table with the columns unit, x_um, y_um and perhaps shank and probe, in any order."""
    table = read_table(path, is_heading=is_heading)
    if not table.lines:
        raise RigtoolError(f"{path} holds no positions. {_FORM} Then give a line for each unit.")
    columns = _find_columns(table)
    parts = column_parts(table)
    note_parts(path, parts)
    for name, column in columns.items():
        note_read(path, parts[column], f"each position's {name}")
    units = _names(table, columns["unit"], "unit")
    x_um, y_um = (_micrometres(table, columns[name], name) for name in ("x_um", "y_um"))
    shanks, probes = (_group_names(table, columns.get(name), name) for name in ("shank", "probe"))
    rows = [
        PositionRow(line, unit, UnitPosition(x_um=x, y_um=y, shank=shank, probe=probe))
        for line, unit, x, y, shank, probe in zip(
            table.lines, units, x_um.tolist(), y_um.tolist(), shanks, probes, strict=True
        )
    ]
    remarks = []
    unused = [name for column, name in enumerate(table.header) if column not in columns.values()]
    if any(unused):
        remarks.append(f"column(s) of {path.name} not used: {', '.join(filter(None, unused))}")
    if 0 < (span_um := max(np.ptp(x_um), np.ptp(y_um))) < _MIN_SPAN_UM:
        remarks.append(f"the positions span only {span_um:.2g} µm: check that they are not in mm")
    return PositionTable(path, rows, remarks)


def plain_name(name: str) -> str:
    """Return a name without what a spreadsheet may change: its case, and 3.0 or 03 for 3."""
    (number,) = as_numbers([name])
    if abs(number) < 1e15 and number.is_integer():
        return str(int(number))
    return name.casefold().replace(",", ".")


def _find_columns(table: TextTable) -> dict[str, int]:
    """Return the index of each of `_HEADINGS` that the table has."""
    if not table.header:
        raise RigtoolError(f"{table.path} has no header. {_FORM}")
    columns = {}
    for name, pattern in _HEADINGS.items():
        found = [column for column, text in enumerate(table.header) if re.fullmatch(pattern, text)]
        if len(found) > 1:
            raise RigtoolError(f"{table.path} has {len(found)} columns for {name}. Keep one.")
        if found:
            columns[name] = found[0]
    if missing := [name for name in _REQUIRED if name not in columns]:
        raise RigtoolError(
            f"{table.path} has no column {' or '.join(missing)}, only "
            f"{', '.join(table.header[:12])}. {_FORM}"
        )
    return columns


def _names(table: TextTable, column: int, what: str) -> list[str]:
    for line, name in zip(table.lines, table.columns[column], strict=True):
        if name.lower() in ("", "nan", "#n/a"):
            raise RigtoolError(f"{table.path}, line {line}: the {what} is missing. Fill it in.")
    return table.columns[column]


def _group_names(table: TextTable, column: int | None, what: str) -> list[str]:
    """Return each row's shank or probe; all empty if the column is absent or wholly blank."""
    if column is None or not any(table.columns[column]):
        return [""] * len(table.lines)
    first_spelling: dict[str, str] = {}
    return [
        first_spelling.setdefault(plain_name(name), name) for name in _names(table, column, what)
    ]


def _micrometres(table: TextTable, column: int, what: str) -> Floats:
    values = table.numbers(column, what)
    furthest = int(np.abs(values).argmax())
    if abs(values[furthest]) > _MAX_POSITION_UM:
        raise RigtoolError(
            f"{table.path}, line {table.lines[furthest]}: the {what} is {values[furthest]:g}, "
            "which is beyond any probe. Give positions in micrometres."
        )
    return values
