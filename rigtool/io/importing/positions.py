"""Giving each imported unit its row of a table of positions."""

from collections.abc import Sequence

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.positions import PositionRow, PositionTable, plain_name
from rigtool.session.positions import UnitPosition

_MAX_NAMES_LISTED = 20


def match_positions(
    table: PositionTable, units: Sequence[str]
) -> tuple[dict[str, UnitPosition], list[str]]:
    """Return the position of each unit that has a row, by the unit's name, and remarks.

    A table is refused if it gives a unit twice, or seems to be of other units.
    """
    rows = _rows_by_unit(table, units)
    positions = {unit: rows[unit].position for unit in units if unit in rows}
    strangers = [row.unit for name, row in rows.items() if name not in positions]
    if not positions:
        raise RigtoolError(
            f"No name in {table.path} is that of a unit. It has {list_names(strangers)}; the "
            f"units are {list_names(units)}. Use those names."
        )
    _refuse_shifted_numbers(table, list(rows), units)
    remarks = [f"positions for {len(positions)} of {len(units)} unit(s)", *table.remarks]
    if strangers:
        remarks.append(f"position(s) left out, since no unit is so named: {list_names(strangers)}")
    if unplaced := [unit for unit in units if unit not in positions]:
        remarks.append(f"unit(s) with no position, and so no neighbours: {list_names(unplaced)}")
    return positions, remarks


def list_names(names: Sequence[str]) -> str:
    """Join names with commas, and count the rest if there are many."""
    text = ", ".join(names[:_MAX_NAMES_LISTED])
    if len(names) > _MAX_NAMES_LISTED:
        text += f" and {len(names) - _MAX_NAMES_LISTED} more"
    return text


def _rows_by_unit(table: PositionTable, units: Sequence[str]) -> dict[str, PositionRow]:
    """Return the rows by their units' names, or by their own plain names if they have no unit."""
    by_plain_name: dict[str, list[str]] = {}
    for unit in units:
        by_plain_name.setdefault(plain_name(unit), []).append(unit)
    rows: dict[str, PositionRow] = {}
    for row in table.rows:
        plain = plain_name(row.unit)
        alike = by_plain_name.get(plain, [plain])
        if row.unit not in alike and len(alike) > 1:
            raise RigtoolError(
                f"{table.path}, line {row.line}: {row.unit} could be any of the units "
                f"{list_names(alike)}. Write its name exactly."
            )
        name = row.unit if row.unit in alike else alike[0]
        if name in rows:
            raise RigtoolError(
                f"{table.path} gives unit {row.unit} twice, on lines {rows[name].line} and "
                f"{row.line}. Keep one line for each unit."
            )
        rows[name] = row
    return rows


def _refuse_shifted_numbers(table: PositionTable, names: list[str], units: Sequence[str]) -> None:
    """Refuse a table that counts from 0 where the units count from 1, or the reverse."""
    if not all(name.isdecimal() for name in (*names, *units)):
        return
    given, wanted = set(map(int, names)), set(map(int, units))
    if any({number + shift for number in given} == wanted for shift in (-1, 1)):
        raise RigtoolError(
            f"{table.path} numbers the units from {min(given)} to {max(given)}, but they are "
            f"{min(wanted)} to {max(wanted)}, so each would get another's position. Renumber it."
        )
