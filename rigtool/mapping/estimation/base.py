"""What the engine asks of an estimator."""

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
        return self.lags, self.features, self.rows, self.cols

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Predictor(Protocol):
    def predict(self, history: Floats) -> Floats:
        """The response to (lags - 1 + frames, features, rows, cols), as (frames, units)."""


class Learner(Protocol):
    """Learns, for each unit, to predict its counts."""

    @property
    def block_frames(self) -> int:
        """How many frames `update` is best given at once. It may get fewer before a gap."""

    def add_units(self, count: int) -> None: ...

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        """Learn from (lags - 1 + frames, features, rows, cols) and (frames, units).

        `follows` is false if these frames do not come straight after the last ones.
        """

    def frozen(self) -> Predictor:
        """A copy of the estimates."""

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """One unit's filter and its standard error, each (lags, features, rows, cols)."""

    def accuracy(self) -> Floats:
        """The expected cosine between each unit's estimate and its true filter."""

    def patch(self, unit: int) -> Patch:
        """One unit's filter, where it is not zero."""
        return Patch(self.field(unit)[0])

    def draws(self, unit: int, count: int, random: np.random.Generator) -> Patch:
        """Filters from one unit's posterior, (count, lags, features, rows, cols)."""
        weights, error = self.field(unit)
        return Patch(weights + error * random.standard_normal((count, *weights.shape)))


class Estimator(Learner, Protocol):
    """A linear model. Filters are in spikes per frame per unit of feature."""

    def frozen(self) -> Patches: ...

    def finish(self) -> None:
        """Do any work that was waiting its turn, for the best result from the frames so far."""
