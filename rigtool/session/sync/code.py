"""The photodiode patch's code, and the search for a stretch of it in a list of edges."""

import random
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.float64]

# The code is sought this far on either side of where the software clock puts it.
_SEARCH_RADIUS_S = 0.3
# A match must score this much, and beat every offset over half a refresh away by this margin.
_MIN_SCORE = 0.85
_MIN_SCORE_MARGIN = 0.07
# A stretch that should give fewer edges than this cannot be identified.
_MIN_EXPECTED_EDGES = 8
# A line with this many edges for each one expected is noise.
_MAX_EDGES_PER_EXPECTED = 20
# The final fit keeps this share of the edges: those nearest to the first fit.
_INLIER_SHARE = 0.85


def patch_code(seed: int | None = None) -> Iterator[bool]:
    """Yield whether the patch is bright, for one refresh after another, without end.

    Bright and dark runs alternate, and each lasts one or two refreshes at random. That gives over
    half a bit a refresh by which to tell one stretch from another. What was shown is recorded with
    each flip, so nothing depends on this sequence staying the same.
    """
    generator = random.Random(seed)
    bright = True
    while True:
        for _ in range(generator.randint(1, 2)):
            yield bright
        bright = not bright


@dataclass(frozen=True)
class CodeMatch:
    """Where a stretch of the code was found, and how the monitor and photodiode render it.

    Refresh n of the stretch lit the patch at time_s + n * period_s, on the acquisition clock.

    Attributes:
        pulsed: each bright refresh gives a pulse, as on a CRT; otherwise the level is held.
        rising: light makes the line rise.
    """

    pulsed: bool
    rising: bool
    time_s: float
    period_s: float


def edge_tolerance_s(period_s: float) -> float:
    """Return how far from the start of its refresh an edge may fall."""
    return 0.12 * period_s


def expected_onsets(bright: NDArray, was_bright: NDArray, pulsed: bool) -> NDArray:
    """Return on which refreshes the light should come on, as a (refreshes,) mask.

    A pulsed monitor lights up on every bright refresh; any other, only after a dark one.
    """
    return bright if pulsed else bright & ~was_bright


def find_code(
    refreshes: NDArray,
    bright: NDArray,
    was_bright: NDArray,
    guess_s: float,
    period_s: float,
    edges_s: tuple[Times, Times],
) -> CodeMatch | None:
    """Search edges for a stretch of the code, trying both kinds of monitor and both polarities.

    Args:
        refreshes: (refreshes,), their numbers, counted from the start of the stretch.
        bright: (refreshes,), whether the patch was bright on each.
        was_bright: (refreshes,), whether it was bright on the refresh before.
        guess_s: when refresh 0 was, by the software clock.
        period_s: the nominal time from one refresh to the next.
        edges_s: the sorted times of the falling edges, and those of the rising edges.

    Returns:
        The match, or None if the stretch is not clearly there.
    """
    scores = {}
    for pulsed in (True, False):
        expected = refreshes[expected_onsets(bright, was_bright, pulsed)]
        for rising in (True, False):
            if fit := _fit_onsets(expected, guess_s, period_s, edges_s[rising]):
                start_s, fitted_period_s, score = fit
                scores[CodeMatch(pulsed, rising, start_s, fitted_period_s)] = score
    if not scores:
        return None
    # The two kinds of monitor share most of their edges, so both may match.
    is_pulsed = max(scores, key=lambda match: scores[match]).pulsed
    # Both ends of a CRT's pulse carry the code. The light begins at the earlier.
    of_that_kind = [match for match in scores if match.pulsed == is_pulsed]
    return min(of_that_kind, key=lambda match: match.time_s)


def _fit_onsets(
    expected: NDArray, guess_s: float, period_s: float, edges_s: Times
) -> tuple[float, float, float] | None:
    """Fit edge time = start + refresh * period, without knowing which edge is which refresh's.

    Each pairing of an edge with an expected refresh proposes a start, which is scored by

        score = 2 * matched / (expected + observed)

    where `matched` counts the pairings that propose the same start, within the tolerance, and
    `observed` the edges during the stretch. Missing and spurious edges both lower it from 1.

    Args:
        expected: (expected,), the refreshes that should give an edge.
        edges_s: (edges,), sorted, and all of one polarity.

    Returns:
        The start and the period in seconds, and the score; None if no start is clearly the best.
    """
    if len(expected) < _MIN_EXPECTED_EDGES:
        return None
    tolerance_s = edge_tolerance_s(period_s)
    first_s, last_s = expected[[0, -1]] * period_s
    earliest_s = guess_s - _SEARCH_RADIUS_S
    latest_s = guess_s + _SEARCH_RADIUS_S
    edges_s = edges_s[(edges_s > earliest_s) & (edges_s < guess_s + last_s + _SEARCH_RADIUS_S)]
    if not len(expected) / 2 < len(edges_s) < _MAX_EDGES_PER_EXPECTED * len(expected):
        return None

    proposed_s = np.subtract.outer(edges_s, expected * period_s)  # (edges, expected)
    starts_s = np.sort(proposed_s[(proposed_s > earliest_s) & (proposed_s < latest_s)])
    if not len(starts_s):
        return None
    matched = _count_between(starts_s, starts_s - tolerance_s, starts_s + tolerance_s)
    observed = _count_between(
        edges_s, starts_s + first_s - tolerance_s, starts_s + last_s + tolerance_s
    )
    scores = 2 * matched / (len(expected) + observed)
    best = scores.argmax()
    start_s = starts_s[best]
    runner_up = scores[np.abs(starts_s - start_s) > period_s / 2].max(initial=0)
    if scores[best] < max(_MIN_SCORE, runner_up + _MIN_SCORE_MARGIN):
        return None

    edge_index, expected_index = np.nonzero(np.abs(proposed_s - start_s) < tolerance_s)
    slope_s, intercept_s = _trimmed_line(expected[expected_index], edges_s[edge_index] - start_s)
    return float(start_s + intercept_s), float(slope_s), float(scores[best])


def _count_between(sorted_s: Times, lows_s: Times, highs_s: Times) -> NDArray[np.intp]:
    return np.searchsorted(sorted_s, highs_s) - np.searchsorted(sorted_s, lows_s)


def _trimmed_line(x: NDArray, y: NDArray) -> NDArray:
    """Return the least-squares (slope, intercept), fitted again without the worst points."""
    errors = np.abs(y - np.polyval(np.polyfit(x, y, 1), x))
    inliers = errors <= np.quantile(errors, _INLIER_SHARE)
    return np.polyfit(x[inliers], y[inliers], 1)
