"""Every unit's result as plain arrays: what the Python API returns and --export writes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.engine.mapper import Mapper
from rigtool.engine.snapshot import with_lags
from rigtool.estimation.base import Floats
from rigtool.estimation.stopping import UNDECIDED
from rigtool.results.files import replacing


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


def collect_fields(mapper: Mapper, units: list[str]) -> Fields:
    rate_hz, filters = mapper.layout.frame_rate_hz, mapper.estimator.filters()
    at_verdict = np.full_like(filters[:, :, 0], np.nan)
    for unit, verdict in enumerate(mapper.verdicts):
        if verdict:
            at_verdict[unit] = verdict.filter[:, 0]
    return Fields(
        unit=np.array(units, dtype=str),
        lag_s=np.arange(mapper.layout.lags) / rate_hz,
        feature=np.array(mapper.features.names, dtype=str),
        rf=filters[:, :, 0],
        rf_by_feature=filters.swapaxes(1, 2),
        accuracy=mapper.estimator.accuracy(),
        verdict=np.array([v.name if v else UNDECIDED for v in mapper.verdicts], dtype=str),
        verdict_s=np.array([v.frame / rate_hz if v else np.nan for v in mapper.verdicts]),
        rf_at_verdict=at_verdict,
    )


def export_fields(path: Path, fields: Fields, truth: Floats | None) -> None:
    arrays = vars(fields).copy()
    if truth is not None:
        arrays["true_rf"] = with_lags(truth, len(fields.lag_s))
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)
