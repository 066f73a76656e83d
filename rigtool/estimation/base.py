"""What the engine asks of an estimator."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Layout:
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


class Estimator(Protocol):
    """Learns a linear filter for each unit. Filters are in spikes per frame per unit of feature."""

    block_frames: int
    """How many frames `update` is best given at once. It may get fewer before a gap."""

    def add_units(self, count: int) -> None: ...

    def update(self, history: Floats, counts: Floats) -> None:
        """Learn from (lags - 1 + frames, features, rows, cols) and (frames, units)."""

    def filters(self) -> Floats:
        """A copy of the estimates, as (units, lags, features, rows, cols)."""

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """One unit's filter and its standard error, each (lags, features, rows, cols)."""

    def accuracy(self) -> Floats:
        """The expected cosine between each unit's estimate and its true linear filter."""


def with_more_rows(array: NDArray, count: int, fill: float = 0.0) -> NDArray:
    """`array` with `count` rows added at the end, for new units."""
    return np.concatenate([array, np.full((count, *array.shape[1:]), fill, array.dtype)])
