"""Least squares through a pseudo-inverse of the stimulus covariance, with its jackknife."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.samples import Samples

# Conjugate gradients stop after this many iterations, or once the squared residual has fallen to
# this share of its first value.
_MAX_ITERATIONS = 12
_TOLERANCE = 1e-4


class Decorrelation:
    """Least-squares filters within the stimulus covariance's leading eigenvectors.

    With the covariance's largest `rank` eigenvalues v and their eigenvectors U:

        w = U @ diag(1 / v) @ U.T @ X.T @ (n * (y - mean(y))) / sum(n)

    Several ranks are solved at once. The work is done in whitened coordinates z, in which
    w = U @ (z / sqrt(v * sum(n))) and the matrix of the normal equations is the identity.

    Args:
        ranks: (ranks,), how many eigenvectors to keep for each filter.

    Attributes:
        filters: (ranks, lags, points).
    """

    def __init__(self, samples: Samples, ranks: NDArray[np.intp]) -> None:
        self._samples = samples
        variances, axes = samples.inputs.principal_axes
        self._axes = axes[:, : ranks.max()]
        kept = np.arange(ranks.max()) < ranks[:, np.newaxis]
        self._whitening = kept / np.sqrt(variances[: ranks.max()] * samples.weight.sum())
        correlation = samples.inputs.correlate(samples.excess[np.newaxis])
        self.filters = self._from_white(self._to_white(correlation))

    def predict(self, filters: Floats, subset: Samples) -> NDArray:
        """Return mean(y) + (X - mean(X)) @ w for the X of `subset`, as (filters, samples).

        `filters` is (filters, lags, points). The means are those of all the samples.
        """
        offsets = self._samples.mean_rate - np.tensordot(filters, self._samples.inputs.mean, 2)
        return subset.inputs.project(filters) + offsets[:, np.newaxis]

    def without_fold(self, fold: Samples) -> Floats:
        """Return `filters` as they would be had a fold of the samples been left out.

        With Z the fold's centred, whitened stimulus and e its prediction errors, z falls by the d
        that solves

            (I - Z.T @ diag(n) @ Z) @ d = Z.T @ (n * e)

        Conjugate gradients find d at the cost of a few passes over that fold alone.

        Returns:
            (ranks, lags, points).
        """
        residual = self._white_correlation(fold, fold.rate - self.predict(self.filters, fold))
        change = np.zeros_like(residual)
        direction = residual
        power = np.square(residual).sum(axis=1)
        target_power = _TOLERANCE * power
        for _ in range(_MAX_ITERATIONS):
            output = self.predict(self._from_white(direction), fold) - self._samples.mean_rate
            product = direction - self._white_correlation(fold, output)
            # The floor bounds the step along a direction that only this fold explored.
            curvature = np.maximum((direction * product).sum(axis=1), 1e-3 * power + 1e-300)
            step = (power / curvature)[:, np.newaxis]
            change += step * direction
            residual = residual - step * product
            previous_power = power
            power = np.square(residual).sum(axis=1)
            if (power <= target_power).all():
                break
            direction = residual + (power / (previous_power + 1e-300))[:, np.newaxis] * direction
        return self.filters - self._from_white(change)

    def _white_correlation(self, fold: Samples, values: NDArray) -> Floats:
        """Return Z.T @ (n * values): from (ranks, samples) to (ranks, eigenvectors)."""
        weighted = values * fold.weight
        offsets = np.multiply.outer(weighted.sum(axis=1), self._samples.inputs.mean)
        return self._to_white(fold.inputs.correlate(weighted) - offsets)

    def _to_white(self, correlations: Floats) -> Floats:
        flat = correlations.reshape(len(correlations), -1).astype(np.float32)
        return flat @ self._axes * self._whitening

    def _from_white(self, white: Floats) -> Floats:
        filters = (white * self._whitening).astype(np.float32) @ self._axes.T
        return filters.reshape(-1, *self._samples.inputs.shape).astype(np.float64)
