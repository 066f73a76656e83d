"""`ringach`: Appendix A of Ringach, Hawken & Shapley (2002), with the paper's constants."""

import numpy as np
from scipy.ndimage import convolve1d

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.base import Estimator, FilterLayout
from rigtool.mapping.estimation.lags import design
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.ridge import RecursiveRidge

DELTA = 1e-5
BETA = 0.99
Q = 450


class RingachEstimator(Estimator):
    """RLS with a running mean of the response, smoothed in space every Q frames.

    The paper fits one delay; here each lag and feature is smoothed as its one map was. Beyond the
    grid's edge, on which the paper is silent, the edge's values are repeated.

    Smoothing voids least squares' error formulas, so each unit also has an unsmoothed twin on the
    same P. The twin gives the standard errors, and the accuracy is the twin's times the cosine
    between the two: exact if smoothing does nothing, and too low where it helps.
    """

    block_frames = 30

    def __init__(self, layout: FilterLayout) -> None:
        self._layout = layout
        self._ridge = RecursiveRidge(layout.size, DELTA)  # Even rows smoothed, odd rows not.
        self._mean = np.zeros(0)
        self._seen = 0

    def add_units(self, count: int) -> None:
        self._ridge.add_units(2 * count)
        self._mean = with_more_rows(self._mean, count)

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        x, y = design(history, self._layout.lags), np.empty(counts.shape)
        for frame, response in enumerate(counts):
            self._mean = BETA * self._mean + (1 - BETA) * response
            y[frame] = response - self._mean
        while len(x):
            step = min(len(x), Q - self._seen % Q)
            self._ridge.update(x[:step], y[:step].repeat(2, axis=1))
            x, y = x[step:], y[step:]
            self._seen += step
            if self._seen % Q == 0:
                self._smooth(0.4 + 5 * Q / self._seen)

    def finish(self) -> None:
        """Nothing waits: every frame is learned from in full as it comes."""

    def frozen(self) -> Patches:
        return Patches(map(Patch, self._ridge.weights[::2].reshape(-1, *self._layout.shape).copy()))

    def field(self, unit: int) -> tuple[Floats, Floats]:
        shape = self._layout.shape
        weights = self._ridge.weights[2 * unit].reshape(shape).copy()
        return weights, self._ridge.standard_error(2 * unit + 1).reshape(shape)

    def accuracy(self) -> Floats:
        smoothed, plain = self._ridge.weights[::2], self._ridge.weights[1::2]
        norms = np.linalg.norm(smoothed, axis=1) * np.linalg.norm(plain, axis=1)
        cosine = (smoothed * plain).sum(axis=1) / np.maximum(norms, 1e-300)
        return (cosine * self._ridge.accuracy()[1::2]).clip(0, 1)

    def _smooth(self, sigma: float) -> None:
        kernel = np.exp(-np.array([1.0, 0.0, 1.0]) / (2 * sigma**2))
        maps = self._ridge.weights[::2].reshape(-1, *self._layout.shape)
        for axis in (-2, -1):
            maps = convolve1d(maps, kernel / kernel.sum(), axis=axis, mode="nearest")
        self._ridge.weights[::2] = maps.reshape(len(maps), self._layout.size)
