"""The noise ceilings of David & Gallant (2005), equations 8 and 9."""

import math

import numpy as np
from numpy.typing import NDArray

from rigtool.mapping.measures.prediction_scores import correlation, jackknife_error

ESTIMATION_SHARES = (0.05, 0.10, 0.25, 0.60)
_BLOCKS, _SURE_ERRORS = 12, 4.0
_FEWEST_FOR_A_JACKKNIFE = 6


def extrapolate_r_squared(amounts: NDArray, r: NDArray) -> float:
    """The r² that endless data would give, from the line 1 / r² = 1 / plateau + slope / amount.

    Each point counts as much as its error allows: that of 1 / r² is huge where r is small. More
    data does no harm, so the plateau is never below the last point.
    """
    squared, useful = np.square(r), np.asarray(r) > 0
    if useful.sum() < 2 or not useful[-1]:
        return float(squared[-1] * useful[-1])
    weights = squared[useful] ** 1.5 * np.sqrt(amounts[useful])
    inverse = np.polyfit(1 / amounts[useful], 1 / squared[useful], 1, w=weights)[1]
    return float(max(squared[-1], 1 / inverse) if inverse > 0 else math.inf)


def shared_variance(trials: NDArray) -> float:
    """The variance that the mean of endless repeats would have. `trials` is (repeats, samples)."""
    repeats = len(trials)
    return float(repeats * trials.mean(axis=0).var() - trials.var(axis=1).mean()) / (repeats - 1)


def validation_ceiling(predicted: NDArray, trials: NDArray) -> float:
    """Equation 8: r² against the mean of endless repeats; NaN if they share nothing.

    The paper fits 1 / r² to random subsets of the repeats. Over all subsets that line is known
    exactly, since only the response's variance changes with their number. Noise can take it past 1.
    """
    if (shared := shared_variance(trials)) <= 0:
        return math.nan
    mean = trials.mean(axis=0)
    return max(0.0, correlation(predicted, mean)) ** 2 * float(mean.var()) / shared


def repeats_are_reliable(trials: NDArray) -> bool:
    """Whether the repeats share enough for a score to be divided by it.

    The error is by a jackknife over repeats. With few of those it is over time, which overstates it
    if a few moments hold most of the response.
    """
    axis = int(len(trials) < _FEWEST_FOR_A_JACKKNIFE)
    count = min(_BLOCKS, length := trials.shape[axis])
    block = np.arange(length) * count // length
    left_out = np.array([shared_variance(trials.compress(block != b, axis)) for b in range(count)])
    return bool(shared_variance(trials) > _SURE_ERRORS * jackknife_error(left_out))


def estimation_subsets(samples: int, resampling: int) -> list[NDArray[np.intp]]:
    """Sorted indices of one subset for each of ESTIMATION_SHARES. No two share a sample."""
    blocks = np.random.default_rng(resampling).permutation(20)[np.arange(samples) * 20 // samples]
    subset = np.searchsorted(np.cumsum(ESTIMATION_SHARES) * 20 - 0.5, blocks)
    return [np.flatnonzero(subset == index) for index in range(len(ESTIMATION_SHARES))]
