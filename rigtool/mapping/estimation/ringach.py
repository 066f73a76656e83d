"""The `ringach` estimator: Appendix A of Ringach, Hawken & Shapley (2002)."""

import numpy as np
from scipy.ndimage import convolve1d

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.base import Estimator, FilterLayout
from rigtool.mapping.estimation.lags import design_matrix
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.ridge import RecursiveRidge

# The paper's constants, under the paper's names.
DELTA = 1e-5  # The ridge penalty: P starts as I / DELTA.
BETA = 0.99  # The share of the running mean that is kept from one frame to the next.
Q = 450  # The frames between one smoothing and the next.


class RingachEstimator(Estimator):
    """RLS with a running mean of the response, smoothed in space every Q frames.

    For frame n, with count r:

        mean <- BETA mean + (1 - BETA) r
        w <- one RLS step towards r - mean
        if Q divides n: blur w with a 3 × 3 Gaussian, of σ = 0.4 + 5 Q / n checks

    The paper fits a single delay. Here the map of each lag and feature is smoothed separately. The
    paper does not say what lies beyond the grid's edge, so the edge's values are repeated.

    The error formulas of least squares do not hold after smoothing, so each unit also has an
    unsmoothed filter, on the same P matrix. That filter gives the standard errors. The accuracy is
    its accuracy times the cosine between the two filters, which is exact if smoothing does nothing,
    and too low where smoothing helps.
    """

    block_frames = 30

    def __init__(self, layout: FilterLayout) -> None:
        self._layout = layout
        # Row 2 u of its weights is unit u's smoothed filter, and row 2 u + 1 its unsmoothed one.
        self._regression = RecursiveRidge(layout.size, DELTA)
        self._mean_count = np.zeros(0)
        self._frames_seen = 0

    def add_units(self, count: int) -> None:
        """Append `count` units whose filters start at zero."""
        self._regression.add_units(2 * count)
        self._mean_count = with_more_rows(self._mean_count, count)

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        """Learn from a block of frames, pausing to smooth when due; see `Learner.update`."""
        x = design_matrix(history, self._layout.lags)
        y = np.empty(counts.shape)
        for frame, response in enumerate(counts):
            self._mean_count = BETA * self._mean_count + (1 - BETA) * response
            y[frame] = response - self._mean_count
        while len(x):
            step = min(len(x), Q - self._frames_seen % Q)
            self._regression.update(x[:step], y[:step].repeat(2, axis=1))
            x, y = x[step:], y[step:]
            self._frames_seen += step
            if self._frames_seen % Q == 0:
                self._smooth(0.4 + 5 * Q / self._frames_seen)

    def finish(self) -> None:
        """Do nothing, since `update` puts no work off."""

    def frozen(self) -> Patches:
        """Return a copy of every unit's smoothed filter."""
        filters = self._regression.weights[::2].reshape(-1, *self._layout.shape).copy()
        return Patches(map(Patch, filters))

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """Return a unit's filter and its standard error, each (lags, features, rows, cols)."""
        shape = self._layout.shape
        weights = self._regression.weights[2 * unit].reshape(shape).copy()
        return weights, self._regression.standard_error(2 * unit + 1).reshape(shape)

    def accuracy(self) -> Floats:
        """Return the expected cosine between each estimate and the true filter, (units,)."""
        smoothed = self._regression.weights[::2]
        unsmoothed = self._regression.weights[1::2]
        norms = np.linalg.norm(smoothed, axis=1) * np.linalg.norm(unsmoothed, axis=1)
        cosine = (smoothed * unsmoothed).sum(axis=1) / np.maximum(norms, 1e-300)
        return (cosine * self._regression.accuracy()[1::2]).clip(0, 1)

    def _smooth(self, sigma: float) -> None:
        kernel = np.exp(-np.array([1.0, 0.0, 1.0]) / (2 * sigma**2))
        maps = self._regression.weights[::2].reshape(-1, *self._layout.shape)
        for axis in (-2, -1):
            maps = convolve1d(maps, kernel / kernel.sum(), axis=axis, mode="nearest")
        self._regression.weights[::2] = maps.reshape(len(maps), self._layout.size)
