"""Each unit's firing: how much, since when, and whether it has been lost."""

import math

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows

# A unit is lost when its recent rate, smoothed with this time constant, falls below this share of
# its usual rate.
_RECENT_S = 5.0
_LOST_BELOW_SHARE = 0.04
# Below this rate, or before this many spikes, a long silence is nothing unusual.
_MIN_RATE_HZ = 0.5
_MIN_SPIKES = 20


class Activity:
    """Each unit's spike count, and whether it has all but stopped firing.

    Attributes:
        spikes: (units,), the total count.
        age_s: (units,), the recording since the unit appeared, as of the last check.
        lost: (units,), whether its rate had fallen far below its usual rate at the last check.
    """

    def __init__(self) -> None:
        # `add_units` extends every attribute, so each must be a (units,) array. They are replaced
        # and never changed in place, because a `MappingProgress` keeps the earlier ones.
        self.spikes = np.zeros(0)
        self.age_s = np.zeros(0)
        self.lost = np.zeros(0, bool)
        self._spikes_at_check = np.zeros(0)
        self._recent_hz = np.zeros(0)
        self._usual_hz = np.zeros(0)

    def add_units(self, count: int) -> None:
        """Append `count` units that have no spikes yet."""
        for name, array in vars(self).items():
            setattr(self, name, with_more_rows(array, count))

    def add(self, counts: Floats) -> None:
        """Add (frames, units) counts to the totals."""
        self.spikes = self.spikes + counts.sum(axis=0)

    def check(self, elapsed_s: float) -> None:
        """Update the rates and `lost`, given the recording time since the last check."""
        self.age_s = self.age_s + elapsed_s
        rate_hz = (self.spikes - self._spikes_at_check) / elapsed_s
        self._spikes_at_check = self.spikes
        # The recent rate is an exponential mean, or a plain mean while the unit is new.
        share = np.maximum(-math.expm1(-elapsed_s / _RECENT_S), elapsed_s / self.age_s)
        self._recent_hz = self._recent_hz + share * (rate_hz - self._recent_hz)
        # A lost unit keeps its usual rate, which its silence would otherwise drag down.
        self._usual_hz = np.where(self.lost, self._usual_hz, self.spikes / self.age_s)
        was_firing = (self._usual_hz > _MIN_RATE_HZ) & (self.spikes >= _MIN_SPIKES)
        self.lost = was_firing & (self._recent_hz < _LOST_BELOW_SHARE * self._usual_hz)
