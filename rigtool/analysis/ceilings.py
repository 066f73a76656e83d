"""The noise ceilings of David & Gallant (2005), equations 8 and 9."""

import numpy as np
from numpy.typing import NDArray

from rigtool.analysis.prediction_scores import correlation
from rigtool.estimation.base import Floats

ESTIMATION_SHARES = (0.05, 0.10, 0.25, 0.60)
_VALIDATION_SHARES = (0.05, 0.10, 0.85)
_RESAMPLINGS = 20


def plateau(amounts: NDArray, r: NDArray) -> float:
    """The r² that endless data would give, from the line 1 / r² = 1 / plateau + slope / amount.

    Each point counts as much as its error allows: that of 1 / r² is huge where r is small. More
    data does no harm, so the plateau is never below the last point.
    """
    squared, useful = np.square(r), np.asarray(r) > 0
    if useful.sum() < 2 or not useful[-1]:
        return float(squared[-1] * useful[-1])
    weights = squared[useful] ** 1.5 * np.sqrt(amounts[useful])
    inverse = np.polyfit(1 / amounts[useful], 1 / squared[useful], 1, w=weights)[1]
    return float(np.clip(1 / max(inverse, 1.0), squared[-1], 1.0))


def by_repeats(predicted: NDArray, trials: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Numbers of repeats, and the mean r with the response averaged over so many of them."""
    repeats, random = len(trials), np.random.default_rng(0)
    sizes = np.diff(np.rint(np.cumsum([0, *_VALIDATION_SHARES]) * repeats)).astype(int).clip(1)
    amounts, found = np.unique([*sizes, repeats]), []
    for _ in range(_RESAMPLINGS):
        order = np.tile(random.permutation(repeats), len(amounts))
        subsets = np.split(order, np.cumsum(amounts))[:-1]  # The small ones share no repeat.
        found.append([correlation(predicted, trials[rows].mean(axis=0)) for rows in subsets])
    return amounts, np.mean(found, axis=0)


def validation_ceiling(predicted: NDArray, trials: Floats) -> float:
    """Equation 8: r² against the mean of endless repeats. `trials` is (repeats, samples)."""
    return plateau(*by_repeats(predicted, trials))


def estimation_subsets(samples: int, resampling: int) -> list[NDArray[np.intp]]:
    """Sorted indices of one subset for each of ESTIMATION_SHARES. No two share a sample."""
    blocks = np.random.default_rng(resampling).permutation(20)[np.arange(samples) * 20 // samples]
    subset = np.searchsorted(np.cumsum(ESTIMATION_SHARES) * 20 - 0.5, blocks)
    return [np.flatnonzero(subset == index) for index in range(len(ESTIMATION_SHARES))]
