"""`rls`: recursive ridge regression on the whole spatiotemporal grid."""

import math

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.base import Estimator, FilterLayout
from rigtool.mapping.estimation.kernels import remove_running_mean
from rigtool.mapping.estimation.lags import design
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.ridge import RecursiveRidge


class RlsEstimator(Estimator):
    """The stimulus and the counts lose the same running mean, which leaves the filter unbiased.

    Args:
        ridge: the penalty on squared weights; by default half their number.
        drift_s: the running mean's time constant. Infinity fits one constant offset.
        forgetting_s: the time constant with which old frames lose weight.
    """

    def __init__(
        self,
        layout: FilterLayout,
        ridge: float | None = None,
        drift_s: float = math.inf,
        forgetting_s: float = math.inf,
    ) -> None:
        self._layout = layout
        self._ridge = RecursiveRidge(
            layout.size,
            layout.size / 2 if ridge is None else ridge,
            max(self.block_frames, forgetting_s * layout.frame_rate_hz),
        )
        self._slowest_share = min(0.5, 1 / (drift_s * layout.frame_rate_hz))
        self._mean_x = np.zeros(layout.size)
        self._mean_y = np.zeros(0)
        self._seen = 0

    @property
    def block_frames(self) -> int:
        """Large P matrices are bound by memory, so they are visited less often."""
        return 8 if self._layout.size <= 1024 else 32 if self._layout.size <= 4096 else 48

    def add_units(self, count: int) -> None:
        self._ridge.add_units(count)
        self._mean_y = with_more_rows(self._mean_y, count)

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        x, y = design(history, self._layout.lags), np.array(counts, np.float64, order="C")
        remove_running_mean(x, self._mean_x, self._seen, self._slowest_share)
        remove_running_mean(y, self._mean_y, self._seen, self._slowest_share)
        self._seen += len(x)
        self._ridge.update(x, y)

    def finish(self) -> None:
        """Nothing waits: every frame is learned from in full as it comes."""

    def frozen(self) -> Patches:
        return Patches(map(Patch, self._ridge.weights.reshape(-1, *self._layout.shape).copy()))

    def field(self, unit: int) -> tuple[Floats, Floats]:
        shape = self._layout.shape
        weights = self._ridge.weights[unit].reshape(shape).copy()
        return weights, self._ridge.standard_error(unit).reshape(shape)

    def accuracy(self) -> Floats:
        return self._ridge.accuracy()
