"""Telling the sequencer how the experiment stands."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import TUNING
from rigtool.experiment.advice import MapStatus, SteeringAdvice
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.groups import MapGroup, ResponseGroup
from rigtool.mapping.engine.stop_condition import reason_to_stop
from rigtool.mapping.engine.unit_results import predictive_models, unit_tuning
from rigtool.mapping.estimation.stopping import MappingProgress
from rigtool.mapping.measures.tuning import MEASURES

# A field is located sooner than it is proven: a wrong guess costs time, but gives no wrong map.
_LOCATED_ACCURACY, _LOCATED_EVIDENCE = 0.8, 2.5
_FROM_A_MAP = {
    "x_deg": "x",
    "y_deg": "y",
    "size_deg": "size",
    "orientation_deg": "orientation",
    "direction_deg": "direction",
    "spatial_frequency_cpd": "spatial_frequency",
}
_LONGEST_PERIOD_IN_SIZES = 2.5
_MOST_UNITS_COMPARED = 32


class SteeringAdviser:
    """The *lead* unit steers: the protocol's; or else the clearest, which then stays the lead."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._moment: object = None
        self._kept: dict[tuple[str, int, int], tuple[object, dict[str, float]]] = {}

    def news(self) -> SteeringAdvice | None:
        """None if nothing has changed, or the protocol has no blocks to steer."""
        engine = self._engine
        moment = (
            engine.trials_ended,
            engine.last_trial,
            id(engine.mapper),
            engine.mapper.progress.time_s,
        )
        if moment == self._moment or not engine.header.has_blocks:
            return None
        self._moment = moment
        if (unit := self._lead()) is None:
            return SteeringAdvice(trial=engine.last_trial)
        maps = {
            n: g
            for n, g in engine.groups.items()
            if isinstance(g, MapGroup) and unit < len(g.mapper.verdicts)
        }
        measures: dict[str, float] = {}
        for number in engine.groups:
            measures |= self._once("measures", number, unit, self._measures)
        if "size" in measures or "spatial_frequency" in measures:
            longest = _LONGEST_PERIOD_IN_SIZES * measures.get("size", math.inf)
            measures["period"] = min(longest, 1 / max(measures.get("spatial_frequency", 0), 1e-9))
            measures["spatial_frequency"] = 1 / measures["period"]
        news = tuple(self._map_news(number, group, unit) for number, group in maps.items())
        return SteeringAdvice(
            trial=engine.last_trial, unit=engine.units[unit], measures=measures, maps=news
        )

    def _lead(self) -> int | None:
        engine = self._engine
        if engine.lead_unit:
            return (
                engine.units.index(engine.lead_unit) if engine.lead_unit in engine.units else None
            )
        clarity = np.zeros(len(engine.units))
        for group in engine.groups.values():
            if isinstance(group, MapGroup) and len(spikes := group.mapper.activity.spikes):
                own = _located(group.mapper.progress) + group.mapper.progress.accuracy.max(axis=0)
                clarity[: len(own)] = np.maximum(clarity[: len(own)], own + 1e-9 * spikes)
            elif group.scene.use == TUNING and len(engine.units) > 1:
                for unit in group.trial_responses.most_modulated_units(_MOST_UNITS_COMPARED):
                    if (found := group.trial_responses.tuning(unit)) and found[1].measures:
                        clarity[unit] = max(
                            clarity[unit], 1 - math.log10(found[1].p + 1e-300) / 300
                        )
        return int(clarity.argmax()) if len(clarity) else None

    def _once(
        self,
        name: str,
        number: int,
        unit: int,
        work_out: Callable[[ResponseGroup, int], dict[str, float]],
    ) -> dict[str, float]:
        """A group that has not changed is not worked out again."""
        group, key = self._engine.groups[number], (name, number, unit)
        state = (
            group.trial_responses.trials,
            isinstance(group, MapGroup) and group.mapper.progress.time_s,
        )
        if key not in self._kept or self._kept[key][0] != state:
            self._kept[key] = state, work_out(group, unit)
        return self._kept[key][1]

    def _measures(self, group: ResponseGroup, unit: int) -> dict[str, float]:
        if not isinstance(group, MapGroup):
            found = group.trial_responses.tuning(unit)
            return found[1].measures if found else {}
        located = _located(group.mapper.progress)
        if unit >= len(located) or not located[unit]:
            return {}
        progress, tracks = group.mapper.progress, group.mapper.models
        likely = np.flatnonzero(_likely(progress)[:, unit])
        chosen = predictive_models(group.mapper, unit) + [tracks[n] for n in likely]
        values = dict(
            zip(MEASURES, unit_tuning(group.mapper, unit, group.grid, chosen, 1)[:, 0], strict=True)
        )
        measures = {
            name: float(values[key])
            for key, name in _FROM_A_MAP.items()
            if np.isfinite(values[key])
        }
        if "orientation" in measures:
            measures.setdefault("direction", (measures["orientation"] - 90) % 360)
        return measures

    def _map_news(self, number: int, group: MapGroup, unit: int) -> MapStatus:
        engine, progress = self._engine, group.mapper.progress
        stop = engine.header.stop
        if engine.lead_unit and stop.units == "any":
            stop = stop.model_copy(update={"units": (engine.lead_unit,)})
        verdicts = group.mapper.verdict_names()
        return MapStatus(
            group=number,
            time_s=progress.time_s,
            scenes=tuple(
                (n, frames / group.rate_hz, spikes[unit : unit + 1].sum())
                for n, (frames, spikes) in group.by_scene.items()
            ),
            spikes=float(progress.spikes[unit]),
            accuracy=float(progress.accuracy[:, unit].max()),
            located=bool(_located(progress)[unit]),
            looks_complex=bool(_located(progress)[unit] and not _likely(progress)[0, unit]),
            finished=reason_to_stop(stop, engine.units[: len(verdicts)], verdicts, progress),
            **self._once("vaf", number, unit, _vaf),
        )


def _vaf(group: ResponseGroup, unit: int) -> dict[str, Any]:
    found = group.explainable_vaf(unit) if isinstance(group, MapGroup) else None
    return dict(zip(("vaf", "vaf_se"), found or (), strict=False))


def _likely(progress: MappingProgress) -> NDArray[np.bool_]:
    """(models, units)."""
    hopeful = (progress.accuracy > _LOCATED_ACCURACY) & (progress.evidence > _LOCATED_EVIDENCE)
    hopeful[1:] = False  # The models for complex cells are too often hopeful of noise.
    return hopeful | progress.predicts


def _located(progress: MappingProgress) -> NDArray[np.bool_]:
    return _likely(progress).sum(axis=0) > 0
