"""One unit's responses to trials, as the viewer, the summary and the report show them."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.events import TUNING
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.groups import HandMapGroup, MapGroup, ResponseGroup
from rigtool.mapping.engine.trial_responses import RepeatedStimulus
from rigtool.mapping.measures.measured_tuning import TUNED_P, MeasuredTuning, TuningCurve
from rigtool.settings.geometry import Geometry
from rigtool.views.snapshot.data import PlottedCurve, TrialsSnapshot
from rigtool.views.snapshot.extent import whole_extent

# From (frames, rows, cols) to the predicted spikes in each frame, (frames,).
_Predict = Callable[[NDArray], Floats]

_MEASURE_FORMATS = {
    "x": "x {:.1f}°",
    "y": "y {:.1f}°",
    "size": "size {:.1f}°",
    "orientation": "orientation {:.0f}°",
    "orientation_bias": "orientation bias {:.2f}",
    "direction": "towards {:.0f}°",
    "direction_bias": "direction bias {:.2f}",
    "spatial_frequency": "{:.2g} c/°",
    "spatial_frequency_bandwidth_octaves": "bandwidth {:.1f} octaves",
    "temporal_frequency": "{:.2g} Hz",
}


def take_trials(engine: Engine, group: ResponseGroup, unit: int) -> TrialsSnapshot | None:
    """Return a unit's responses in one group, or None if the group has no trials to show."""
    if isinstance(group, HandMapGroup):
        return _take_hand_map(group, unit)
    if group.scene.use == TUNING and (measured := group.trial_responses.tuning(unit)):
        conditions, tuning = measured
        return _take_tuning(engine, group, unit, conditions, tuning)
    if isinstance(group, MapGroup) and group.trial_responses.stimuli:
        return _take_repeats(group, unit)
    return None


def partial_trial_words(group: ResponseGroup) -> list[str]:
    """Return what was done with a group's trials that lack frames; nothing if none does."""
    responses, words = group.trial_responses, []
    if responses.partial_count:
        words.append(f"{responses.partial_count} partial trial(s) weighed by the time observed")
    if responses.left_out_count:
        words.append(f"{responses.left_out_count} trial(s) under half observed, so not averaged")
    return words


def _take_hand_map(group: HandMapGroup, unit: int) -> TrialsSnapshot:
    extent = whole_extent(group.grid)
    return TrialsSnapshot(
        block=group.block,
        use=group.scene.use,
        frame_rate_hz=group.rate_hz,
        words=[],
        heat=extent.resample(group.rates_hz(unit)),
        box=extent.box,
    )


def _take_tuning(
    engine: Engine,
    group: ResponseGroup,
    unit: int,
    conditions: list[RepeatedStimulus],
    tuning: MeasuredTuning,
) -> TrialsSnapshot:
    spontaneous_hz = group.trial_responses.spontaneous_hz(unit)
    predictor = _latest_predictor(engine, unit)
    curves = []
    for curve in tuning.curves:
        predicted_hz = np.empty(0)
        if predictor:
            predicted_hz = _predict_curve(*predictor, curve, conditions, spontaneous_hz)
        curves.append(
            PlottedCurve(
                curve.key, curve.x, curve.rate_hz, curve.error_hz, curve.fitted, predicted_hz
            )
        )
    return TrialsSnapshot(
        block=group.block,
        use=group.scene.use,
        frame_rate_hz=group.rate_hz,
        words=_tuning_words(tuning)
        + _spontaneous_words(spontaneous_hz)
        + partial_trial_words(group),
        measures=tuning.measures,
        spontaneous_hz=spontaneous_hz,
        curves=curves,
        raster=conditions[tuning.best].raster(unit),
    )


