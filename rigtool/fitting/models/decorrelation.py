"""Least squares through a pseudo-inverse of the stimulus covariance, with its jackknife."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.samples import Samples

_MOST_ITERATIONS = 12
_CLOSE_ENOUGH = 1e-4


class Decorrelation:
    """One filter for each of several ranks: the number of the covariance's eigenvectors kept.

    Attributes:
        filters: (ranks, lags, points).
    """

    def __init__(self, samples: Samples, ranks: NDArray[np.intp]) -> None:
        self._samples = samples
        variances, axes = samples.inputs.spectrum
        self._axes = axes[:, : ranks.max()]
        kept = np.arange(ranks.max()) < ranks[:, np.newaxis]
        self._whitening = kept / np.sqrt(variances[: ranks.max()] * samples.weight.sum())
        cross = samples.inputs.correlate(samples.excess[np.newaxis])
        self.filters = self._from_white(self._to_white(cross))

    def output(self, filters: Floats, part: Samples) -> NDArray:
        """The predicted rates, (filters, samples)."""
        offsets = self._samples.mean_rate - np.tensordot(filters, self._samples.inputs.mean, 2)
        return part.inputs.project(filters) + offsets[:, np.newaxis]

    def without(self, fold: Samples) -> Floats:
        """`filters` as they would be had a fold of the samples not been there.

        Conjugate gradients find the change, at the cost of a few passes over that fold alone.
        """
        left = self._pull(fold, fold.rate - self.output(self.filters, fold))
        change, direction, size = np.zeros_like(left), left, np.square(left).sum(axis=1)
        enough = _CLOSE_ENOUGH * size
        for _ in range(_MOST_ITERATIONS):
            moved = self.output(self._from_white(direction), fold) - self._samples.mean_rate
            pushed = direction - self._pull(fold, moved)
            bend = np.maximum((direction * pushed).sum(axis=1), 1e-3 * size + 1e-300)
            change += (size / bend)[:, np.newaxis] * direction
            left = left - (size / bend)[:, np.newaxis] * pushed
            size, last = np.square(left).sum(axis=1), size
            if (size <= enough).all():
                break
            direction = left + (size / (last + 1e-300))[:, np.newaxis] * direction
        return self.filters - self._from_white(change)

    def _pull(self, fold: Samples, errors: NDArray) -> Floats:
        errors = errors * fold.weight
        offsets = np.multiply.outer(errors.sum(axis=1), self._samples.inputs.mean)
        return self._to_white(fold.inputs.correlate(errors) - offsets)

    def _to_white(self, cross: Floats) -> Floats:
        return cross.reshape(len(cross), -1).astype(np.float32) @ self._axes * self._whitening

    def _from_white(self, white: Floats) -> Floats:
        filters = (white * self._whitening).astype(np.float32) @ self._axes.T
        return filters.reshape(-1, *self._samples.inputs.shape).astype(np.float64)
