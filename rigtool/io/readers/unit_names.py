"""Naming the units of a cell array, a matrix of counts or an NWB table as the file names them."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.columns import (
    Column,
    chosen_columns,
    count_groups,
    joined_names,
    units_from_flag,
)
from rigtool.io.readers.headings import Kind, words_of
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.trains import list_names

_NAMING_WORDS = {"name", "id", "label", "unit", "cluster", "cell", "neuron"}
_DESCRIBING_WORDS = {
    "type",
    "class",
    "area",
    "region",
    "layer",
    "n",
    "num",
    "per",
    "is",
    "color",
    "colour",
}


def name_units(
    path: Path, columns: Sequence[Column], units: int, units_from: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Return each unit's name, and remarks. If the file has no names, they count from 1.

    Args:
        columns: all that has a value for each unit.
        units_from: the flag's names. Only if it is given may two units get the same name.
    """
    if units_from:
        keys = chosen_columns(columns, units_from, path)
    else:
        keys = _find_keys(path, columns, units)
    if not keys:
        return numbered_names(units), []
    names = names_by(keys, units, path)
    if _repeated(names) and not units_from:
        return distinct_names(names)
    for key in keys:
        note_read(path, key.part, "the units' names")
    is_plain = len(keys) == 1 and keys[0].kind == Kind.UNIT
    remarks = [] if is_plain else [f"units are named by {'.'.join(key.name for key in keys)}"]
    return names, remarks


def names_by(keys: Sequence[Column], units: int, path: Path) -> list[str]:
    """Return each unit's keys, joined."""
    names, groups = joined_names(keys, units, path)
    return [names[group] for group in groups]


def with_places(key: Column, columns: Sequence[Column], units: int) -> list[Column]:
    """Return a key with any probe, shank and channel that it needs to tell all the units apart.

    Returns no keys if even those do not.
    """
    if len(key.names) == units:
        return [key]
    places = [column for column in columns if column.kind < Kind.UNIT and column is not key]
    places = [column for column in places if len(column.names) > 1]
    keys = [*sorted(places, key=lambda column: column.kind), key]
    return keys if count_groups(keys, units) == units else []


def check_distinct(names: Sequence[str], path: Path) -> None:
    """Refuse names of which any is given twice."""
    if twice := _repeated(names):
        raise RigtoolError(
            f"{path} has more than one unit named {list_names(twice)}. Rename them, or number all "
            f"the units from 1 with {units_from_flag([])}."
        )


def distinct_names(names: list[str]) -> tuple[list[str], list[str]]:
    """Return the names and no remark; or, if some units share a name, numbers and a remark."""
    if twice := _repeated(names):
        remark = f"the units are numbered from 1, since more than one is named {list_names(twice)}"
        return numbered_names(len(names)), [remark]
    return names, []


def numbered_names(units: int) -> list[str]:
    """Return the names of units that a file does not name: "1", "2" and so on."""
    return [str(unit + 1) for unit in range(units)]


def _repeated(names: Sequence[str]) -> list[str]:
    return sorted(name for name, count in Counter(names).items() if count > 1)


def _find_keys(path: Path, columns: Sequence[Column], units: int) -> list[Column]:
    if units == 1:  # Any single value in the file would pass for its name, so be strict.
        return [
            key for key in columns if key.kind == Kind.UNIT and key.names[0] not in ("", "nan")
        ][:1]
    usable = [column for column in columns if column.kind.is_key or column.kind == Kind.UNKNOWN]
    usable = [column for column in usable if any(column.names)]
    usable.sort(key=lambda column: not np.isnan(column.numbers).any())  # Names before numbers.
    own = [column for column in usable if column.kind in (Kind.UNIT, Kind.SORT_CODE)]
    own.sort(key=lambda column: len(column.names) < units)
    unknown = [column for column in usable if column.kind == Kind.UNKNOWN and _may_name(column)]
    called = [column for column in unknown if _NAMING_WORDS & _singular_words(column)]
    for key in own + called:
        if keys := with_places(key, usable, units):
            return keys
    if own:
        for other in unknown:
            if count_groups([other, own[0]], units) == units:
                raise RigtoolError(
                    f"In {path}, {own[0].name} has the same value for several units, and "
                    f"{other.name} tells them apart. Give "
                    f"{units_from_flag([other.part, own[0].part])}."
                )
        return own[:1]
    distinct = [column for column in unknown if len(column.names) == units]
    if len(distinct) == 1 and np.isnan(distinct[0].numbers).all():
        return distinct
    places = sorted((column for column in usable if column.kind.is_key), key=lambda key: key.kind)
    if distinct:
        raise RigtoolError(
            f"In {path}, {distinct[0].name} may name the {units} units, with values such as "
            f"{list_names(distinct[0].names[:3].tolist())}. If so, give "
            f"{units_from_flag([distinct[0].part])}. If not, give {units_from_flag([])}."
        )
    return with_places(places[-1], usable, units) if places else []


def _singular_words(column: Column) -> set[str]:
    words = words_of(column.name)
    return {*words, *(word.removesuffix("s") for word in words)}


def _may_name(column: Column) -> bool:
    """Return whether a column holds text or whole numbers that do not just describe the units."""
    if _DESCRIBING_WORDS & _singular_words(column):
        return False
    if set(np.char.lower(column.names)) <= {"good", "mua", "noise", "unsorted", "true", "false"}:
        return False
    numbers = column.numbers[np.isfinite(column.numbers)]
    is_filled = not np.isin(column.names, ("", "nan", "inf", "-inf")).any()
    return is_filled and bool(((numbers == np.rint(numbers)) & (numbers >= 0)).all())
