"""Measuring how fast the acquisition clock runs, from when its messages were sent and arrived."""

import math
from typing import NamedTuple

import numpy as np

# The quickest message of each bin is kept. When there are too many, pairs of bins are merged.
_FIRST_BIN_S = 0.1
_MAX_BINS = 32
# A line is fitted once there are this many bins. It is used with one more, over this long.
_MIN_BINS = 4
_MIN_SPAN_S = 1.5
# Two timers that beat can make the delay change steadily by this much, with no scatter to show it.
_STEADY_DELAY_CHANGE_S = 0.025
# The scatter is this quantile of the bins' distances from the line.
_SCATTER_QUANTILE = 0.8
# The scatter's weight in the margin is large, since one bin's delay is much like the next one's.
# With few bins the scatter may be small by chance, so more is added.
_SCATTER_WEIGHT = 12
_FEW_BINS_WEIGHT = 300
# A rate this close to 1 is taken as 1. The offset follows such a drift to within 2.5 ms.
_MIN_RATE_ERROR = 250e-6
# This share of the margin is enough to suspect a rate, and to keep one that is in use.
_SUSPECT_SHARE = 0.25
# A rate is suspected only if it is this far from 1, and only until the bins span this long.
_MIN_SUSPECT_ERROR = 0.004
_MAX_SUSPECT_S = 15.0
# A fit whose margin is this many times the least so far is disturbed, as by a backlog.
_DISTURBED_FACTOR = 3
# A rate that is in doubt is given up if this many of the latest steps from bin to bin speak for 1.
_LATEST_STEPS = 5
# A clock slower than this is standing still.
_MIN_RATE = 1e-4


class Arrival(NamedTuple):
    """When a message arrived, on this computer's clock, and was sent, on the acquisition's."""

    received_s: float
    now_s: float

    def offset_s(self, rate: float) -> float:
        """Return the offset between the clocks that this message gives, at a rate."""
        return self.now_s - rate * self.received_s


class RateFit:
    """The rate of the acquisition clock, which is exactly 1 unless its messages prove otherwise.

    All the time since the first message is cut into bins, and a line is fitted to the quickest
    message of each. Its slope is the median of the slopes between all pairs (Theil-Sen), so that
    a backlog over less than a quarter of that time does not tilt it. The slope becomes the rate if

        |slope - 1| > margin = (25 ms * slope + weight * scatter about the line) / span

    Attributes:
        rate: acquisition seconds in each of this computer's.
        suspect: the rate is still 1, but the first messages point to another.
        quickest: the quickest message of each bin, in order.
        messages: how many have been added.
    """

    def __init__(self) -> None:
        self.rate = 1.0
        self.suspect = False
        self.quickest: list[Arrival] = []
        self.messages = 0
        self._slope = 1.0  # The latest, proved or not.
        self._least_margin = math.inf  # Of the fits that have given `rate`.
        self._bin_s = _FIRST_BIN_S
        self._bin_end_s = math.inf
        self._quickest_in_bin: Arrival | None = None

    def add(self, arrival: Arrival) -> None:
        """Take the next message, and refit if it ends a bin."""
        if not self.messages:
            self._bin_end_s = arrival.received_s + self._bin_s
        self.messages += 1
        self._quickest_in_bin = self._quicker(self._quickest_in_bin or arrival, arrival)
        if arrival.received_s < self._bin_end_s:
            return
        self.quickest.append(self._quickest_in_bin)
        self._quickest_in_bin = None
        if len(self.quickest) >= _MIN_BINS:
            self._refit()
        if len(self.quickest) == _MAX_BINS:
            self.quickest = list(map(self._quicker, self.quickest[::2], self.quickest[1::2]))
            self._bin_s *= 2
        self._bin_end_s = arrival.received_s + self._bin_s

    def _quicker(self, first: Arrival, second: Arrival) -> Arrival:
        return first if first.offset_s(self._slope) > second.offset_s(self._slope) else second

    def _refit(self) -> None:
        slope, margin, span_s = _fit_line(self.quickest)
        self.suspect = False
        if slope < _MIN_RATE:
            return
        self._slope = slope
        error = abs(slope - 1)
        if self.rate != 1:
            is_doubted = error < _SUSPECT_SHARE * margin and self._lately_keeps_pace()
            if is_doubted or error < _MIN_RATE_ERROR / 2:
                self.rate = 1.0
            elif margin < max(_DISTURBED_FACTOR * self._least_margin, abs(slope - self.rate)):
                self.rate, self._least_margin = slope, min(margin, self._least_margin)
        elif (
            error > max(margin, _MIN_RATE_ERROR)
            and span_s >= _MIN_SPAN_S
            and len(self.quickest) > _MIN_BINS
        ):
            self.rate, self._least_margin = slope, margin
        elif span_s < _MAX_SUSPECT_S:
            self.suspect = error > max(_SUSPECT_SHARE * margin, _MIN_SUSPECT_ERROR)

    def _lately_keeps_pace(self) -> bool:
        """Return whether most of the last steps from bin to bin fit a rate of 1 better than `rate`.

        They do once a backlog that passed for a rate is over, but not after a jump.
        """
        received_s, now_s = np.diff(np.array(self.quickest[-_LATEST_STEPS - 1 :]), axis=0).T
        fits_one = np.abs(now_s - received_s) < np.abs(now_s - self.rate * received_s)
        return bool(fits_one.mean() > 0.5)


def _fit_line(arrivals: list[Arrival]) -> tuple[float, float, float]:
    """Return the slope of `now_s` on `received_s`, its margin of error, and the time spanned.

    Silences are left out of that time, since the clock may have jumped in one.
    """
    received_s, now_s = (np.array(arrivals) - arrivals[0]).T
    apart_s = np.subtract.outer(received_s, received_s)
    gaps_s = np.diff(received_s)
    span_s = float(np.minimum(gaps_s, 3 * np.median(gaps_s)).sum())
    if span_s <= 0:
        return 1.0, math.inf, 0.0
    later = apart_s > 0
    slope = float(np.median(np.subtract.outer(now_s, now_s)[later] / apart_s[later]))
    offsets_s = now_s - slope * received_s
    scatter_s = float(np.quantile(np.abs(offsets_s - np.median(offsets_s)), _SCATTER_QUANTILE))
    weight = _SCATTER_WEIGHT + _FEW_BINS_WEIGHT / (len(arrivals) - _MIN_BINS + 1) ** 2
    return slope, (_STEADY_DELAY_CHANGE_S * slope + weight * scatter_s) / span_s, span_s
