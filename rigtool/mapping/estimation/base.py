"""The interfaces that the engine asks of an estimator.

A *history* is a block of frames with the `lags - 1` frames before it in front: see `lags`.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.patches import Patches


@dataclass(frozen=True)
class FilterLayout:
    """The shape of one unit's filter, and the rate of the frames that it acts on."""

    lags: int
    features: int
    rows: int
    cols: int
    frame_rate_hz: float

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The filter's dimensions, as (lags, features, rows, cols)."""
        return self.lags, self.features, self.rows, self.cols

    @property
    def size(self) -> int:
        """The number of weights in the filter."""
        return math.prod(self.shape)


class Predictor(Protocol):
    """A fixed model of every unit's response."""

    def predict(self, history: Floats) -> Floats:
        """Predict each unit's count in each frame, up to a constant offset.

        Args:
            history: (lags - 1 + frames, features, rows, cols).

        Returns:
            (frames, units).
        """


class Learner(Protocol):
    """A model, linear or not, that learns to predict each unit's counts as frames arrive."""

    @property
    def block_frames(self) -> int:
        """How many frames `update` is best given at once; it may get fewer before a gap."""

    def add_units(self, count: int) -> None:
        """Append `count` units that have no data yet."""

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        """Learn from one block of frames.

        Args:
            history: (lags - 1 + frames, features, rows, cols).
            counts: (frames, units).
            follows: false if these frames do not come straight after the last ones.
        """

    def frozen(self) -> Predictor:
        """Return a copy of the estimates that later updates will not change."""

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """Return a unit's filter and its standard error, each (lags, features, rows, cols)."""

    def accuracy(self) -> Floats:
        """Return the expected cosine between each estimate and the true filter, (units,)."""

    def accuracy_limit(self) -> Floats | float:
        """Return the highest accuracy that more of this stimulus could give each unit."""
        return 1.0

    def patch(self, unit: int) -> Patch:
        """Return a unit's filter on a rectangle of the grid, outside which it is zero."""
        return Patch(self.field(unit)[0])

    def draws(self, unit: int, count: int, random: np.random.Generator) -> Patch:
        """Draw filters from a unit's posterior, as (count, lags, features, rows, cols).

        By default each weight is an independent normal variable, with its standard error.
        """
        weights, error = self.field(unit)
        return Patch(weights + error * random.standard_normal((count, *weights.shape)))

    def finish(self) -> None:
        """Do any work that was put off, for the best result from the frames so far."""
        return


class Estimator(Learner, Protocol):
    """A linear `Learner`, whose filters are in spikes per frame per unit of the feature."""

    def frozen(self) -> Patches:
        """Return a copy of every unit's filter that later updates will not change."""
