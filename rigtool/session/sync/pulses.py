"""Mapping one acquisition stream's clock onto another's, from a pulse train that both record."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import PULSE, Edges

# Two edges are the same pulse if they arrive this close together, and no other does.
_SAME_PULSE_S = 0.12
# The line is fitted to this many of the latest pulses.
_FITTED_PULSES = 20
# A pulse further than this from the line is an outlier.
_MAX_ERROR_S = 0.002
# Until two pulses have given a slope, the clocks' rates may differ by this share.
# A greater difference, as from a wrong sample rate, takes three pulses on one line.
_MAX_DRIFT = 1e-3
# The line is not used further than this from the last pulse.
_MAX_EXTRAPOLATION_S = 10.0


class _Arrival(NamedTuple):
    """A pulse's rising edge: when it reached this computer, and its time on its stream's clock."""

    received_s: float
    time_s: float


class _Pair(NamedTuple):
    """One pulse's time on the photodiode's clock and on the spikes'."""

    photodiode_s: float
    spikes_s: float


class PulseMap:
    """A linear map from the photodiode's clock to the spikes' clock.

        spikes' time = intercept + slope * (photodiode's time - its time at the last pulse)

    It is fitted by least squares to the last 20 pulses. The two streams' edges are paired by when
    they arrive, so pulses must be over a quarter of a second apart.
    """

    def __init__(self) -> None:
        self._on_spikes_clock: deque[_Arrival] = deque(maxlen=2)
        self._on_photodiode_clock: deque[_Arrival] = deque(maxlen=2)
        self._pairs: deque[_Pair] = deque(maxlen=_FITTED_PULSES)
        self._latest_pairs: deque[_Pair] = deque(maxlen=3)  # With the outliers.
        self._slope = 1.0
        self._intercept_s = 0.0
        self._outliers_in_a_row = 0

    @property
    def ready(self) -> bool:
        """Whether enough pulses have been paired to fit the line."""
        return len(self._pairs) >= 2

    def add(self, edges: Edges) -> None:
        """Take either stream's edges of the pulse train, and refit if they complete a pair."""
        if not edges.rising.any():
            return
        arrivals = self._on_spikes_clock if edges.line == PULSE else self._on_photodiode_clock
        for time_s in edges.times_s[edges.rising].tolist():
            arrivals.append(_Arrival(edges.received_s, time_s))

        photodiode, spikes = self._on_photodiode_clock, self._on_spikes_clock
        if not photodiode or not spikes:
            return
        if abs(photodiode[-1].received_s - spikes[-1].received_s) > _SAME_PULSE_S:
            return
        pair = _Pair(photodiode[-1].time_s, spikes[-1].time_s)
        is_new = not self._pairs or pair.photodiode_s != self._pairs[-1].photodiode_s
        if is_new and _last_came_alone(photodiode) and _last_came_alone(spikes):
            self._add_pair(pair)

    def convert(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Convert the photodiode's times to the spikes' clock; NaN where the map is not trusted."""
        if not self.ready:
            return np.full(len(times_s), np.nan)
        since_s = times_s - self._pairs[-1].photodiode_s
        mapped_s = self._intercept_s + self._slope * since_s
        return np.where(np.abs(since_s) < _MAX_EXTRAPOLATION_S, mapped_s, np.nan)

    def _add_pair(self, pair: _Pair) -> None:
        self._latest_pairs.append(pair)
        if self._pairs and self._is_outlier(pair):
            self._outliers_in_a_row += 1
            # One outlier is a stray edge. After two, a clock has jumped.
            if self.ready and self._outliers_in_a_row < 2:
                return
            self._pairs.clear()
            if _are_three_on_a_line(self._latest_pairs):
                self._pairs.extend(list(self._latest_pairs)[:-1])
        self._pairs.append(pair)
        self._outliers_in_a_row = 0
        if self.ready:
            photodiode_s, spikes_s = np.array(self._pairs).T
            since_s = photodiode_s - pair.photodiode_s
            self._slope, self._intercept_s = np.polyfit(since_s, spikes_s, 1)
        else:
            self._slope, self._intercept_s = 1.0, pair.spikes_s

    def _is_outlier(self, pair: _Pair) -> bool:
        since_s = pair.photodiode_s - self._pairs[-1].photodiode_s
        tolerance_s = _MAX_ERROR_S
        if not self.ready:
            tolerance_s += _MAX_DRIFT * abs(since_s)
        return abs(self._intercept_s + self._slope * since_s - pair.spikes_s) > tolerance_s


def _are_three_on_a_line(pairs: deque[_Pair]) -> bool:
    """Return whether there are three pulses, between which both clocks ran at steady rates."""
    if len(pairs) < 3:
        return False
    photodiode_s, spikes_s = np.diff(np.array(pairs), axis=0).T
    if min(*photodiode_s, *spikes_s) <= 0:
        return False
    expected_s = photodiode_s[1] * spikes_s[0] / photodiode_s[0]
    return bool(abs(expected_s - spikes_s[1]) < _MAX_ERROR_S)


def _last_came_alone(arrivals: deque[_Arrival]) -> bool:
    """Return whether the last edge came too long after the one before to be confused with it."""
    return len(arrivals) < 2 or arrivals[1].received_s - arrivals[0].received_s > 2 * _SAME_PULSE_S
