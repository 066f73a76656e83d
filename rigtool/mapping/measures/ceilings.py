"""The noise ceilings of David & Gallant (2005), equations 8 and 9.

Throughout, `trials` is (repeats, samples): the responses to repeats of one stimulus.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rigtool.mapping.measures.prediction_scores import correlation, jackknife_error

# The paper's shares of the training data, to each of which a model is fitted for equation 9.
ESTIMATION_SHARES = (0.05, 0.10, 0.25, 0.60)
# The subsets are made of whole blocks of consecutive samples, out of this many.
_SUBSET_BLOCKS = 20
# Repeats are reliable when their shared variance is this many standard errors above zero.
_MIN_RELIABLE_Z = 4.0
_MAX_JACKKNIFE_BLOCKS = 12
_MIN_JACKKNIFE_REPEATS = 6


def extrapolate_r_squared(amounts: NDArray, r: NDArray) -> float:
    """Return the r² that unlimited training data would give (equation 9).

    It is the plateau of a line fitted by weighted least squares:

        1 / r² = 1 / plateau + slope / amount

    Each point is weighted by the inverse of its error, which is huge where r is small. Points whose
    r is not positive are left out.

    Args:
        amounts: (points,), the amounts of training data, largest last.
        r: (points,), the prediction correlation from each amount.

    Returns:
        The plateau, which is never below the last point's r², since more data does no harm. It is
        infinite if the line's intercept is not positive, and 0 if the last r is not positive.
    """
    r_squared = np.square(r)
    positive = np.asarray(r) > 0
    if not positive[-1]:
        return float(r_squared[-1] * 0)  # An r of NaN stays NaN.
    if positive.sum() < 2:
        return float(r_squared[-1])
    weights = r_squared[positive] ** 1.5 * np.sqrt(amounts[positive])
    _, intercept = np.polyfit(1 / amounts[positive], 1 / r_squared[positive], 1, w=weights)
    return float(max(r_squared[-1], 1 / intercept) if intercept > 0 else math.inf)


def shared_variance(trials: NDArray) -> float:
    """Estimate the variance over time that the mean of unlimited repeats would have.

        (repeats * var(mean of the repeats) - mean(var of each repeat)) / (repeats - 1)

    Noise can make it negative.
    """
    repeats = len(trials)
    return float(repeats * trials.mean(axis=0).var() - trials.var(axis=1).mean()) / (repeats - 1)


def validation_ceiling(predicted: NDArray, trials: NDArray) -> float:
    """Return a (samples,) prediction's r² against the mean of unlimited repeats (equation 8).

        max(0, r)² * var(mean of the repeats) / shared_variance(trials)

    Here r is against the mean of the repeats. The paper fits a line to 1 / r² over random subsets
    of the repeats. Over all subsets that line is known exactly, and gives the formula above, since
    only the response's variance changes with the number of repeats.

    Returns:
        The r², which noise can take past 1; NaN if the repeats share no variance.
    """
    signal_variance = shared_variance(trials)
    if signal_variance <= 0:
        return math.nan
    mean = trials.mean(axis=0)
    return max(0.0, correlation(predicted, mean)) ** 2 * float(mean.var()) / signal_variance


def repeats_are_reliable(trials: NDArray) -> bool:
    """Return whether `shared_variance` is far enough above zero for a score to be divided by it.

    Its error comes from a jackknife over repeats. With few repeats the jackknife is over time,
    which overstates the error if a few moments hold most of the response.
    """
    axis = 1 if len(trials) < _MIN_JACKKNIFE_REPEATS else 0
    length = trials.shape[axis]
    block_count = min(_MAX_JACKKNIFE_BLOCKS, length)
    blocks = np.arange(length) * block_count // length
    estimates = np.array(
        [shared_variance(trials.compress(blocks != block, axis)) for block in range(block_count)]
    )
    return bool(shared_variance(trials) > _MIN_RELIABLE_Z * jackknife_error(estimates))


def estimation_subsets(samples: int, resampling: int) -> list[NDArray[np.intp]]:
    """Split the training samples at random into one subset for each of `ESTIMATION_SHARES`.

    Args:
        samples: how many there are.
        resampling: the seed of the split.

    Returns:
        Each subset's sorted indices. No two subsets share a sample.
    """
    blocks = np.arange(samples) * _SUBSET_BLOCKS // samples
    shuffled_blocks = np.random.default_rng(resampling).permutation(_SUBSET_BLOCKS)[blocks]
    boundaries = np.cumsum(ESTIMATION_SHARES) * _SUBSET_BLOCKS - 0.5
    subsets = np.searchsorted(boundaries, shuffled_blocks)
    return [np.flatnonzero(subsets == index) for index in range(len(ESTIMATION_SHARES))]
