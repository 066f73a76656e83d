"""Deciding which unit fired each spike, from the columns or arrays beside the spike times."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import MAX_UNITS, check_units
from rigtool.io.readers.columns import (
    LISTS,
    Column,
    chosen_columns,
    count_groups,
    group_rows,
    joined_names,
    units_from_flag,
)
from rigtool.io.readers.headings import (
    COUNTS,
    Kind,
    names_spike_measure,
    names_unit_measure,
    stem_of,
    words_of,
)
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.restarts import list_numbers, overlapping_lists
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, Times, list_names, split_by_unit
from stimuli.pictures import natural_sort_key

_LABELS = {"good", "mua", "noise", "unsorted", "sua", "single", "multi", "bad", ""}
# With fewer spikes than this, a column's values say too little about what it is.
_MIN_SPIKES_TO_JUDGE = 20
# So many columns that are named alike, as w1, w2 and so on, are a waveform or its features.
# Four times as many are needed if the unit might be among them.
_MIN_SERIES_COLUMNS = 4
# A column follows the experiment's course if, in order of time, it changes at most this share as
# often as it would by chance. Units that fire side by side change about as often as by chance.
_MAX_CHANGE_SHARE = 0.2
# A measure of each spike, such as its amplitude, has more different values than this.
_MAX_CLASSES = 8
# A measure that is the same for all of a unit's spikes has each value this often, on average.
_MIN_SPIKES_PER_VALUE = 10
# Counts in a frame have at most this many values, unless some are zero.
_MAX_COUNTS = 50


def trains_by_keys(
    path: Path,
    times: Times,
    heading: str,
    columns: Sequence[Column],
    options: ReadOptions,
    is_table: bool,
) -> SpikeTrains:
    """Split spikes between their units, or refuse them if it is not plain which fired.

    Args:
        times: (spikes,), in the file's unit, which `heading` may name.
        columns: all else that has a value for each spike.
        is_table: they are a text table's columns, and not arrays.
    """
    if options.units_from:
        keys = _chosen_keys(path, times, columns, options.units_from)
    else:
        keys = _plain_keys(path, columns, len(times), is_table or bool(options.columns))
        for key in keys:
            key.check_filled(path)
        _check_not_counts(path, keys, columns, len(times))
        _check_others(path, times, keys, columns, is_table)
        _check_not_joined(path, times, keys, columns)
    check_units(count_groups(keys, len(times)))
    names, unit_index = joined_names(keys, len(times), path)
    by_name = {names[int(unit)]: own for unit, own in split_by_unit(unit_index, times).items()}
    ordered = {name: by_name[name] for name in sorted(by_name, key=natural_sort_key)}
    kind = "table" if is_table else "arrays"
    trains = spikes_in_seconds(kind, ordered or {"1": times}, heading, options)

    for key in keys:
        if key in columns:
            note_read(path, key.part, "each spike's unit")
    if len(keys) > 1:
        trains.remarks.append(f"units are named by {'.'.join(key.name for key in keys)}")
    unused = [column for column in columns if column not in keys]
    if options.labels and (label := _label_column(unused, keys, len(times))):
        rows = np.unique(unit_index, return_index=True)[1]
        labels = np.char.lower(label.names)[label.codes[rows]].tolist()
        trains.labels = dict(zip(names, labels, strict=True))
        note_read(path, label.part, "each unit's label")
    return trains


def _chosen_keys(
    path: Path, times: Times, columns: Sequence[Column], units_from: tuple[str, ...]
) -> list[Column]:
    """Return the keys that --units-from names. Its last name may be `LISTS`."""
    if units_from[-1] != LISTS or any(column.name == LISTS for column in columns):
        return chosen_columns(columns, units_from, path)
    keys = chosen_columns(columns, units_from[:-1], path)
    return [*keys, Column("list", partial(list_numbers, times, group_rows(keys, len(times))), "")]


def _plain_keys(
    path: Path, columns: Sequence[Column], spikes: int, always_channel: bool
) -> list[Column]:
    """Return the columns whose names say that they identify the unit, outermost first.

    The unit's own column is always among them. The others are added if they tell more units apart.

    Args:
        always_channel: so is the channel's.
    """
    named = [column for column in columns if column.kind.is_key]
    named = [key for key in named if key.name.lower() != "id" or not _is_serial(key, spikes)]
    units = [key for key in named if key.kind == Kind.UNIT]
    places = sorted((key for key in named if key.kind != Kind.UNIT), key=lambda key: key.kind)
    for other in units[1:]:
        if not len(other.names) == len(units[0].names) == count_groups([units[0], other], spikes):
            outer = [key.part for key in places if key.kind < Kind.UNIT]
            choices = ([units[0].part], [other.part], [units[0].part, other.part])
            raise RigtoolError(
                f"In {path}, {units[0].name} and {other.name} disagree about which unit fired. "
                f"Give {', or '.join(units_from_flag([*outer, *own]) for own in choices)}."
            )
    channels = [key for key in places if key.kind == Kind.CHANNEL and always_channel]
    keys = channels[:1] + units[:1]
    if count_groups([*keys, *places], spikes) > count_groups(keys, spikes):
        keys = [key for key in places if key in keys or len(key.names) > 1] + units[:1]
    return sorted(keys, key=lambda key: key.kind)


def _is_serial(column: Column, spikes: int) -> bool:
    return column.is_too_varied or len(column.names) == spikes >= _MIN_SPIKES_TO_JUDGE


def _check_others(
    path: Path, times: Times, keys: list[Column], columns: Sequence[Column], is_table: bool
) -> None:
    """Refuse a column that is no key by its name, if to ignore it could mix cells or trials."""
    has_unit = any(key.kind >= Kind.UNIT for key in keys)
    units = count_groups(keys, len(times))
    doubted: dict[Kind, list[Column]] = defaultdict(list)
    for column in _outside_series(columns, _MIN_SERIES_COLUMNS * (1 if has_unit else 4)):
        kind = _kind_in_doubt(column, has_unit)
        if kind is None or count_groups([*keys, column], len(times)) == units:
            continue
        if _may_split_units(kind, column, keys, times):
            doubted[kind].append(column)
    trials = doubted[Kind.TRIAL]
    measures = sorted(doubted[Kind.MEASURE], key=lambda column: -len(column.names))
    suspects = doubted[Kind.UNKNOWN] or measures[:1]
    known = [key.part for key in keys]
    ending = " Or name every column with --columns." if is_table else ""
    if trials:
        with_suspects = units_from_flag([*known, *(column.part for column in suspects)])
        apart = units_from_flag(_with_suspects(keys, [trials[0], *suspects]))
        raise RigtoolError(
            f"In {path}, the spike times start again with each {trials[0].name}. If each showed "
            f"the whole stimulus, sum them with {with_suspects}. If not, add each one's start to "
            f"its times. If each has units of its own, give {apart}.{ending}"
        )
    if suspects:
        names = [column.name or f"column {column.part}" for column in suspects]
        flag = units_from_flag(_with_suspects(keys, suspects))
        raise RigtoolError(
            f"In {path}, {' and '.join(names)} may say which unit fired, with values such as "
            f"{list_names(suspects[0].names[:3].tolist())}. If so, give {flag}. If not, give "
            f"{units_from_flag(known)}.{ending}"
        )


def _outside_series(columns: Sequence[Column], min_columns: int) -> list[Column]:
    """Return the columns that are not among `min_columns` or more named as w1, w2 and so on."""
    stems = Counter(stem_of(column.name) for column in columns)
    return [
        column
        for column in columns
        if (stem := stem_of(column.name)) == column.name or stems[stem] < min_columns
    ]


def _kind_in_doubt(column: Column, has_unit: bool) -> Kind | None:
    """Return what to examine a column as: TRIAL, UNKNOWN or MEASURE; or None to ignore it."""
    if column.kind == Kind.TRIAL:
        return Kind.TRIAL
    if column.kind == Kind.UNKNOWN:
        kind = Kind.UNKNOWN
    elif column.kind == Kind.MEASURE and not has_unit:
        # A lone letter, such as x, is taken for a position only if the unit is known.
        kind = Kind.UNKNOWN if len(column.name) == 1 else Kind.MEASURE
    else:
        return None
    return None if column.is_too_varied else kind


def _may_split_units(kind: Kind, column: Column, keys: list[Column], times: Times) -> bool:
    """Return whether a column's values could tell cells, or repeats of the stimulus, apart."""
    if kind == Kind.TRIAL:
        return not _follows_time(column, times)
    if kind == Kind.MEASURE:
        return _may_be_measure_of_unit(column, times)
    return _may_be_key(column, keys, times)


