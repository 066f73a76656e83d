"""The `rls` estimator: recursive ridge regression on every lag and check."""

import math

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.base import Estimator, FilterLayout
from rigtool.mapping.estimation.kernels import remove_running_mean
from rigtool.mapping.estimation.lags import design_matrix
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.ridge import RecursiveRidge


class RlsEstimator(Estimator):
    """Ridge regression of each unit's counts on the stimulus, by recursive least squares.

    It minimises |y - X w|² + ridge |w|², where X is the design matrix and y is a unit's counts.
    A running mean with one time constant is subtracted from both, which removes slow drift and
    leaves the filter unbiased.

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
        if ridge is None:
            ridge = layout.size / 2
        memory_frames = max(self.block_frames, forgetting_s * layout.frame_rate_hz)
        self._regression = RecursiveRidge(layout.size, ridge, memory_frames)
        self._min_share = min(0.5, 1 / (drift_s * layout.frame_rate_hz))
        self._mean_x = np.zeros(layout.size)
        self._mean_y = np.zeros(0)
        self._frames_seen = 0

    @property
    def block_frames(self) -> int:
        """The frames in a block: more for a large P matrix, where memory limits the speed."""
        if self._layout.size <= 1024:
            return 8
        if self._layout.size <= 4096:
            return 32
        return 48

    def add_units(self, count: int) -> None:
        """Append `count` units whose filters start at zero."""
        self._regression.add_units(count)
        self._mean_y = with_more_rows(self._mean_y, count)

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        """Centre a block of frames and counts, and learn from it; see `Learner.update`."""
        x = design_matrix(history, self._layout.lags)
        y = np.array(counts, np.float64, order="C")
        remove_running_mean(x, self._mean_x, self._frames_seen, self._min_share)
        remove_running_mean(y, self._mean_y, self._frames_seen, self._min_share)
        self._frames_seen += len(x)
        self._regression.update(x, y)

    def finish(self) -> None:
        """Do nothing, since `update` puts no work off."""

    def frozen(self) -> Patches:
        """Return a copy of every unit's filter."""
        filters = self._regression.weights.reshape(-1, *self._layout.shape).copy()
        return Patches(map(Patch, filters))

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """Return a unit's filter and its standard error, each (lags, features, rows, cols)."""
        shape = self._layout.shape
        weights = self._regression.weights[unit].reshape(shape).copy()
        return weights, self._regression.standard_error(unit).reshape(shape)

    def accuracy(self) -> Floats:
        """Return the expected cosine between each estimate and the true filter, (units,)."""
        return self._regression.accuracy()
