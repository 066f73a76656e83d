"""Giving each imported unit its row of a table of positions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.positions import PositionRow, PositionTable, plain_name, read_positions
from rigtool.io.readers.raw import is_probe_file, read_probe
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, list_names
from rigtool.session.positions import UnitPosition
from rigtool.settings.base import with_changes
from rigtool.settings.detection import DetectionSettings


def given_positions(location: Location) -> PositionTable | Path:
    """Check the file that --positions names, and return it as `match_positions` takes it."""
    location.refuse_name("is read whole for its positions")
    path = location.path
    if not is_probe_file(path):
        return read_positions(path)
    read_probe(path)
    note_read(path, "", "the channels' positions")
    return path


def with_probe_file(options: ReadOptions, positions: PositionTable | Path | None) -> ReadOptions:
    """Return the options for raw voltage, whose detector needs any positions of its channels."""
    if not isinstance(positions, Path):
        return options
    detection = with_changes(options.detection or DetectionSettings(), probe_file=str(positions))
    return replace(options, detection=detection)


def check_may_be_channels(trains: SpikeTrains, positions: PositionTable | Path | None) -> None:
    """Refuse a probe's file for a sorter's clusters, whose numbers might pass for channels'."""
    if isinstance(positions, Path) and trains.kind == "kilosort":
        raise RigtoolError(
            f"{positions} gives the positions of channels, but Kilosort's clusters are not "
            "channels. Leave out --positions, or give a table of unit,x_um,y_um."
        )


def match_positions(
    table: PositionTable | Path, units: Sequence[str]
) -> tuple[dict[str, UnitPosition], list[str]]:
    """Return the position of each unit that has a row, by the unit's name, and remarks.

    A table is refused if it gives a unit twice, or seems to be of other units.

    Args:
        table: a table of units, or the path of a probe's file if the units are its channels.
    """
    if isinstance(table, Path):
        table = _table_of_channels(table, units)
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


def position_table(path: Path, positions: Mapping[str, UnitPosition]) -> PositionTable | None:
    """Return positions that came with the spikes as a table, or None if there are none."""
    rows = [PositionRow(line, *row) for line, row in enumerate(positions.items(), 1)]
    return PositionTable(path, rows, []) if rows else None


def _table_of_channels(path: Path, units: Sequence[str]) -> PositionTable:
    """Return the positions of units that are channels, from a .meta or a probeinterface file.

    The units must be named as detected sites are, or be numbered with one for each channel.
    """
    probe = read_probe(path)
    named = [re.fullmatch(r"(?:.*-)?ch(\d{1,5})", unit) for unit in units]
    channels = [int(match[1]) for match in named if match]
    if all(unit.isdecimal() for unit in units):
        numbers = [int(unit) for unit in units]
        if min(numbers) <= 1 and max(numbers) - min(numbers) + 1 == len(numbers) == len(probe):
            channels = [number - min(numbers) for number in numbers]
    if len(set(channels)) != len(units) or max(channels) >= len(probe):
        raise RigtoolError(
            f"{path} gives the positions of {len(probe)} channels, but the units are "
            f"{list_names(units)}. Give one unit for each channel, name them like ch0, or give a "
            "table of unit,x_um,y_um."
        )
    sites = probe.sites(DetectionSettings())
    rows = [
        PositionRow(channel, unit, sites.positions[sites.names[sites.of_channel[channel]]])
        for unit, channel in zip(units, channels, strict=True)
        if probe.used[channel]
    ]
    return PositionTable(path, rows, [])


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