def _check_not_counts(path: Path, keys: list[Column], columns: Sequence[Column], rows: int) -> None:
    """Refuse rows that stand for several spikes each, or for none, as a column of counts shows."""
    for column in columns:
        if not re.search(COUNTS, column.name.lower()) or _is_serial(column, rows):
            continue
        is_running_count = len(column.names) > _MAX_COUNTS and (column.numbers >= 1).all()
        if not is_running_count and count_groups([*keys, column], rows) > count_groups(keys, rows):
            raise RigtoolError(
                f"In {path}, {column.name} suggests that a row is not one spike. If the rows are "
                "frames, give the file as --counts. To take each row for one spike, give "
                f"{units_from_flag([key.part for key in keys])}."
            )


def _check_not_joined(
    path: Path, times: Times, keys: list[Column], columns: Sequence[Column]
) -> None:
    """Refuse a unit whose times start again, unless its rows are sorted by a part of it."""
    if not (lists := overlapping_lists(times, group_rows(keys, len(times)))):
        return
    for column in filter(_is_within_unit, columns):
        if list_numbers(times, group_rows([*keys, column], len(times))).max() == 1:
            return
    known = [key.part for key in keys]
    raise RigtoolError(
        f"In {path}, {'a unit has' if keys else 'there are'} {lists} lists of times that start "
        f"again. If each is another unit, give {units_from_flag([*known, LISTS])}. If they are "
        f"repeats of the whole stimulus, sum them with {units_from_flag(known)}."
    )


