"""Gathers all that an export holds, whatever its format."""

import json
import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.errors import RigtoolError
from rigtool.core.events import Action
from rigtool.core.version import __version__
from rigtool.mapping.engine.fields import Fields, collect_fields
from rigtool.mapping.engine.findings import mostly_nonlinear
from rigtool.mapping.engine.groups import MapGroup
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.mapping.engine.whole_session import analyse_and_read_session
from rigtool.session.contents import MapFrames, SessionContents, TrialTimes
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExportedMap:
    """One map's frames, and the fields that were estimated from them.

    Attributes:
        states: each unit's verdict, which here may also be "complex" or "lost".
        mostly_nonlinear: (units,), whether a converged map is the lesser part of the response.
    """

    frames: MapFrames
    fields: Fields
    states: list[str]
    mostly_nonlinear: NDArray[np.bool_]


@dataclass(frozen=True)
class ExportData:
    """A session, ready to be written. Its times are as `SessionContents` gives them.

    Attributes:
        known_from_s: (units,), the time from which each unit's counts are known; -inf for one
            that was there from the start.
        counted_s: the onset of the session's first frame, and the end of its last.
        spikes: says in words which spikes these are.
        spike_times_s: each unit's; None if only counts are known.
        maps: the main one first.
        trials: a table's columns, by name.
        edges: the photodiode's times, and which of them rise.
        actions: those that have text, such as notes and decisions.
    """

    folder: Path
    header: Header
    units: list[str]
    labels: list[str]
    known_from_s: Floats
    counted_s: tuple[float, float]
    spikes: str
    spike_times_s: list[Floats] | None
    maps: list[ExportedMap]
    trials: dict[str, NDArray]
    edges: tuple[Floats, NDArray[np.bool_]]
    actions: list[Action]

    def mask(self, frames: MapFrames) -> NDArray[np.bool_]:
        """Return (frames, units), True where a map's count is known."""
        return np.greater_equal.outer(frames.onset_s, self.known_from_s)

    def masked_counts(self, frames: MapFrames) -> NDArray[np.float32]:
        """Return a map's counts, (frames, units), with NaN where they are not known."""
        if np.isneginf(self.known_from_s).all():
            return frames.counts
        return np.where(self.mask(frames), frames.counts, np.float32(np.nan))

    def position_columns(self) -> dict[str, NDArray]:
        """Return each part of the units' positions, as (units,); nothing if none has a position.

        A unit with no position has NaN and empty names.
        """
        if not self.header.positions:
            return {}
        positions = [self.header.positions.get(unit) for unit in self.units]
        blanks = {"x_um": math.nan, "y_um": math.nan, "shank": "", "probe": ""}
        return {
            name: np.array([getattr(position, name, blank) for position in positions])
            for name, blank in blanks.items()
        }

    def map_settings(self, frames: MapFrames) -> str:
        """Return, as JSON, the settings that an import needs in order to give a map's field."""
        return json.dumps(
            {
                "rigtool": __version__,  # It must come first: readers know the text by it.
                "geometry": frames.scene.geometry,
                "frame_rate_hz": frames.rate_hz,
                "limit_s": frames.scene.limit_s,
                **self.header.model_dump(include={"analysis", "stop"}),
            }
        )


def collect_export(reader: SessionReader, block: str | None) -> ExportData:
    """Replay a session, and return what is to be exported.

    Args:
        block: the block whose map is the main one; by default the last.
    """
    reader.check_block(block)
    engine, contents = analyse_and_read_session(reader, block)
    units = contents.units
    if not units or not contents.counted_s:
        raise RigtoolError(
            f"{reader.folder} has no frames with spikes, so there is nothing to export."
        )
    main_group = contents.splitter.main_map(block)
    maps = []
    for number in sorted(contents.groups, key=lambda number: number != main_group):
        group = engine.groups[number]
        if isinstance(group, MapGroup):
            group.add_units(units)
            fields = collect_fields(group.mapper, units, group.grid)
            states, nonlinear = unit_states(group.mapper), mostly_nonlinear(group.mapper)
            maps.append(ExportedMap(contents.take(number), fields, states, nonlinear))
    for line in engine.warnings().values():
        logger.warning("Warning: %s", line)
    trains = contents.spike_times_s()
    labels = reader.labels()
    resorted = reader.resorted
    return ExportData(
        folder=reader.folder,
        header=reader.header,
        units=units,
        labels=[labels.get(unit, "") for unit in units],
        known_from_s=contents.known_from_s(),
        counted_s=(contents.counted_s[0][0], contents.counted_s[-1][1]),
        spikes=f"re-sorted, from {resorted.origin}" if resorted else "as recorded or imported",
        spike_times_s=[trains[unit] for unit in units] if trains else None,
        maps=maps,
        trials=_trial_table(contents),
        edges=_sorted_edges(contents),
        actions=[action for action in reader.actions() if action.text],
    )


def _sorted_edges(contents: SessionContents) -> tuple[Floats, NDArray[np.bool_]]:
    times_s = np.concatenate([np.empty(0), *(times_s for times_s, _ in contents.edges)])
    rising = np.concatenate([np.empty(0, bool), *(rising for _, rising in contents.edges)])
    order = np.argsort(times_s, kind="stable")
    return times_s[order], rising[order]


def _trial_table(contents: SessionContents) -> dict[str, NDArray]:
    """Return the table's columns. With no trials, each unbroken run of frames stands as one."""
    timed_trials = list(contents.trial_times.items()) or [
        (0, TrialTimes(start_s, start_s, end_s)) for start_s, end_s in contents.counted_s
    ]
    splitter = contents.splitter
    rows: list[dict[str, Any]] = []
    for number, times in timed_trials:
        trial = splitter.trial(number)
        scene = splitter.scene_of(number)
        share = times.steps_counted / trial.steps if number else 1.0
        rows.append(
            {
                "start_time": times.start_s,
                "stop_time": times.end_s,
                "stimulus_time": times.stimulus_s,
                "block": scene.block,
                "stimulus_kind": scene.stimulus.get("kind", "imported"),
                "role": "blank" if number and not trial.frames else trial.role,
                "first_image": trial.first,
                "aborted": splitter.is_aborted(number),
                "partial": share < 1,
                "observed_share": share,
                **scene.values,
            }
        )
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}
