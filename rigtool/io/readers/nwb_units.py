"""Reads units and counts from NWB files."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import check_array
from rigtool.io.readers.columns import Column, chosen_columns, flat_values
from rigtool.io.readers.headings import Kind
from rigtool.io.readers.location import Location
from rigtool.io.readers.nwb import COUNTS, KNOWN_FROM, POSITION_COLUMNS
from rigtool.io.readers.nwb_electrodes import electrode_positions
from rigtool.io.readers.nwb_file import find_series, open_nwb, path_of, pick_named, series_times
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.trains import DigitalLine, ReadOptions, SpikeTrains, as_train
from rigtool.io.readers.unit_names import check_distinct, name_units, with_places

# The first of these columns that a units table has, in any letter case, gives its labels.
_LABEL_COLUMNS = ("label", "quality", "group", "kslabel")
_ELECTRODE_COLUMNS = ("peak_channel_id", "max_electrode", "electrodes")
# A series with one of these words in its name may hold a digital line's edges.
_LINE_WORDS = ("photodiode", "ttl", "edge", "sync", "digital")


def read_nwb_units(location: Location, options: ReadOptions) -> SpikeTrains:
    """Return a units table's spike times, labels and positions, with any digital lines."""
    from pynwb.misc import Units

    with open_nwb(location) as file:
        tables = [
            table
            for table in file.objects.values()
            if isinstance(table, Units) and "spike_times" in table.colnames
        ]
        table = pick_named(location, tables, "table of units with spike times", "spikes", "units")
        all_times = table["spike_times"].target.data
        check_array(location, all_times.shape, 8)
        names, remarks = _name_units(location, table, options.units_from)
        ends = table["spike_times"].data[:].astype(np.int64)
        unit_times = zip(names, np.split(all_times[:], ends[:-1]), strict=False)
        trains = SpikeTrains("nwb", {name: as_train(name, times) for name, times in unit_times})
        trains.labels = _labels(location, table, names)
        trains.remarks += remarks
        for other in tables:
            note_parts(location.path, [f"{path_of(other)}/{name}" for name in other.colnames])
        note_read(location.path, f"{path_of(table)}/spike_times", "spike times, in s")
        for series in find_series(file, _may_be_line):
            trains.lines[series.name] = DigitalLine(np.sort(series_times(series)))
        try:
            with explain_read_errors(location.path, "Give them with --positions."):
                trains.positions = electrode_positions(table, file.electrodes, names)
        except RigtoolError as error:  # The spikes are of use without them.
            trains.remarks.append(f"the units' positions are not used. {error}")
        if trains.positions:
            _note_columns(location, table, _ELECTRODE_COLUMNS, "the units' electrodes")
        return trains


def read_nwb_known_from(location: Location) -> dict[str, float]:
    """Return, by unit, the time from which its counts are known, if rigtool wrote that."""
    with open_nwb(location) as file:
        table = file.units
        if table is None or KNOWN_FROM not in table.colnames:
            return {}
        _note_columns(location, table, (KNOWN_FROM,), "when each unit appeared")
        return dict(
            zip(_unit_names(location, table), map(float, table[KNOWN_FROM].data[:]), strict=True)
        )


def read_nwb_positions(location: Location) -> tuple[list[str], list[NDArray]]:
    """Return the units' names and their `POSITION_COLUMNS`; nothing unless rigtool wrote those."""
    with open_nwb(location) as file:
        table = file.units
        if table is None or not {"unit_name", *POSITION_COLUMNS} <= set(table.colnames):
            return [], []
        _note_columns(location, table, POSITION_COLUMNS, "the units' positions")
        columns = [np.asarray(table[name].data[:]) for name in POSITION_COLUMNS]
        return _unit_names(location, table), columns


