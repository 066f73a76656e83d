"""What stands in for the estimator where no linear filter is wanted."""

import math

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.base import Estimator, FilterLayout
from rigtool.mapping.estimation.patches import Patches

_BLOCK_S = 0.1


class NoFilter(Estimator):
    """Learns nothing, and gives every unit a filter of zeros with an accuracy of 0."""

    def __init__(self, layout: FilterLayout) -> None:
        self._layout = layout
        self._zeros = Patch(np.zeros((layout.lags, layout.features, 1, 1)))
        self._units = 0

    @property
    def block_frames(self) -> int:
        """A tenth of a second's frames, which sets how often the other models are given any."""
        return math.ceil(_BLOCK_S * self._layout.frame_rate_hz)

    def add_units(self, count: int) -> None:
        """Append `count` units."""
        self._units += count

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        """Ignore a block of frames."""

    def frozen(self) -> Patches:
        """Return zeros for every unit."""
        return Patches([self._zeros] * self._units)

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """Return zeros for the filter and its standard error, each (lags, features, rows, cols)."""
        return np.zeros(self._layout.shape), np.zeros(self._layout.shape)

    def patch(self, unit: int) -> Patch:
        """Return zeros on one check."""
        return self._zeros

    def accuracy(self) -> Floats:
        """Return zeros, (units,)."""
        return np.zeros(self._units)
