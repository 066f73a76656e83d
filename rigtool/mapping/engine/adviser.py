"""The results so far, summarised for the sequencer to steer the experiment by."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import TUNING
from rigtool.experiment.advice import MapStatus, SteeringAdvice, SurveyStatus
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.groups import MapGroup, ResponseGroup
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.population_advice import (
    MAX_COMPLEX_LINEAR_SHARE,
    SCAN_PERIOD_IN_SIZES,
    PopulationAdviser,
)
from rigtool.mapping.engine.stop_condition import reason_to_stop
from rigtool.mapping.engine.survey import survey_status
from rigtool.mapping.engine.unit_results import predictive_models, unit_tuning
from rigtool.mapping.estimation.stopping import MappingProgress
from rigtool.mapping.measures.measured_tuning import TUNED_P
from rigtool.mapping.measures.tuning import MEASURES

# A field counts as located at this accuracy and z-score, before its model is proven to predict. A
# wrong guess costs time, but gives no wrong map.
_LOCATED_ACCURACY = 0.8
_LOCATED_EVIDENCE = 2.5
_MIN_SCAN_EVIDENCE = 2.0  # The scan must then see something too, or the guess is too often wrong.
# The measures of a map that can steer, and the names that steering rules know them by.
_STEERING_NAMES = {
    "x_deg": "x",
    "y_deg": "y",
    "size_deg": "size",
    "orientation_deg": "orientation",
    "direction_deg": "direction",
    "spatial_frequency_cpd": "spatial_frequency",
}
# A single blob prefers a spatial frequency of zero, so the period is capped at so many field sizes.
_MAX_PERIOD_IN_SIZES = 2.5
# To choose the lead unit from tuning curves, only so many of the most modulated units are measured.
_MAX_UNITS_COMPARED = 32

_Summarise = Callable[[ResponseGroup, int], dict[str, Any]]
"""From a group and a unit's index to results by name."""


class SteeringAdviser:
    """Builds `SteeringAdvice` from an engine's results for the *lead* unit, the one that steers.

    The lead unit is the one that the protocol names. Otherwise it is the unit with the clearest
    response, which stays the lead once it has steered. Where the protocol steers by the population,
    a `PopulationAdviser` then widens that advice.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._population = PopulationAdviser(engine, self._combined_measures)
        self._advised_state: object = None
        # By function, group number and unit: the group's state, and the function's result then.
        self._cache: dict[tuple[_Summarise, int, int], tuple[object, dict[str, Any]]] = {}

    def new_advice(self) -> SteeringAdvice | None:
        """Return new advice; None if nothing has changed, or there are no blocks to steer."""
        engine = self._engine
        state = (
            engine.trials_ended,
            engine.last_trial,
            id(engine.mapper),
            engine.mapper.progress.time_s,
        )
        if state == self._advised_state or not engine.header.has_blocks:
            return None
        self._advised_state = state
        unit = self._lead_unit()
        survey = self._survey_status()
        if unit is None:
            return SteeringAdvice(trial=engine.last_trial, survey=survey)
        measures = self._combined_measures(unit)
        maps = tuple(
            self._map_status(number, group, unit)
            for number, group in engine.groups.items()
            if isinstance(group, MapGroup) and unit < len(group.mapper.verdicts)
        )
        advice = SteeringAdvice(
            trial=engine.last_trial,
            unit=engine.units[unit],
            measures=measures,
            maps=maps,
            survey=survey,
        )
        return self._population.widen(advice) if self._population.applies else advice

    def _survey_status(self) -> SurveyStatus | None:
        """Return the status of the map on view, if the block that is adding to it needs that."""
        engine, number = self._engine, self._engine.map.scene.group
        blocks = (engine.header.protocol or {}).get("block", ())
        block = {block["name"]: block for block in blocks}.get(engine.scene.block, {})
        if not (block.get("adapt") or block.get("until") == "surveyed"):
            return None
        selector = engine.stream.selectors.get(number)
        return survey_status(number, engine.mapper, selector.recent if selector else ())

    def _lead_unit(self) -> int | None:
        """Return the lead unit's index, or None if it has not appeared yet."""
        engine = self._engine
        if not engine.lead_unit:
            return self._clearest_unit()
        if engine.lead_unit in engine.units:
            return engine.units.index(engine.lead_unit)
        return None

    def _clearest_unit(self) -> int | None:
        """Return the index of the unit with the highest clarity in any group.

        In a map, clarity is the best model's accuracy, plus 1 if the field is located; the spike
        count breaks ties. In tuning curves, it runs from 1 to 2 as a tuned unit's p falls.
        It is None while nothing tells several units apart, since the first to steer stays the lead.
        """
        engine = self._engine
        clarity = np.zeros(len(engine.units))
        for group in engine.groups.values():
            if isinstance(group, MapGroup) and len(group.mapper.activity.spikes):
                progress, spikes = group.mapper.progress, group.mapper.activity.spikes
                in_map = _located(group.mapper) + progress.accuracy.max(axis=0) + 1e-9 * spikes
                clarity[: len(in_map)] = np.maximum(clarity[: len(in_map)], in_map)
            elif group.scene.use == TUNING and len(engine.units) > 1:
                for unit in group.trial_responses.most_modulated_units(_MAX_UNITS_COMPARED):
                    result = group.trial_responses.tuning(unit)
                    if result is None:
                        continue
                    _, tuning = result
                    if tuning.measures and tuning.p < TUNED_P:  # An untuned one has F1/F0.
                        clarity[unit] = max(clarity[unit], 1 - math.log10(tuning.p + 1e-300) / 300)
        has_maps = any(isinstance(group, MapGroup) for group in engine.groups.values())
        if len(clarity) > 1 and not (clarity.any() or has_maps or self._population.applies):
            return None
        return int(clarity.argmax()) if len(clarity) else None

    def _combined_measures(self, unit: int) -> dict[str, float]:
        """Return a unit's measures from all groups; the latest group to give one takes priority."""
        measures: dict[str, float] = {}
        for number in self._engine.groups:
            measures |= self._cached(_steering_measures, number, unit)
        if "size" in measures or "spatial_frequency" in measures:
            max_period = _MAX_PERIOD_IN_SIZES * measures.get("size", math.inf)
            preferred_period = 1 / max(measures.get("spatial_frequency", 0), 1e-9)
            measures["period"] = min(max_period, preferred_period)
            measures["spatial_frequency"] = 1 / measures["period"]
        return measures

    def _cached(self, summarise: _Summarise, number: int, unit: int) -> dict[str, Any]:
        """Return `summarise(group, unit)`, computed again only if group `number` has changed."""
        group = self._engine.groups[number]
        mapped_s = group.mapper.progress.time_s if isinstance(group, MapGroup) else None
        responses = group.trial_responses
        state = (responses.trial_count, responses.left_out_count, mapped_s)
        key = (summarise, number, unit)
        if key not in self._cache or self._cache[key][0] != state:
            self._cache[key] = state, summarise(group, unit)
        return self._cache[key][1]

    def _map_status(self, number: int, group: MapGroup, unit: int) -> MapStatus:
        engine = self._engine
        progress = group.mapper.progress
        stop = engine.header.stop
        if engine.lead_unit and stop.units == "any":
            stop = stop.model_copy(update={"units": (engine.lead_unit,)})
        verdicts = group.mapper.verdict_names()
        located = bool(_located(group.mapper)[unit])
        # The slice is empty, and sums to zero, if the unit appeared after the scene.
        scenes = tuple(
            (scene, frames / group.rate_hz, spikes[unit : unit + 1].sum())
            for scene, (frames, spikes) in group.totals_by_scene.items()
        )
        return MapStatus(
            group=number,
            time_s=progress.time_s,
            scenes=scenes,
            spikes=float(progress.spikes[unit]),
            accuracy=float(progress.accuracy[:, unit].max()),
            located=located,
            looks_complex=located and not _located_by_model(progress)[0, unit],
            finished=reason_to_stop(stop, engine.units[: len(verdicts)], verdicts, progress, group),
            **self._cached(_explainable_vaf, number, unit),
        )


