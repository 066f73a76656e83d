"""The stimulus' side of the sufficient statistics."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.blas import add_product
from rigtool.mapping.estimation.lags import at_lag

_RENEW_SPECTRUM_AFTER = 1.0
# Whitening does not raise in full the directions that are weaker than this share of the mean.
_SOFTENING = 0.003


@lru_cache(64)
def cosine_basis(length: int) -> Floats:
    """The orthonormal cosine basis, slowest first, as rows."""
    return dct(np.eye(length), norm="ortho", axis=0)


def self_overlaps(courses: Floats) -> Floats:
    """(courses, lags): weights on the lag products that give each time course's variance."""
    lags = courses.shape[1]
    sums = [(courses[:, lag:] * courses[:, : lags - lag]).sum(axis=1) for lag in range(lags)]
    return np.column_stack(sums) * np.where(np.arange(lags), 2.0, 1.0)


def as_toeplitz(by_lag: Floats) -> Floats:
    """(..., lags) to (..., lags, lags)."""
    lags = np.arange(by_lag.shape[-1])
    return np.ascontiguousarray(by_lag[..., np.abs(np.subtract.outer(lags, lags))])


def lag_products(history: NDArray, lags: int) -> Floats:
    """(lags, signals): the sum of each signal's values times those so many frames before."""
    newest = at_lag(history, lags, 0)
    return np.stack([np.einsum("ts,ts->s", newest, at_lag(history, lags, k)) for k in range(lags)])


def whitened(scores: Floats, products: Floats) -> Floats:
    """Even out the noise of X.T @ y, given as (lags, patterns) with the patterns' lag products."""
    waves = cosine_basis(len(scores))
    variances = (self_overlaps(waves) @ products).clip(0)
    return waves.T @ (waves @ scores / np.sqrt(variances + _SOFTENING * variances.mean() + 1e-200))


@dataclass(frozen=True)
class Spectrum:
    """The principal patterns, as columns, and each one's lag products, (lags, patterns)."""

    patterns: Floats
    products: Floats


class LagCovariance:
    """X.T @ X of the lagged design, as one matrix for each difference of lags.

    That is exact for a stimulus that is grey before and after each unbroken run of frames, and so
    it is always positive semidefinite. It takes 1 / lags of the whole matrix's time and memory.

    Attributes:
        products: (lags, points, points), the sum of each frame times the one so many before it.
        frames: how many frames that is, after forgetting.
    """

    def __init__(self, lags: int, points: int) -> None:
        self.products = np.zeros((lags, points, points))
        self.frames = 0.0
        self._spectrum: Spectrum | None = None
        self._frames_to_renewal = 0.0

    def add(self, histories: Floats, frames: float, keep: float = 1.0) -> None:
        """Sum (places, lags - 1 + rows, points). Of the rows, `frames` are not padding."""
        lags = len(self.products)
        if keep < 1:
            self.products *= keep
        for history, lag in itertools.product(histories, range(lags)):
            add_product(self.products[lag], at_lag(history, lags, 0), at_lag(history, lags, lag))
        self.frames = keep * self.frames + frames
        if self._spectrum and frames < self._frames_to_renewal:
            patterns, products = self._spectrum.patterns, self._spectrum.products
            products = keep * products + sum(lag_products(h @ patterns, lags) for h in histories)
            self._spectrum = Spectrum(patterns, products)
        else:
            self._spectrum = None
        self._frames_to_renewal -= frames

    def times(self, weights: Floats) -> Floats:
        """X.T @ X @ weights, for (lags, points)."""
        result, lags = weights @ self.products[0], len(weights)
        for lag in range(1, lags):
            result[:-lag] += weights[lag:] @ self.products[lag].T
            result[lag:] += weights[:-lag] @ self.products[lag]
        return result

    def between(self, maps: Floats) -> Floats:
        """`products` between (maps, points), as (lags, maps, maps)."""
        lags, points, _ = self.products.shape
        return maps @ (self.products.reshape(-1, points) @ maps.T).reshape(lags, points, -1)

    def at_courses(self, courses: Floats) -> Floats:
        """X.T @ X between points, for each of some time courses: (courses, points, points)."""
        half = np.tensordot(self_overlaps(courses) / 2, self.products, 1)
        return half + half.transpose(0, 2, 1)

    @property
    def needs_spectrum(self) -> bool:
        return self._spectrum is None

    def spectrum(self) -> Spectrum:
        """The patterns are found afresh only when there is a fair amount of new data."""
        if self._spectrum is None:
            patterns = np.linalg.eigh(self.products[0])[1]
            self._spectrum = Spectrum(patterns, ((self.products @ patterns) * patterns).sum(axis=1))
            self._frames_to_renewal = _RENEW_SPECTRUM_AFTER * self.frames
        return self._spectrum
