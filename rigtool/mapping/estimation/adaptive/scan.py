"""A quick search of a whitened correlation map for places with more power than noise has."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from rigtool.core.arrays import Floats

# A scale is (blur, pool): a map is blurred by one Gaussian, squared, and pooled under another.
# Both are standard deviations, in checks or in lags.
_Scale = tuple[float, float]
_TIME_SCALES = ((0.0, 0.4), (0.7, 1.3), (1.5, 2.5), (4.0, 6.0), (10.0, 15.0))
_UNBLURRED_SPACE_SCALES = ((0.0, 0.5), (0.0, 1.4), (0.0, 3.0))
_MIN_SPACE_BLUR = 0.8


@dataclass(frozen=True)
class Spot:
    """A place in a map that has more power than noise would give.

    Attributes:
        score: roughly the log likelihood ratio against noise, before the cost of searching.
        power: the power beyond the noise's, in units of the noise's variance.
        feature: the index of the feature whose map it lies on.
        row, col, lag: its centre.
        width, duration: the standard deviations of its power, in checks and in lags.
    """

    score: float
    power: float
    feature: int
    row: float
    col: float
    width: float
    lag: float
    duration: float

    def course(self, lags: int) -> Floats:
        """Return a Gaussian time course of its lag and duration, (lags,)."""
        return np.exp(-0.25 * ((np.arange(lags) - self.lag) / self.duration) ** 2)


def strongest_spot(white: Floats) -> Spot:
    """Return the place and scale at which a whitened map's power is least likely to be noise.

    At each scale the map is blurred, squared and pooled. Under noise alone, a pooled value is taken
    to be a scaled chi-square variable with the same mean and variance:

        freedom = 2 * mean**2 / variance
        ratio = max(1, pooled / mean)
        score = freedom / 2 * (ratio - 1 - log(ratio))

    Args:
        white: (lags, features, rows, cols), with independent noise of variance 1.

    Returns:
        The spot with the highest score; a central one with a score of 0 if no power is in excess.
    """
    lags, features, rows, cols = white.shape
    time = _time_axis(lags)
    blurred = time.blur @ white.reshape(lags, -1).astype("f4")
    best = Spot(
        score=0.0,
        power=0.0,
        feature=0,
        row=(rows - 1) / 2,
        col=(cols - 1) / 2,
        width=1.0,
        lag=(lags - 1) / 2,
        duration=lags / 2,
    )
    for blur, pool in _space_scales(max(rows, cols)):
        down, across = _axis(rows, blur, pool), _axis(cols, blur, pool)
        maps = blurred.reshape(-1, rows, cols)
        if blur:
            maps = _filter_maps(maps, down.blur, across.blur)
        maps = _filter_maps(maps * maps, down.pool, across.pool)
        pooled = (time.pool @ maps.reshape(len(blurred), -1)).reshape(-1, features, *maps.shape[1:])
        mean = np.multiply.outer(time.mean, np.outer(down.mean, across.mean))[:, np.newaxis]
        half_variance = np.multiply.outer(
            time.half_variance, np.outer(down.half_variance, across.half_variance)
        )
        freedom = mean**2 / half_variance[:, np.newaxis]
        ratio = np.maximum(pooled / mean, 1.0)
        scores = freedom / 2 * (ratio - 1 - np.log(ratio))
        peak = np.unravel_index(scores.argmax(), scores.shape)
        if scores[peak] > best.score:
            when, feature, row, col = peak
            best = Spot(
                score=float(scores[peak]),
                power=float((ratio[peak] - 1) * freedom[when, 0, row, col]),
                feature=int(feature),
                row=float(down.centres[row]),
                col=float(across.centres[col]),
                width=float(np.hypot(pool, blur / 2)),
                lag=float(time.centres[when]),
                duration=float(time.widths[when]),
            )
    return best


@dataclass(frozen=True)
class _Axis:
    """The blurring and pooling along one axis, and what they make of white noise.

    Attributes:
        blur: (samples, length), with rows of unit length, so that noise keeps its variance.
        pool: (pools, samples).
        centres, widths: (pools,), the place and the standard deviation of each pool.
        mean, half_variance: (pools,), of the pooled squares of white noise. Each of them
            multiplies across axes.
    """

    blur: Floats
    pool: Floats
    centres: Floats
    widths: Floats
    mean: Floats
    half_variance: Floats


@lru_cache(512)
def _axis(length: int, blur: float, pool: float) -> _Axis:
    """Return one scale along an axis, in single precision and sampled no finer than it needs."""

    def spaced(step: float) -> Floats:
        return np.linspace(0, length - 1, int(np.ceil((length - 1) / max(1.0, step))) + 1)

    def gaussians(centres: Floats, places: Floats, width: float) -> Floats:
        values = np.exp(-0.5 * (np.subtract.outer(centres, places) / max(width, 0.1)) ** 2)
        return values * (values > 1e-6)

    samples, centres = spaced(1.3 * blur), spaced(pool)
    blurring = gaussians(samples, np.arange(length, dtype=float), blur)
    blurring /= np.linalg.norm(blurring, axis=1, keepdims=True)
    pooling = gaussians(centres, samples, pool)
    half_variance = ((pooling @ (blurring @ blurring.T) ** 2) * pooling).sum(axis=1)
    return _Axis(
        blur=blurring.astype("f4"),
        pool=pooling.astype("f4"),
        centres=centres.astype("f4"),
        widths=np.full(len(centres), pool),
        mean=pooling.sum(1).astype("f4"),
        half_variance=half_variance.astype("f4"),
    )


@lru_cache(64)
def _time_axis(lags: int) -> _Axis:
    """Return all the scales in time that fit the lags, stacked so that they are applied at once."""
    axes = [_axis(lags, blur, pool) for blur, pool in _TIME_SCALES if blur <= lags / 4]
    return _Axis(
        blur=np.concatenate([axis.blur for axis in axes]),
        pool=block_diag(*(axis.pool for axis in axes)),
        centres=np.concatenate([axis.centres for axis in axes]),
        widths=np.concatenate([axis.widths for axis in axes]),
        mean=np.concatenate([axis.mean for axis in axes]),
        half_variance=np.concatenate([axis.half_variance for axis in axes]),
    )


def _space_scales(longest_side: int) -> list[_Scale]:
    """Return the scales in space, with blurs of up to a quarter of the grid."""
    scales: list[_Scale] = list(_UNBLURRED_SPACE_SCALES)
    blur = _MIN_SPACE_BLUR
    while blur < longest_side / 4:
        scales += [(blur, blur), (blur, 2.2 * blur)]
        blur *= 1.8
    return scales


def _filter_maps(maps: Floats, down: Floats, across: Floats) -> Floats:
    """Return down @ map @ across.T for each of (maps, rows, cols)."""
    flat = maps.reshape(-1, maps.shape[2]) @ across.T
    return down @ flat.reshape(len(maps), maps.shape[1], -1)