def read_nwb_counts(
    location: Location, options: ReadOptions
) -> tuple[NDArray, list[str], list[str]]:
    """Return a series of counts, its units' names if a table has as many units, and remarks."""
    with open_nwb(location) as file:
        candidates = find_series(
            file, lambda series: bool(location.name) or "count" in series.name.lower()
        )
        series = pick_named(location, candidates, "series of counts", "counts", COUNTS)
        check_array(location, series.data.shape, 8)
        note_read(location.path, path_of(series), "spike counts")
        counts = series.data[:]
        if file.units is None or len(file.units) not in (*counts.shape, 1)[:2]:
            chosen_columns([], options.units_from, location)  # This refuses any.
            return counts, [], []
        return counts, *_name_units(location, file.units, options.units_from)


def has_nwb_counts(location: Location) -> bool:
    """Return whether the file has a series of counts under the name that rigtool gives it."""
    with open_nwb(location) as file:
        return bool(find_series(file, lambda series: series.name == COUNTS))


def _note_columns(location: Location, table: Any, names: tuple[str, ...], how: str) -> None:
    for name in names:
        if name in table.colnames:
            note_read(location.path, f"{path_of(table)}/{name}", how)


def _may_be_line(series: Any) -> bool:
    is_named_so = any(word in series.name.lower() for word in _LINE_WORDS)
    return is_named_so and series.timestamps is not None


def _unit_names(location: Location, table: Any) -> list[str]:
    return _name_units(location, table, ())[0]


def _name_units(
    location: Location, table: Any, units_from: tuple[str, ...]
) -> tuple[list[str], list[str]]:
    """Return the units' names, and remarks.

    They are the table's `unit_name`, or else its ids. If those repeat, each is joined to its probe,
    shank and channel.
    """
    if units_from and KNOWN_FROM in table.colnames:
        raise RigtoolError(f"{location.path} is rigtool's own export. Leave out --units-from.")
    columns = _single_columns(table)
    by_name = {column.name: column for column in columns}
    remarks = []
    if "unit_name" in by_name and not units_from:
        given = _as_texts(table["unit_name"].data[:])
        if len(set(given)) == len(table):
            note_read(location.path, by_name["unit_name"].part, "the units' names")
            return given, []
        remarks.append("some units have the same unit_name")
    if not units_from:
        own = [by_name[name] for name in ("unit_name", "id") if name in by_name]
        choices = [with_places(key, columns, len(table)) for key in own if "" not in key.names]
        units_from = tuple(key.part for key in next(filter(None, choices), []))
        if units_from == (by_name["id"].part,) and not remarks:
            others = [key for key in columns[1:] if key.kind in (Kind.UNIT, Kind.SORT_CODE)]
            remarks += [
                f"units are named by id. To use {key.name}, give --units-from {key.name}"
                for key in others[:1]
            ]
        elif units_from == (by_name["id"].part,):
            remarks.append("units are named by id")
    names, more = name_units(location.path, columns, len(table), units_from)
    check_distinct(names, location.path)
    return names, remarks + more


def _single_columns(table: Any) -> list[Column]:
    """Return the ids, and each column that has one value for each unit."""

    def load(data: Any) -> NDArray:
        values = [getattr(value, "name", value) for value in data[:]]  # A group is an object.
        return flat_values(np.array(values))

    vectors = {"id": table.id} | {name: table[name] for name in table.colnames}
    return [
        Column(name, partial(load, vector.data), f"{path_of(table)}/{name}")
        for name, vector in vectors.items()
        if not hasattr(vector, "target") and len(getattr(vector.data, "shape", [0])) == 1
    ]


def _labels(location: Location, table: Any, names: list[str]) -> dict[str, str]:
    """Return the label, in lower case, of each unit that has one."""
    by_lower_case = {column.lower(): column for column in table.colnames}
    for column in _LABEL_COLUMNS:
        if column in by_lower_case:
            note_read(location.path, f"{path_of(table)}/{by_lower_case[column]}", "labels")
            labels = _as_texts(table[by_lower_case[column]].data[:])
            return {name: label.lower() for name, label in zip(names, labels, strict=True) if label}
    return {}


def _as_texts(values: Any) -> list[str]:
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values
    ]
