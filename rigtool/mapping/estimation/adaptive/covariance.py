"""The stimulus covariance X.T @ X, stored by difference of lags, and whitening by it."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.blas import add_product
from rigtool.mapping.estimation.lags import at_lag

# The principal patterns are found again once the frames have grown by this share.
_SPECTRUM_RENEWAL_GROWTH = 1.0
# Whitening adds this share of the mean variance to each variance, so that it does not amplify in
# full the directions that the stimulus hardly holds.
_VARIANCE_FLOOR = 0.003


@lru_cache(64)
def cosine_basis(length: int) -> Floats:
    """Return the orthonormal cosine (DCT-II) basis, (frequencies, length), slowest first."""
    return dct(np.eye(length), norm="ortho", axis=0)


@lru_cache(16)
def _identity(size: int) -> Floats:
    return np.eye(size)


def times_gram(rows: Floats, grams: Floats) -> Floats:
    """Return rows @ grams, where a 1 x 1 gram stands for that multiple of the identity matrix.

    Args:
        rows: (..., n, points).
        grams: (..., points, points) or (..., 1, 1).
    """
    return rows * grams if grams.shape[-1] == 1 else rows @ grams


def lag_weights(courses: Floats) -> Floats:
    """Return the weights that turn a signal's lag products into its power after filtering.

        weights[i, k] = (1 if k == 0 else 2) * sum_j courses[i, j] * courses[i, j + k]

    A signal filtered by course i then has the sum of squares `weights[i] @ lag_products`.

    Args:
        courses: (courses, lags).

    Returns:
        (courses, lags).
    """
    lags = courses.shape[1]
    sums = [(courses[:, lag:] * courses[:, : lags - lag]).sum(axis=1) for lag in range(lags)]
    return np.column_stack(sums) * np.where(np.arange(lags), 2.0, 1.0)


def as_toeplitz(by_lag: Floats) -> Floats:
    """Expand (..., lags) to (..., lags, lags), with entry [i, j] = by_lag[|i - j|]."""
    lags = np.arange(by_lag.shape[-1])
    return np.ascontiguousarray(by_lag[..., np.abs(np.subtract.outer(lags, lags))])


def lag_products(history: NDArray, lags: int) -> Floats:
    """Return each signal's unnormalised autocorrelation.

        products[k, s] = sum_t history[t, s] * history[t - k, s],  for t from lags - 1 on

    Args:
        history: (lags - 1 + frames, signals).

    Returns:
        (lags, signals).
    """
    newest = at_lag(history, lags, 0)
    return np.stack([np.einsum("ts,ts->s", newest, at_lag(history, lags, k)) for k in range(lags)])


def whitened(scores: Floats, products: Floats) -> Floats:
    """Rescale X.T @ y so that its noise is about independent, with variance 1.

    The spatial patterns are taken to be uncorrelated, and so are the cosines over the lags. Each
    pattern's coefficient on each cosine is divided by its standard deviation.

    Args:
        scores: (lags, patterns), X.T @ y in a basis of spatial patterns.
        products: (lags, patterns), those patterns' `lag_products` times the noise variance.

    Returns:
        (lags, patterns).
    """
    cosines = cosine_basis(len(scores))
    variances = (lag_weights(cosines) @ products).clip(0)
    deviations = np.sqrt(variances + _VARIANCE_FLOOR * variances.mean() + 1e-200)
    return cosines.T @ (cosines @ scores / deviations)


@dataclass(frozen=True)
class Spectrum:
    """The stimulus' principal patterns in space, and how each is correlated in time.

    Attributes:
        patterns: (points, patterns), orthonormal columns.
        products: (lags, patterns), the `lag_products` of the stimulus projected on each.
    """

    patterns: Floats
    products: Floats

    @property
    def evenness(self) -> float:
        """How evenly the patterns share the power: 1 for white noise, near 0 for photographs."""
        powers = self.products[0]
        return float(powers.mean() ** 2 / (np.square(powers).mean() + 1e-300))


class LagCovariance:
    """X.T @ X of the lagged design, stored as one matrix for each difference of lags.

    With s[t] for frame t, and for lags a <= b:

        products[k] = sum_t outer(s[t], s[t - k])
        block (a, b) of X.T @ X = products[b - a], and block (b, a) is its transpose

    That is exact for a stimulus that is grey before and after each unbroken run of frames, so the
    result is always positive semidefinite. It takes 1 / lags of the whole matrix's time and memory.

    Attributes:
        products: (lags, points, points).
        frames: how many frames have been summed, after forgetting.
    """

    def __init__(self, lags: int, points: int) -> None:
        self.products = np.zeros((lags, points, points))
        self.frames = 0.0
        self._spectrum: Spectrum | None = None
        self._frames_to_renewal = 0.0

    def add(self, histories: Floats, frames: float, keep: float = 1.0) -> None:
        """Add a block of the stimulus to the sums.

        Args:
            histories: (places, lags - 1 + rows, points). The places' products are added together.
            frames: how many of the rows are frames, and not grey padding.
            keep: the weight left to the earlier sums; 1 forgets nothing.
        """
        lags = len(self.products)
        if keep < 1:
            self.products *= keep
        for history, lag in itertools.product(histories, range(lags)):
            add_product(self.products[lag], at_lag(history, lags, 0), at_lag(history, lags, lag))
        self.frames = keep * self.frames + frames
        if self._spectrum and frames < self._frames_to_renewal:
            patterns = self._spectrum.patterns
            added = sum(lag_products(history @ patterns, lags) for history in histories)
            self._spectrum = Spectrum(patterns, keep * self._spectrum.products + added)
        else:
            self._spectrum = None
        self._frames_to_renewal -= frames

    def times(self, weights: Floats) -> Floats:
        """Return X.T @ X @ weights. The weights and the result are (lags, points)."""
        result = weights @ self.products[0]
        for lag in range(1, len(weights)):
            result[:-lag] += weights[lag:] @ self.products[lag].T
            result[lag:] += weights[:-lag] @ self.products[lag]
        return result

    def between_maps(self, maps: Floats) -> Floats:
        """Return maps @ products[k] @ maps.T for (maps, points), as (lags, maps, maps)."""
        lags, points, _ = self.products.shape
        return maps @ (self.products.reshape(-1, points) @ maps.T).reshape(lags, points, -1)

    def for_courses(self, courses: Floats) -> Floats:
        """Return X.T @ X between points, for the stimulus filtered in time by each course.

        Args:
            courses: (courses, lags).

        Returns:
            (courses, points, points).
        """
        half = np.tensordot(lag_weights(courses) / 2, self.products, 1)
        return half + half.transpose(0, 2, 1)

    @property
    def needs_spectrum(self) -> bool:
        """Whether the next call of `spectrum` will cost an eigendecomposition."""
        return self._spectrum is None

    def spectrum(self) -> Spectrum:
        """Return the eigenvectors of `products[0]`, with their lag products.

        The lag products are always up to date. The patterns are kept until the frames have doubled.
        """
        if self._spectrum is None:
            patterns = np.linalg.eigh(self.products[0])[1]
            self._spectrum = Spectrum(patterns, ((self.products @ patterns) * patterns).sum(axis=1))
            self._frames_to_renewal = _SPECTRUM_RENEWAL_GROWTH * self.frames
        return self._spectrum


class WhiteCovariance(LagCovariance):
    """The X.T @ X that white noise is expected to give: a multiple of the identity matrix.

    Its `products`, and the results of `for_courses`, are 1 x 1 matrices; see `times_gram`.

    Args:
        power: each point's sum of squares.
    """

    def __init__(self, lags: int, points: int, power: float, frames: float) -> None:
        super().__init__(lags, 1)
        self.products[0] = self._power = power
        self.frames = frames
        self._spectrum = Spectrum(_identity(points), np.tile(self.products[:, 0], points))

    def times(self, weights: Floats) -> Floats:
        """Return X.T @ X @ weights. The weights and the result are (lags, points)."""
        return self._power * weights

    def between_maps(self, maps: Floats) -> Floats:
        """Return maps @ products[k] @ maps.T for (maps, points), as (lags, maps, maps)."""
        products = np.zeros((len(self.products), len(maps), len(maps)))
        products[0] = self._power * maps @ maps.T
        return products

    def for_courses(self, courses: Floats) -> Floats:
        """Return X.T @ X between points for each of (courses, lags), as (courses, 1, 1)."""
        return np.multiply.outer(np.square(courses).sum(axis=1), self.products[0])
