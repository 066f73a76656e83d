"""All that an export holds, whatever its format."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.errors import RigtoolError
from rigtool.core.events import Action
from rigtool.mapping.engine.fields import Fields, collect_fields
from rigtool.mapping.engine.groups import MapGroup
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.mapping.engine.whole_session import analyse_session
from rigtool.session.contents import MapFrames, SessionContents
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader


@dataclass(frozen=True)
class ExportedMap:
    """One map. `states` are its units' verdicts, with "complex" and "lost" too."""

    frames: MapFrames
    fields: Fields
    states: list[str]


@dataclass(frozen=True)
class ExportData:
    """Times are on the session's acquisition clock, as `SessionContents` gives them.

    Attributes:
        maps: the main one first.
        spikes: says which spikes these are.
        spike_times_s: None if only counts are known.
        trials: a table's columns.
        edges: the photodiode's times, and which of them rise.
    """

    folder: Path
    header: Header
    units: list[str]
    labels: list[str]
    spikes: str
    spike_times_s: list[Floats] | None
    maps: list[ExportedMap]
    trials: dict[str, NDArray]
    edges: tuple[Floats, NDArray[np.bool_]]
    actions: list[Action]


def collect_export(reader: SessionReader, block: str | None) -> ExportData:
    reader.check_block(block)
    reader.check_size(reader.header.analysis)
    contents = SessionContents(reader)
    if not contents.units or not contents.counted_s:
        raise RigtoolError(
            f"{reader.folder} has no frames with spikes, so there is nothing to export."
        )
    engine, main, maps = analyse_session(reader, block), contents.splitter.main_map(block), []
    for number in sorted(contents.groups, key=lambda number: number != main):
        if isinstance(group := engine.groups[number], MapGroup):
            group.mapper.add_units(len(contents.units))
            fields = collect_fields(group.mapper, contents.units, group.grid)
            maps.append(ExportedMap(contents.take(number), fields, unit_states(group.mapper)))
    trains, labels, sorting = contents.spike_times_s(), reader.labels(), reader.resorted
    times_s = np.concatenate([np.empty(0), *(own for own, _ in contents.edges)])
    rising = np.concatenate([np.empty(0, bool), *(own for _, own in contents.edges)])
    order = np.argsort(times_s, kind="stable")
    return ExportData(
        folder=reader.folder,
        header=reader.header,
        units=contents.units,
        labels=[labels.get(unit, "") for unit in contents.units],
        spikes=f"re-sorted, from {sorting.origin}" if sorting else "as recorded or imported",
        spike_times_s=[trains[unit] for unit in contents.units] if trains else None,
        maps=maps,
        trials=_trials(contents),
        edges=(times_s[order], rising[order]),
        actions=[action for action in reader.actions() if action.text],
    )


def _trials(contents: SessionContents) -> dict[str, NDArray]:
    """An import has none of its own, so each unbroken run of its frames stands as one."""
    sorter, rows = contents.splitter, list[dict[str, Any]]()
    untold = [(0, [start_s, start_s, end_s]) for start_s, end_s in contents.counted_s]
    for number, (start_s, shown_s, end_s) in contents.trial_times_s.items() or untold:
        trial = sorter.trial(number)
        scene = sorter.scene(trial.scene)
        rows.append(
            {
                "start_time": start_s,
                "stop_time": end_s,
                "stimulus_time": shown_s,
                "block": scene.block,
                "stimulus_kind": scene.stimulus.get("kind", "imported"),
                "role": trial.role if trial.frames or not number else "blank",
                "first_image": trial.first,
                "aborted": sorter.is_aborted(number),
                **scene.values,
            }
        )
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}