def _take_repeats(group: MapGroup, unit: int) -> TrialsSnapshot:
    """Return the responses to a map's most repeated stimulus, preferring one for validation."""
    stimulus = max(
        group.trial_responses.stimuli.values(),
        key=lambda repeated: (repeated.trial.role == "validation", len(repeated.counts)),
    )
    spontaneous_hz = group.trial_responses.spontaneous_hz(unit)
    words = [f"{stimulus.trial.role}, {len(stimulus.counts)} repeat(s)"]
    words += _spontaneous_words(spontaneous_hz) + partial_trial_words(group)
    measures = {}
    predicted_hz = None
    if _has_unit(group, unit):
        if explainable := group.explainable_vaf(unit):
            vaf, vaf_se = explainable
            words.insert(0, f"explainable VAF {vaf:.0f} ± {vaf_se:.0f}%")
            measures = {"explainable_vaf": vaf, "explainable_vaf_se": vaf_se}
        if predict := group.predictor(unit):
            predicted_hz = predict(stimulus.frames) * group.rate_hz
    return TrialsSnapshot(
        block=group.block,
        use=group.scene.use,
        frame_rate_hz=group.rate_hz,
        words=words,
        measures=measures,
        spontaneous_hz=spontaneous_hz,
        raster=stimulus.raster(unit),
        predicted_hz=predicted_hz,
    )


def _tuning_words(tuning: MeasuredTuning) -> list[str]:
    words = [
        template.format(tuning.measures[key])
        for key, template in _MEASURE_FORMATS.items()
        if key in tuning.measures
    ]
    if tuning.curves and tuning.p >= TUNED_P:
        words.append("not tuned, so far as can be told")
    if (ratio := tuning.measures.get("f1_f0")) is not None:
        words.append(f"F1/F0 {ratio:.2f}: {'simple' if ratio > 1 else 'complex'}")
    return words


def _spontaneous_words(spontaneous_hz: float) -> list[str]:
    return [] if math.isnan(spontaneous_hz) else [f"spontaneous {spontaneous_hz:.1f} spikes/s"]


def _has_unit(group: MapGroup, unit: int) -> bool:
    """Return False for a unit that first appeared after the map was made."""
    return unit < len(group.mapper.verdicts)


def _latest_predictor(engine: Engine, unit: int) -> tuple[MapGroup, _Predict] | None:
    """Return the latest map that predicts a unit, with its `MapGroup.predictor`."""
    maps = [group for group in engine.groups.values() if isinstance(group, MapGroup)]
    for group in reversed(maps):
        if _has_unit(group, unit) and (predict := group.predictor(unit)):
            return group, predict
    return None


def _predict_curve(
    group: MapGroup,
    predict: _Predict,
    curve: TuningCurve,
    conditions: list[RepeatedStimulus],
    spontaneous_hz: float,
) -> Floats:
    """Return a map's prediction of a tuning curve, as (points,) in spikes/s.

    A grating drives a cell far harder than the map's stimulus did, so only the shape is predicted:

        driven = predicted response - predicted response to grey
        floor = min(spontaneous rate, lowest measured rate)
        rate = max(0, floor + driven * (highest measured rate - floor) / max(driven))
    """
    responses = np.array(
        [_mean_response(group, predict, conditions[index]) for index in curve.conditions]
    )
    grey = np.zeros((1, group.grid.rows, group.grid.cols))
    driven = responses - predict(grey)[0]
    floor_hz = min(np.nan_to_num(spontaneous_hz), curve.rate_hz.min())
    rate_hz = floor_hz + driven * (curve.rate_hz.max() - floor_hz) / max(driven.max(), 1e-12)
    return rate_hz.clip(0)


def _mean_response(group: MapGroup, predict: _Predict, condition: RepeatedStimulus) -> float:
    """Return the mean predicted spikes per frame for a condition, without its onset transient.

    The condition's frames are first resampled to the map's frame rate and grid.
    """
    step = condition.rate_hz / group.rate_hz
    indices = np.arange(0, len(condition.frames), step).astype(int)
    to_map_grid = group.grid.resampler(Geometry.model_validate(condition.scene.geometry).grid)
    response = predict(to_map_grid(condition.frames[indices].astype(np.float32)))
    onset_frames = min(group.mapper.layout.lags, len(response) // 2)
    return float(response[onset_frames:].mean())
