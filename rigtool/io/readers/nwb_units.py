"""Reads units and counts from NWB files."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import check_array
from rigtool.io.readers.location import Location
from rigtool.io.readers.nwb import COUNTS, KNOWN_FROM, POSITION_COLUMNS
from rigtool.io.readers.nwb_electrodes import electrode_positions
from rigtool.io.readers.nwb_file import find_series, open_nwb, pick_named, series_times
from rigtool.io.readers.trains import DigitalLine, SpikeTrains, as_train

# The first of these columns that a units table has, in any letter case, gives its labels.
_LABEL_COLUMNS = ("label", "quality", "group", "kslabel")
# A series with one of these words in its name may hold a digital line's edges.
_LINE_WORDS = ("photodiode", "ttl", "edge", "sync", "digital")


def read_nwb_units(location: Location) -> SpikeTrains:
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
        names = _unit_names(table)
        ends = table["spike_times"].data[:].astype(np.int64)
        unit_times = zip(names, np.split(all_times[:], ends[:-1]), strict=False)
        trains = SpikeTrains("nwb", {name: as_train(name, times) for name, times in unit_times})
        trains.labels = _labels(table, names)
        for series in find_series(file, _may_be_line):
            trains.lines[series.name] = DigitalLine(np.sort(series_times(series)))
        try:
            with explain_read_errors(location.path, "Give them with --positions."):
                trains.positions = electrode_positions(table, file.electrodes, names)
        except RigtoolError as error:  # The spikes are of use without them.
            trains.remarks.append(f"the units' positions are not used. {error}")
        return trains


def read_nwb_known_from(location: Location) -> dict[str, float]:
    """Return, by unit, the time from which its counts are known, if rigtool wrote that."""
    with open_nwb(location) as file:
        table = file.units
        if table is None or KNOWN_FROM not in table.colnames:
            return {}
        return dict(zip(_unit_names(table), map(float, table[KNOWN_FROM].data[:]), strict=True))


def read_nwb_positions(location: Location) -> tuple[list[str], list[NDArray]]:
    """Return the units' names and their `POSITION_COLUMNS`; nothing unless rigtool wrote those."""
    with open_nwb(location) as file:
        table = file.units
        if table is None or not {"unit_name", *POSITION_COLUMNS} <= set(table.colnames):
            return [], []
        return _unit_names(table), [np.asarray(table[name].data[:]) for name in POSITION_COLUMNS]


def read_nwb_counts(location: Location) -> tuple[NDArray, list[str]]:
    """Return a series of counts, and its units' names if rigtool wrote it."""
    with open_nwb(location) as file:
        candidates = find_series(
            file, lambda series: bool(location.name) or "count" in series.name.lower()
        )
        series = pick_named(location, candidates, "series of counts", "counts", COUNTS)
        check_array(location, series.data.shape, 8)
        names = _unit_names(file.units) if series.name == COUNTS and file.units else []
        return series.data[:], names


def has_nwb_counts(location: Location) -> bool:
    """Return whether the file has a series of counts under the name that rigtool gives it."""
    with open_nwb(location) as file:
        return bool(find_series(file, lambda series: series.name == COUNTS))


def _may_be_line(series: Any) -> bool:
    is_named_so = any(word in series.name.lower() for word in _LINE_WORDS)
    return is_named_so and series.timestamps is not None


def _unit_names(table: Any) -> list[str]:
    """Return the first of these that are all different: the table's names, ids or row numbers."""
    given_names = _as_texts(table["unit_name"].data[:]) if "unit_name" in table.colnames else []
    choices = (given_names, _as_texts(table.id[:]), _as_texts(range(len(table))))
    return next(names for names in choices if len(set(names)) == len(table))


def _labels(table: Any, names: list[str]) -> dict[str, str]:
    """Return the label, in lower case, of each unit that has one."""
    by_lower_case = {column.lower(): column for column in table.colnames}
    for column in _LABEL_COLUMNS:
        if column in by_lower_case:
            labels = _as_texts(table[by_lower_case[column]].data[:])
            return {name: label.lower() for name, label in zip(names, labels, strict=True) if label}
    return {}


def _as_texts(values: Any) -> list[str]:
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values
    ]
