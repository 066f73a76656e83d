"""Real V1 cells: models fitted to the first 80% of the frames, and scored on the rest."""

import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import hilbert

import rigtool
from benchmarks.arrays import recording_of
from benchmarks.recordings import V1_BARS_HZ, V1_COMPLEX_HZ, v1_bars, v1_complex
from benchmarks.row import Row

_LAGS = 16
_LAU_SMOOTHING_S = 0.010


def _fit(frames: NDArray, counts: NDArray, rate_hz: float, model: str) -> tuple:
    """The fit, the seconds that a unit took on one core, the prediction and the response."""
    end = round(0.8 * len(frames))
    recording, began_s = recording_of(frames[:end], counts[:end], rate_hz), time.process_time()
    fit = rigtool.fit_session(recording, model, lags=_LAGS, jobs=1)
    took_s = (time.process_time() - began_s) / counts.shape[1]
    return fit, took_s, fit.predict(frames)[end:], counts[end:].astype(float)


def _median_r(predicted: NDArray, observed: NDArray) -> float:
    pairs = zip(predicted.T, observed.T, strict=True)
    return float(np.median([np.corrcoef(p, o)[0, 1] if np.ptp(p) else 0 for p, o in pairs]))


def measure() -> Iterator[Row]:
    frames, counts = v1_bars()
    smoothed = {}
    for model in ("subunit", "stc", "sta", "network"):
        _, took_s, predicted, observed = _fit(frames, counts, V1_BARS_HZ, model)
        r, name = _median_r(predicted, observed), f"V1 bars, `{model}`: median held-out r of 31"
        smooth = gaussian_filter1d(observed, _LAU_SMOOTHING_S * V1_BARS_HZ, axis=0)
        smoothed[model] = _median_r(predicted, smooth)
        yield Row(name, f"{r:.3f}", *(("≥ 0.28", r >= 0.28) if model == "subunit" else ()))
        if model == "subunit":
            yield Row("the same: one core's time a cell", f"{took_s:.1f} s", "≤ 10 s", took_s <= 10)
    yield Row(
        "V1 bars, response smoothed as in Lau: `network` against `sta`",
        "{network:.3f} against {sta:.3f}".format(**smoothed),
        "well above (Lau: 0.31 against 0.17)",
        smoothed["network"] > 1.5 * smoothed["sta"],
    )

    fit, _, predicted, observed = _fit(*v1_complex(), V1_COMPLEX_HZ, "subunit")
    r = _median_r(predicted, observed)
    yield Row("V1 complex cell, `subunit`: held-out r", f"{r:.3f}", "≥ 0.48", r >= 0.48)
    first, second = fit.filters[0, fit.filter_kind[0] == "excitatory"][:2, 0, :, 0]
    shifted = hilbert(first, 4 * first.shape[1], axis=1)[:, : first.shape[1]].imag
    cosine = abs(np.vdot(shifted, second)) / np.linalg.norm(shifted) / np.linalg.norm(second)
    name = "the same: cosine of the second subunit to the first, shifted a quarter cycle"
    yield Row(name, f"{cosine:.2f}", "a quadrature pair", bool(cosine > 0.8))