def _steering_measures(group: ResponseGroup, unit: int) -> dict[str, float]:
    """Return what one group has measured of a unit, under the names that steering rules use."""
    if not isinstance(group, MapGroup):
        result = group.trial_responses.tuning(unit)
        if result is None:
            return {}
        _, tuning = result
        return tuning.measures
    mapper = group.mapper
    located = _located(mapper)
    if unit >= len(located) or not located[unit]:
        return {}
    locating = np.flatnonzero(_located_by_model(mapper.progress)[:, unit])
    models = predictive_models(mapper, unit) + [mapper.models[index] for index in locating]
    table = unit_tuning(mapper, unit, group.grid, models, draw_count=1)  # The errors are not used.
    values = dict(zip(MEASURES, table[:, 0], strict=True))
    measures = {
        name: float(values[key])
        for key, name in _STEERING_NAMES.items()
        if np.isfinite(values[key])
    }
    is_early = not predictive_models(mapper, unit)
    if is_early and _scanned_as_complex(mapper)[unit] and "size" in measures:
        measures["spatial_frequency"] = 1 / (SCAN_PERIOD_IN_SIZES * measures["size"])
    if "orientation" in measures:
        measures.setdefault("direction", (measures["orientation"] - 90) % 360)
    return measures


def _explainable_vaf(group: ResponseGroup, unit: int) -> dict[str, float]:
    """Return the `vaf` and `vaf_se` fields of a `MapStatus`, or nothing if they are not known."""
    result = group.explainable_vaf(unit) if isinstance(group, MapGroup) else None
    if result is None:
        return {}
    vaf, error = result
    return {"vaf": vaf, "vaf_se": error}


def _located_by_model(progress: MappingProgress) -> NDArray[np.bool_]:
    """Return whether each model has located each unit's field, (models, units)."""
    promising = (progress.accuracy > _LOCATED_ACCURACY) & (progress.evidence > _LOCATED_EVIDENCE)
    promising[1:] = False  # Comparison models pass this test too often on noise.
    return promising | progress.predicts


def _scanned_as_complex(mapper: Mapper) -> NDArray[np.bool_]:
    """Return whether the locator has found each unit mostly by its energy, (units,).

    A location counts from the mapper's next check, since only then is there a centre to steer by.
    """
    shares = [location.linear_share if location else 1.0 for location in mapper.locator.locations]
    return mapper.progress.located & (np.array(shares) < MAX_COMPLEX_LINEAR_SHARE)


def _located(mapper: Mapper) -> NDArray[np.bool_]:
    """Return whether each unit's field is known well enough to steer by, (units,).

    A unit with a linear response waits for its filter, which also gives its orientation and period.
    """
    by_model = _located_by_model(mapper.progress)
    by_model[0] &= mapper.progress.predicts[0] | (mapper.locator.evidence > _MIN_SCAN_EVIDENCE)
    if mapper.energy:  # It predicts a simple cell too, and may do so first.
        by_model[mapper.models.index(mapper.energy)] &= mapper.progress.nonlinear
    return (by_model.sum(axis=0) > 0) | _scanned_as_complex(mapper)
