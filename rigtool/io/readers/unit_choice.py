"""Choosing some of a recording's units, by the NAME in FILE:NAME."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.location import Location
from rigtool.io.readers.trains import SpikeTrains, list_names


def choose_units(
    trains: SpikeTrains, location: Location, groups: Mapping[str, Sequence[str]] | None = None
) -> SpikeTrains:
    """Keep the units that a location names, with commas between them; or all, if it names none.

    Args:
        groups: by unit, the names of what it is part of, such as its electrode. They choose it too.
    """
    if not location.name:
        return trains
    names = {unit: (unit, *(groups or {}).get(unit, ())) for unit in trains.times_s}
    known = {name for own in names.values() for name in own}
    wanted = [name.strip() for name in location.name.split(",")]
    if location.name in known:
        wanted = [location.name]
    if missing := [name for name in wanted if name not in known]:
        raise RigtoolError(
            f"{location.path} has no unit or channel {missing[0]!r}. Leave out :{location.name} to "
            f"read all its units, or name some of: {list_names(list(names)) or 'none'}."
        )
    kept = [unit for unit, own in names.items() if not set(own).isdisjoint(wanted)]
    return replace(
        trains,
        times_s={unit: trains.times_s[unit] for unit in kept},
        labels={unit: trains.labels[unit] for unit in kept if unit in trains.labels},
        positions={unit: trains.positions[unit] for unit in kept if unit in trains.positions},
        remarks=[*trains.remarks, f"{len(kept)} of {len(names)} unit(s) are chosen by name"],
    )
