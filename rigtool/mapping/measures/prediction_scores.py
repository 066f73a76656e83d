"""How well a prediction matches a response, and whether it beats another. All are (samples,)."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rigtool.core.arrays import Floats

_BLOCKS = 12
_SEGMENT_S, _FEWEST_SEGMENTS = 0.8, 8


def correlation(predicted: NDArray, observed: NDArray) -> float:
    """Pearson's r; 0 if either is constant."""
    first, second = (np.asarray(x, np.float64) - np.mean(x) for x in (predicted, observed))
    if not (np.ptp(predicted) and np.ptp(observed)):
        return 0.0
    return float(first @ second / np.sqrt((first @ first) * (second @ second)))


def correlation_test(predicted: NDArray, observed: NDArray) -> tuple[float, float, float]:
    """r, its standard error, and the chance of so high an r from a useless prediction."""
    r, error = correlation(predicted, observed), _error(_without_each_block(predicted, observed))
    return r, error, float(special.stdtr(_BLOCKS - 1, -r / error))


def paired_test(first: NDArray, second: NDArray, observed: NDArray) -> tuple[float, float, float]:
    """How much higher the first prediction's r is, its standard error, and a two-sided p."""
    gain = correlation(first, observed) - correlation(second, observed)
    error = _error(_without_each_block(first, observed) - _without_each_block(second, observed))
    return gain, error, float(2 * special.stdtr(_BLOCKS - 1, -abs(gain) / error))


def coherence(predicted: NDArray, observed: NDArray, rate_hz: float) -> NDArray[np.complex128]:
    """Talebi & Baker's equation 8, at each temporal frequency above zero."""
    from scipy import signal  # Slow to load, and no live process needs it.

    length = max(4, min(round(_SEGMENT_S * rate_hz), len(observed) // _FEWEST_SEGMENTS))
    pairs = ((predicted, observed), (predicted, predicted), (observed, observed))
    cross, first, second = (signal.csd(x, y, nperseg=length)[1][1:] for x, y in pairs)
    return cross / np.sqrt(np.maximum(first.real * second.real, 1e-300))


def _without_each_block(predicted: NDArray, observed: NDArray) -> Floats:
    """Neighbouring frames are not independent, so whole stretches are left out at a time."""
    block = np.arange(len(observed)) * _BLOCKS // len(observed)
    return np.array(
        [correlation(predicted[block != b], observed[block != b]) for b in range(_BLOCKS)]
    )


def _error(left_out: Floats) -> float:
    return float(jackknife_error(left_out)) + 1e-12


def jackknife_error(estimates: NDArray) -> Floats:
    """The standard error, from estimates that each leave out one fold, along the first axis."""
    return np.sqrt((len(estimates) - 1) * estimates.var(axis=0))
