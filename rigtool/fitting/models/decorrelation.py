"""Least squares through a pseudo-inverse of the stimulus covariance, with its jackknife."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.samples import Samples

# Conjugate gradients stop after this many iterations, or once the squared residual has fallen to
# this share of its first value.
_MAX_ITERATIONS = 12
_TOLERANCE = 1e-4
_ROUNDING = 1e-10  # A squared residual below this share of its first value is only rounding.
# A direction is unexplored without a fold if the other samples have less of its variance than this.
_MIN_VARIANCE_SHARE = 1e-3
# With more eigenvectors than this for each remaining sample, conjugate gradients are too slow.
_MAX_ITERATIVE_RANK = 0.7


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
        self._ranks = ranks
        self._white_filters = self._to_white(correlation)
        self.filters = self._from_white(self._white_filters)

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

        Conjugate gradients find d at the cost of a few passes over that fold alone. With nearly as
        many eigenvectors as samples the matrix is close to singular, and d is solved for directly.

        Returns:
            (ranks, lags, points).
        """
        residual = self._white_correlation(fold, fold.rate - self.predict(self.filters, fold))
        is_direct = self._ranks > _MAX_ITERATIVE_RANK * (len(self._samples) - len(fold))
        change = self._iterate(fold, residual * ~is_direct[:, np.newaxis])
        if is_direct.any():
            white = self._white_stimulus(fold)
            for index in np.flatnonzero(is_direct):
                kept = slice(self._ranks[index])
                change[index, kept] = _solve_directly(
                    white[:, kept], residual[index, kept], self._white_filters[index, kept]
                )
        return self.filters - self._from_white(change)

    def _iterate(self, fold: Samples, residual: Floats) -> Floats:
        """Return the (ranks, eigenvectors) d of `without_fold`, given its right-hand side."""
        change = np.zeros_like(residual)
        direction = residual
        first_power = power = np.square(residual).sum(axis=1)
        active = power > 0
        for _ in range(_MAX_ITERATIONS):
            if (power <= _TOLERANCE * first_power)[active].all():
                break
            output = self.predict(self._from_white(direction), fold) - self._samples.mean_rate
            product = direction - self._white_correlation(fold, output)
            curvature = (direction * product).sum(axis=1)
            # A step along a direction that only this fold explored would have no bound.
            active &= curvature > _MIN_VARIANCE_SHARE * np.square(direction).sum(axis=1)
            step = np.divide(power, curvature, out=np.zeros_like(power), where=active)
            change += step[:, np.newaxis] * direction
            residual = residual - step[:, np.newaxis] * product
            previous_power, power = power, np.square(residual).sum(axis=1)
            active &= power > _ROUNDING * first_power
            carried = np.divide(power, previous_power, out=np.zeros_like(power), where=active)
            direction = residual + carried[:, np.newaxis] * direction
        return change

    def _white_stimulus(self, fold: Samples) -> Floats:
        """Return diag(sqrt(n)) @ Z at the highest rank, as (samples, eigenvectors)."""
        mean = self._samples.inputs.mean.ravel().astype(np.float32)
        projected = np.vstack([(x - mean) @ self._axes for _, x in fold.inputs.blocks()])
        return projected * self._whitening.max(axis=0) * np.sqrt(fold.weight)[:, np.newaxis]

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


def _solve_directly(white: Floats, residual: Floats, white_filter: Floats) -> Floats:
    """Solve (I - white.T @ white) @ d = residual, for a fold's (samples, rank) stimulus.

    Along a direction that only this fold explored, d is the whole filter. The other samples say
    nothing of it, so the filter without the fold has no weight there.
    """
    shares, vectors = np.linalg.eigh(white @ white.T)
    used = shares > _MIN_VARIANCE_SHARE
    axes = vectors[:, used].T @ white / np.sqrt(shares[used])[:, np.newaxis]
    remaining = 1 - shares[used]
    along = axes @ residual
    solved = np.where(
        remaining > _MIN_VARIANCE_SHARE,
        along / remaining.clip(_MIN_VARIANCE_SHARE),
        axes @ white_filter,
    )
    return residual + (solved - along) @ axes
