"""The compiled inner loops of the scan."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rigtool.core.arrays import Floats

# A place and time course is skipped if its Bayes factor is sure to be below e to this power.
_NEGLIGIBLE = 3.0
# The prior chance that contrast lowers a unit's rate, and does not raise it.
_SUPPRESSED = 0.04


@njit(cache=True)
def high_pass(values: NDArray, means: NDArray, seen: NDArray, mean_frames: float) -> None:
    """Subtract from (frames, columns) each column's running mean, and update `means` and `seen`.

    A mean is that of all frames so far, until there are `mean_frames`; then it is exponential.
    """
    longest = np.float32(mean_frames)
    for frame in range(len(values)):
        for column in range(len(means)):
            seen[column] = min(seen[column] + np.float32(1), longest)
            means[column] += (values[frame, column] - means[column]) / seen[column]
            values[frame, column] -= means[column]


@njit(cache=True, fastmath=True)
def add_lagged_products(products: Floats, history: NDArray) -> None:
    """Add sums of v[t] v[t - shift] to (shifts + 1, signals), from (shifts + frames, signals)."""
    sums = np.empty(history.shape[1], np.float32)
    for shift in range(len(products)):
        sums[:] = 0
        for frame in range(len(products) - 1, len(history)):
            now, before = history[frame], history[frame - shift]
            for signal in range(len(sums)):
                sums[signal] += now[signal] * before[signal]
        products[shift] += sums


@njit(cache=True, fastmath=True)
def add_gram_by_place(grams: NDArray, features: NDArray, start: int) -> None:
    """Add each place's products of first-order planes to the lower triangle of `grams`.

    Args:
        grams: (planes, planes, places).
        features: (frames, features), in which the level begins at column `start`.
    """
    places = grams.shape[2]
    for frame in range(len(features)):
        for i in range(len(grams)):
            for j in range(i + 1):
                sums = grams[i, j]
                one = features[frame, start + i * places :]
                other = features[frame, start + j * places :]
                for place in range(len(sums)):
                    sums[place] += one[place] * other[place]


@njit(cache=True, fastmath=True)
def standardise(cross: NDArray, start: int, scales: NDArray, whitening: NDArray) -> NDArray:
    """Scale one level's cross-correlations, and decorrelate its first-order planes.

    Args:
        cross: (lags, features), in which the level begins at column `start`.
        scales: (planes, places).
        whitening: (first, first, places), lower triangular.

    Returns:
        (planes, lags, places).
    """
    planes, places = scales.shape
    result = np.zeros((planes, len(cross), places), np.float32)
    for lag in range(len(cross)):
        for plane in range(planes):
            values, scale = cross[lag, start + plane * places :], scales[plane]
            if plane >= len(whitening):
                row = result[plane, lag]
                for place in range(places):
                    row[place] = values[place] * scale[place]
            for later in range(plane, len(whitening)):
                row, weights = result[later, lag], whitening[later, plane]
                for place in range(places):
                    row[place] += weights[place] * scale[place] * values[place]
    return result


@njit(cache=True, fastmath=True)
def bayes_factors(
    z: NDArray,
    first: int,
    dimensions: NDArray,
    gains: Floats,
    second_gain: float,
    first_priors: Floats,
    second_priors: Floats,
    course_priors: Floats,
    place_priors: Floats,
    by_place: Floats,
    by_course: Floats,
    by_first: Floats,
    by_second: Floats,
) -> float:
    """Sum one level's Bayes factors over every hypothesis, under each of several priors.

    A hypothesis is a place, a time course, a first-order kind and a second-order kind. Kind 0 of
    either order is "no response", and the two cannot both be 0. First-order kind k + 1 gives the
    first `dimensions[k]` z-scores means drawn from N(0, gains[k]). Second-order kind k + 1 gives
    that plane's z-score a mean drawn from N(0, second_gain), but nearly always positive.
    With g a gain, the Bayes factor of d scores is

        (1 + g)^(-d / 2) exp(g / (1 + g) sum(z²) / 2)

    times twice the prior chance of z's sign, for the second order. The two orders' factors
    multiply.

    Args:
        z: (planes, courses, places), with the `first` first-order planes first.
        first_priors, second_priors, course_priors, place_priors: (priors, choices).
        by_place, by_course, by_first, by_second: (choices,), which are filled with prior times
            Bayes factor, summed over the priors and over all else, and divided by exp(result).

    Returns:
        The log of the scale of those sums, which keeps them finite.
    """
    planes, courses, places = z.shape
    shrink = second_gain / (1 + second_gain)
    second_cost = 0.5 * math.log(1 + second_gain) - math.log(2 * (1 - _SUPPRESSED))
    suppressed_cost = math.log((1 - _SUPPRESSED) / _SUPPRESSED)
    first_shrinks = (0.5 * gains / (1 + gains)).astype(np.float32)
    first_costs = (0.5 * dimensions * np.log1p(gains)).astype(np.float32)

    # First bound every place's log Bayes factor, in loops that vectorise.
    bounds = np.zeros((courses, places), np.float32)
    squares, largest = np.empty(places, np.float32), np.empty(places, np.float32)
    for course in range(courses):
        squares[:] = 0
        largest[:] = 0
        bound = bounds[course]
        for plane in range(first):
            row = z[plane, course]
            for place in range(places):
                squares[place] += row[place] * row[place]
            for kind in range(len(gains)):
                if dimensions[kind] == plane + 1:
                    slope, cost = first_shrinks[kind], first_costs[kind]
                    for place in range(places):
                        bound[place] = max(bound[place], slope * squares[place] - cost)
        slope, negative_cost = np.float32(0.5 * shrink), np.float32(suppressed_cost)
        for plane in range(first, planes):
            row = z[plane, course]
            for place in range(places):
                score = row[place]
                cost = np.float32(0) if score > 0 else negative_cost
                largest[place] = max(largest[place], slope * score * score - cost)
        for place in range(places):
            bound[place] += max(0.0, largest[place] - second_cost)
    scale = float(bounds.max())

    first_factors, second_factors = np.zeros(len(gains) + 1), np.zeros(planes - first + 1)
    for course in range(courses):
        for place in range(places):
            if bounds[course, place] < max(_NEGLIGIBLE, scale - 16):
                continue
            first_factors[0] = second_factors[0] = 0.0  # These hold logs at first.
            total = 0.0
            for plane in range(first):
                total += z[plane, course, place] ** 2
                for kind in range(len(gains)):
                    if dimensions[kind] == plane + 1:
                        first_factors[kind + 1] = first_shrinks[kind] * total - first_costs[kind]
            for plane in range(first, planes):
                score = z[plane, course, place]
                log_factor = 0.5 * shrink * score * score - second_cost
                if score < 0:
                    log_factor -= suppressed_cost
                second_factors[plane - first + 1] = log_factor
            weight = math.exp(_exponentiate(first_factors) + _exponentiate(second_factors) - scale)
            for prior in range(len(course_priors)):
                common = weight * course_priors[prior, course] * place_priors[prior, place]
                any_first = any_second = 0.0
                for kind in range(len(first_factors)):
                    any_first += first_priors[prior, kind] * first_factors[kind]
                for kind in range(len(second_factors)):
                    any_second += second_priors[prior, kind] * second_factors[kind]
                neither = first_priors[prior, 0] * first_factors[0]
                neither *= second_priors[prior, 0] * second_factors[0]
                joint = common * max(0.0, any_first * any_second - neither)
                by_place[place] += joint
                by_course[course] += joint
                for kind in range(len(first_factors)):
                    by_first[kind] += (
                        joint * first_priors[prior, kind] * first_factors[kind] / any_first
                    )
                for kind in range(len(second_factors)):
                    by_second[kind] += (
                        joint * second_priors[prior, kind] * second_factors[kind] / any_second
                    )
    return scale


@njit(cache=True, fastmath=True)
def _exponentiate(logs: Floats) -> float:
    """Replace logs by exp(logs - their largest), and return that largest."""
    largest = logs.max()
    for index in range(len(logs)):
        logs[index] = math.exp(max(-60.0, logs[index] - largest))
    return largest
