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

_WORDS = {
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
    """None if the group has no trials to show."""
    about = (group.block, group.scene.use, group.rate_hz)
    if isinstance(group, HandMapGroup):
        grid = group.grid
        size = np.array([grid.cols, grid.rows]) * grid.check
        return TrialsSnapshot(
            *about, [], heat=group.rates_hz(unit), box=[*(grid.centre - size / 2), *size]
        )
    resting_hz = group.trial_responses.spontaneous_hz(unit)
    resting = [] if math.isnan(resting_hz) else [f"spontaneous {resting_hz:.1f} spikes/s"]
    if group.scene.use == TUNING and (found := group.trial_responses.tuning(unit)):
        shown, tuning = found
        curves = _with_predictions(engine, unit, shown, tuning.curves, resting_hz)
        words = [*_tuning_words(tuning), *resting]
        return TrialsSnapshot(
            *about, words, tuning.measures, resting_hz, curves, shown[tuning.best].raster(unit)
        )
    if isinstance(group, MapGroup) and group.trial_responses.repeated:
        most = max(
            group.trial_responses.repeated.values(),
            key=lambda own: (own.trial.role == "validation", len(own.counts)),
        )
        words, measures = [f"{most.trial.role}, {len(most.counts)} repeat(s)", *resting], {}
        known = unit < len(group.mapper.verdicts)
        if known and (vaf := group.explainable_vaf(unit)):
            words.insert(0, "explainable VAF {:.0f} ± {:.0f}%".format(*vaf))
            measures = {"explainable_vaf": vaf[0], "explainable_vaf_se": vaf[1]}
        predict = group.predictor(unit) if known else None
        predicted_hz = predict(most.frames) * group.rate_hz if predict else None
        return TrialsSnapshot(
            *about, words, measures, resting_hz, [], most.raster(unit), predicted_hz
        )
    return None


def _tuning_words(tuning: MeasuredTuning) -> list[str]:
    words = [
        form.format(tuning.measures[key]) for key, form in _WORDS.items() if key in tuning.measures
    ]
    if tuning.curves and tuning.p >= TUNED_P:
        words.append("not tuned, so far as can be told")
    if (ratio := tuning.measures.get("f1_f0")) is not None:
        words.append(f"F1/F0 {ratio:.2f}: {'simple' if ratio > 1 else 'complex'}")
    return words


def _with_predictions(
    engine: Engine,
    unit: int,
    shown: list[RepeatedStimulus],
    curves: list[TuningCurve],
    resting_hz: float,
) -> list[PlottedCurve]:
    """From the latest map that predicts the unit. A grating drives a cell far harder than its
    map's stimulus did, so only the shape is predicted."""
    maps = [
        g
        for g in engine.groups.values()
        if isinstance(g, MapGroup) and unit < len(g.mapper.verdicts)
    ]
    model, predict = next(((m, p) for m in maps[::-1] if (p := m.predictor(unit))), (None, None))
    plotted = []
    for curve in curves:
        predicted = np.empty(0)
        if model and predict:
            predicted = np.array(
                [_mean_response(model, predict, shown[n]) for n in curve.conditions]
            )
            floor = min(np.nan_to_num(resting_hz), curve.rate_hz.min())
            driven = predicted - predict(np.zeros((1, model.grid.rows, model.grid.cols)))[0]
            predicted = (
                floor + driven * (curve.rate_hz.max() - floor) / max(driven.max(), 1e-12)
            ).clip(0)
        plotted.append(
            PlottedCurve(curve.key, curve.x, curve.rate_hz, curve.error_hz, curve.fitted, predicted)
        )
    return plotted


def _mean_response(
    model: MapGroup, predict: Callable[[NDArray], Floats], own: RepeatedStimulus
) -> float:
    at = (np.arange(0, len(own.frames), own.rate_hz / model.rate_hz)).astype(int)
    frames = own.frames[at].astype(np.float32)
    response = predict(
        model.grid.resampler(Geometry.model_validate(own.scene.geometry).grid)(frames)
    )
    return float(response[min(model.mapper.layout.lags, len(response) // 2) :].mean())