def _may_be_measure_of_unit(column: Column, times: Times) -> bool:
    """Return whether a measure, such as a depth, has a few values that fire side by side."""
    values = len(column.names)
    if _MIN_SPIKES_PER_VALUE * values > len(times) or _follows_time(column, times):
        return False
    is_class = values <= _MAX_CLASSES and not names_spike_measure(column.name)
    return is_class or names_unit_measure(column.name)


def _with_suspects(keys: list[Column], suspects: list[Column]) -> list[str]:
    """Return the names of keys and suspects, with any that is known to be the unit's last."""
    inner = [key for key in keys if key.kind >= Kind.UNIT]
    return [key.part for key in (*(key for key in keys if key not in inner), *suspects, *inner)]


def _may_be_key(column: Column, keys: list[Column], times: Times) -> bool:
    """Return whether a column's values could be those of units, channels or probes."""
    groups = count_groups([*keys, column], len(times))
    if groups > MAX_UNITS or (2 * groups > len(times) >= _MIN_SPIKES_TO_JUDGE):
        return False
    numbers = column.numbers[np.isfinite(column.numbers)]
    if _holds_labels(column) or np.count_nonzero(numbers < 0) > 1:
        return False
    if not any(key.kind >= Kind.UNIT for key in keys):
        return bool(keys) or not _is_measured(numbers, len(times))
    is_whole = np.array_equal(numbers, np.rint(numbers))
    return is_whole and not _is_within_unit(column) and not _follows_time(column, times)


def _is_within_unit(column: Column) -> bool:
    """Return whether a column is of templates or best channels, of which a unit has several."""
    return bool({"template", "templates", "peak", "max", "best"} & set(words_of(column.name)))


def _is_measured(numbers: Times, spikes: int) -> bool:
    """Return whether these different numbers are fractions, of which none recurs."""
    return len(numbers) == spikes and not np.array_equal(numbers, np.rint(numbers))


def _follows_time(column: Column, times: Times) -> bool:
    """Return whether a column's values take turns, as trials do on one clock."""
    changes = np.count_nonzero(np.diff(column.codes[np.argsort(times, kind="stable")]))
    shares = np.bincount(column.codes) / len(times)
    by_chance = len(times) * (1 - (shares**2).sum())
    return bool(changes < len(column.names) or changes < _MAX_CHANGE_SHARE * by_chance)


def _holds_labels(column: Column) -> bool:
    return set(np.char.lower(column.names)) <= _LABELS


def _label_column(columns: list[Column], keys: list[Column], spikes: int) -> Column | None:
    """Return the first column that gives each unit one label, such as "good"."""
    units = count_groups(keys, spikes)
    for column in columns:
        is_named_so = {"label", "kslabel", "quality", "group"} & set(words_of(column.name))
        if is_named_so and count_groups([*keys, column], spikes) == units:
            return column
    return None
