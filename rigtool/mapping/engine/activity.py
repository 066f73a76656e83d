"""Each unit's firing: how much, since when, and whether it has been lost."""

import math

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows

_RECENT_S = 5.0
_LOST_BELOW = 0.04
# Below this rate, or before this many spikes, a long silence is nothing unusual.
_SLOWEST_HZ = 0.5
_FEWEST_SPIKES = 20


class Activity:
    """All the arrays are (units,)."""

    def __init__(self) -> None:
        self.spikes = self.age_s = np.zeros(0)
        self.lost = np.zeros(0, bool)
        self._checked = self._recent_hz = self._usual_hz = np.zeros(0)

    def add_units(self, count: int) -> None:
        for name, array in vars(self).items():
            setattr(self, name, with_more_rows(array, count))

    def add(self, counts: Floats) -> None:
        self.spikes = self.spikes + counts.sum(axis=0)

    def check(self, elapsed_s: float) -> None:
        self.age_s = self.age_s + elapsed_s
        rate_hz, self._checked = (self.spikes - self._checked) / elapsed_s, self.spikes
        share = np.maximum(-math.expm1(-elapsed_s / _RECENT_S), elapsed_s / self.age_s)
        self._recent_hz = self._recent_hz + share * (rate_hz - self._recent_hz)
        self._usual_hz = np.where(self.lost, self._usual_hz, self.spikes / self.age_s)
        was_firing = (self._usual_hz > _SLOWEST_HZ) & (self.spikes >= _FEWEST_SPIKES)
        self.lost = was_firing & (self._recent_hz < _LOST_BELOW * self._usual_hz)
