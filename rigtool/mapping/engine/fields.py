"""Every unit's result as plain arrays: what the Python API returns and --export writes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.unit_results import unit_tuning
from rigtool.mapping.measures.tuning import MEASURES


@dataclass(frozen=True)
class Fields:
    """Receptive fields, in spikes per frame per unit of the feature.

    Attributes:
        unit: (units,) names.
        lag_s: (lags,). Lag k weights the frame shown k frames before the one with the spike.
        feature: (features,) names.
        rf: (units, lags, rows, cols), from all the data, for the first feature.
        rf_by_feature: (units, features, lags, rows, cols).
        accuracy: (units,), the expected cosine between `rf` and the true linear filter.
        verdict: (units,), "converged", "no_rf" or "undecided".
        verdict_s: (units,), seconds of recording at the verdict; NaN if undecided.
        rf_at_verdict: like `rf`, as it stood at the verdict; NaN if undecided.
        model: (models,) names: the one behind `rf`, then those that ran beside it.
        model_r: (units, models), how well each predicted frames before learning from them.
        best_model: (units,), the best of those that predict beyond doubt; "" if none does.
        measure: (measures,) names, such as "size_deg".
        tuning, tuning_se: (units, measures), with standard errors; NaN where there is none.
    """

    unit: NDArray[np.str_]
    lag_s: Floats
    feature: NDArray[np.str_]
    rf: Floats
    rf_by_feature: Floats
    accuracy: Floats
    verdict: NDArray[np.str_]
    verdict_s: Floats
    rf_at_verdict: Floats
    model: NDArray[np.str_]
    model_r: Floats
    best_model: NDArray[np.str_]
    measure: NDArray[np.str_]
    tuning: Floats
    tuning_se: Floats


def collect_fields(mapper: Mapper, units: list[str], grid: Grid) -> Fields:
    rate_hz, progress = mapper.layout.frame_rate_hz, mapper.progress
    filters = np.zeros((len(units), *mapper.layout.shape))
    at_verdict = np.full_like(filters[:, :, 0], np.nan)
    tables = np.zeros((len(units), len(MEASURES), 2))
    for unit, verdict in enumerate(mapper.verdicts):
        filters[unit] = mapper.on_grid(mapper.estimator.patch(unit))
        tables[unit] = unit_tuning(mapper, unit, grid)
        if verdict:
            at_verdict[unit] = mapper.on_grid(verdict.filter)[:, 0]
    names = [grid.named(name) for name in MEASURES]
    models = np.array([track.name for track in mapper.models], dtype=str)
    return Fields(
        unit=np.array(units, dtype=str),
        lag_s=np.arange(mapper.layout.lags) / rate_hz,
        feature=np.array(mapper.features.names, dtype=str),
        rf=filters[:, :, 0],
        rf_by_feature=filters.swapaxes(1, 2),
        accuracy=mapper.estimator.accuracy(),
        verdict=np.array(mapper.verdict_names(), dtype=str),
        verdict_s=np.array([v.frame / rate_hz if v else np.nan for v in mapper.verdicts]),
        rf_at_verdict=at_verdict,
        model=models,
        model_r=progress.r.T,
        best_model=np.where(progress.predicts.any(axis=0), models[progress.best], ""),
        measure=np.array(names, dtype=str),
        tuning=tables[:, :, 0],
        tuning_se=tables[:, :, 1],
    )
