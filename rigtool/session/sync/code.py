"""The photodiode patch's code, and finding a stretch of it in a list of edges."""

import random
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.float64]

_EARLIEST_S, _LATEST_S = -0.3, 0.3
_LEAST_MATCH = 0.85
_LEAST_LEAD = 0.07


def patch_code(seed: int | None = None) -> Iterator[bool]:
    """Bright and dark runs of one or two refreshes, at random: half a bit of identity a refresh.

    What was shown is recorded with each flip, so nothing depends on this sequence staying the same.
    """
    lengths, bright = random.Random(seed), True
    while True:
        yield from [bright] * lengths.randint(1, 2)
        bright = not bright


@dataclass(frozen=True)
class CodeMatch:
    """How a monitor's light answers the code.

    Attributes:
        pulsed: each bright refresh gives a pulse, as on a CRT; otherwise the level is held.
        rising: light makes the line rise.
        time_s, period_s: refresh 0 of the stretch lit the patch at this time, and so on.
    """

    pulsed: bool
    rising: bool
    time_s: float
    period_s: float


def tolerance_s(period_s: float) -> float:
    """How far from its refresh an edge may fall."""
    return 0.12 * period_s


def find_code(
    refreshes: NDArray,
    bright: NDArray,
    before: NDArray,
    guess_s: float,
    period_s: float,
    edges: tuple[Times, Times],
) -> CodeMatch | None:
    """Search the (falling, rising) edges for a stretch of the code, by every kind of monitor.

    Args:
        refreshes: counted from 0; `bright` is the patch on each, and `before` on the one before.
        guess_s: when refresh 0 was, by software clocks.
    """
    found = []
    for pulsed in (True, False):
        expected = refreshes[bright if pulsed else bright & ~before]
        for rising in (True, False):
            if fit := _best_fit(expected, guess_s, period_s, edges[rising]):
                found.append(CodeMatch(pulsed, rising, *fit))
    # Both ends of a CRT's pulse carry the code. The light begins at the earlier.
    return min(found, key=lambda match: match.time_s, default=None)


def _best_fit(
    expected: NDArray, guess_s: float, period_s: float, times_s: Times
) -> tuple[float, float] | None:
    if len(expected) < 8:
        return None
    slack_s, span_s = tolerance_s(period_s), expected[[0, -1]] * period_s
    times_s = times_s[
        (times_s > guess_s + _EARLIEST_S) & (times_s < guess_s + span_s[1] + _LATEST_S)
    ]
    if not len(expected) / 2 < len(times_s) < 20 * len(expected):
        return None
    offsets = np.subtract.outer(times_s, expected * period_s)
    tried = np.sort(offsets[(offsets > guess_s + _EARLIEST_S) & (offsets < guess_s + _LATEST_S)])
    if not len(tried):
        return None
    matched = np.searchsorted(tried, tried + slack_s) - np.searchsorted(tried, tried - slack_s)
    seen = np.searchsorted(times_s, tried + span_s[1] + slack_s)
    seen -= np.searchsorted(times_s, tried + span_s[0] - slack_s)
    scores = 2 * matched / (len(expected) + seen)
    best = scores.argmax()
    rival = scores[np.abs(tried - tried[best]) > period_s / 2].max(initial=0)
    if scores[best] < max(_LEAST_MATCH, rival + _LEAST_LEAD):
        return None
    edge, which = np.nonzero(np.abs(offsets - tried[best]) < slack_s)
    numbers, after_s = expected[which], times_s[edge] - tried[best]
    line = np.polyfit(numbers, after_s, 1)
    errors = np.abs(after_s - np.polyval(line, numbers))
    kept = errors <= np.quantile(errors, 0.85)
    slope, start_s = np.polyfit(numbers[kept], after_s[kept], 1)
    return float(tried[best] + start_s), float(slope)
