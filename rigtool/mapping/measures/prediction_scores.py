"""How well a prediction matches a response, and whether it beats another prediction.

Predictions and responses are all (samples,), in order of time.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rigtool.core.arrays import Floats

_JACKKNIFE_BLOCKS = 12
# Coherence is averaged over segments this long, or shorter if the response holds too few of them.
_SEGMENT_S = 0.8
_MIN_SEGMENTS = 8


def correlation(predicted: NDArray, observed: NDArray) -> float:
    """Return Pearson's r, or 0 if either series is constant."""
    x = np.asarray(predicted, np.float64) - np.mean(predicted)
    y = np.asarray(observed, np.float64) - np.mean(observed)
    if not (np.ptp(predicted) and np.ptp(observed)):
        return 0.0
    return float(x @ y / np.sqrt((x @ x) * (y @ y)))


def correlation_test(predicted: NDArray, observed: NDArray) -> tuple[float, float, float]:
    """Test whether a prediction correlates with the response, by a t test on a block jackknife.

    Returns:
        Pearson's r; its standard error; and the one-sided p, the chance that a useless prediction
        would give so high an r.
    """
    r = correlation(predicted, observed)
    error = _nonzero_error(_jackknife_correlations(predicted, observed))
    return r, error, float(special.stdtr(_JACKKNIFE_BLOCKS - 1, -r / error))


def paired_test(first: NDArray, second: NDArray, observed: NDArray) -> tuple[float, float, float]:
    """Test whether two predictions differ in r, by a paired t test on a block jackknife.

    Returns:
        The first prediction's r minus the second's; its standard error; and the two-sided p.
    """
    difference = correlation(first, observed) - correlation(second, observed)
    error = _nonzero_error(
        _jackknife_correlations(first, observed) - _jackknife_correlations(second, observed)
    )
    p = float(2 * special.stdtr(_JACKKNIFE_BLOCKS - 1, -abs(difference) / error))
    return difference, error, p


def coherence(predicted: NDArray, observed: NDArray, rate_hz: float) -> NDArray[np.complex128]:
    """Return the complex coherence of prediction and response (Talebi & Baker 2012, equation 8).

        coherence = Sxy / sqrt(Sxx Syy)

    The cross spectrum Sxy and the power spectra Sxx and Syy are estimated by Welch's method.

    Args:
        rate_hz: the samples per second.

    Returns:
        (frequencies,), for each temporal frequency above zero. The magnitude is the amplitude
        coherence, and the angle is the phase coherence.
    """
    from scipy import signal  # Slow to load, and no live process needs it.

    segment_samples = max(4, min(round(_SEGMENT_S * rate_hz), len(observed) // _MIN_SEGMENTS))

    def spectrum(x: NDArray, y: NDArray) -> NDArray:
        _, density = signal.csd(x, y, nperseg=segment_samples)
        return density[1:]

    powers = spectrum(predicted, predicted).real * spectrum(observed, observed).real
    return spectrum(predicted, observed) / np.sqrt(np.maximum(powers, 1e-300))


def jackknife_error(estimates: NDArray) -> Floats:
    """Return the jackknife standard error, sqrt((folds - 1) * var(estimates)).

    Args:
        estimates: (folds, ...), each made with one fold of the data left out.

    Returns:
        (...), the error of each estimated value.
    """
    return np.sqrt((len(estimates) - 1) * estimates.var(axis=0))


def _jackknife_correlations(predicted: NDArray, observed: NDArray) -> Floats:
    """Return r with each block of consecutive samples left out in turn, (blocks,).

    Whole blocks are left out because neighbouring frames are not independent.
    """
    blocks = np.arange(len(observed)) * _JACKKNIFE_BLOCKS // len(observed)
    masks = (blocks != block for block in range(_JACKKNIFE_BLOCKS))
    return np.array([correlation(predicted[kept], observed[kept]) for kept in masks])


def _nonzero_error(estimates: Floats) -> float:
    """Return the jackknife error, raised just enough that it can be divided by."""
    return float(jackknife_error(estimates)) + 1e-12
