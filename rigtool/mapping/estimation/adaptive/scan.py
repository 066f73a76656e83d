"""A quick search of a whitened correlation map for places with more power than noise has."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from rigtool.core.arrays import Floats

# (blur, pool): a map is blurred, squared and pooled under a Gaussian. Both are in checks or lags.
_TIME_SCALES = ((0.0, 0.4), (0.7, 1.3), (1.5, 2.5), (4.0, 6.0), (10.0, 15.0))
_FINEST_SPACE_SCALES = ((0.0, 0.5), (0.0, 1.4), (0.0, 3.0))
_FINEST_BLUR = 0.8


@dataclass(frozen=True)
class Spot:
    """A place in a map, with its widths as the standard deviations of its power.

    Attributes:
        score: roughly the log likelihood ratio against noise, before the cost of searching.
        power: the power beyond the noise's, in units of the noise's variance.
    """

    score: float
    power: float
    plane: int
    row: float
    col: float
    width: float
    lag: float
    duration: float


@dataclass(frozen=True)
class _Axis:
    """One scale along one axis, with the mean and the half variance that white noise gives."""

    blur: Floats
    pool: Floats
    centres: Floats
    mean: Floats
    half_variance: Floats


@lru_cache(512)
def _axis(length: int, blur: float, pool: float) -> _Axis:
    def spaced(step: float) -> Floats:
        return np.linspace(0, length - 1, int(np.ceil((length - 1) / max(1.0, step))) + 1)

    def bell(at: Floats, over: Floats, width: float) -> Floats:
        bells = np.exp(-0.5 * (np.subtract.outer(at, over) / max(width, 0.1)) ** 2)
        return bells * (bells > 1e-6)

    samples, centres = spaced(1.3 * blur), spaced(pool)
    blurring = bell(samples, np.arange(length, dtype=float), blur)
    blurring /= np.linalg.norm(blurring, axis=1, keepdims=True)
    pooling = bell(centres, samples, pool)
    half_variance = ((pooling @ (blurring @ blurring.T) ** 2) * pooling).sum(axis=1)
    return _Axis(
        *(a.astype("f4") for a in (blurring, pooling, centres, pooling.sum(1), half_variance))
    )


def _space_scales(side: int) -> list[tuple[float, float]]:
    scales, blur = list(_FINEST_SPACE_SCALES), _FINEST_BLUR
    while blur < side / 4:
        scales += [(blur, blur), (blur, 2.2 * blur)]
        blur *= 1.8
    return scales


def strongest_spot(white: Floats) -> Spot:
    """`white` is (lags, planes, rows, cols), with independent noise of variance 1."""
    lags, planes, rows, cols = white.shape
    scales = [scale for scale in _TIME_SCALES if scale[0] <= lags / 4]
    times = [_axis(lags, *scale) for scale in scales]
    blurred = np.concatenate([axis.blur for axis in times]) @ white.reshape(lags, -1).astype("f4")
    pooling, mean, half_variance, centres, durations = _stacked(lags, tuple(scales))
    best = Spot(0.0, 0.0, 0, (rows - 1) / 2, (cols - 1) / 2, 1.0, (lags - 1) / 2, lags / 2)
    for blur, pool in _space_scales(max(rows, cols)):
        down, across = _axis(rows, blur, pool), _axis(cols, blur, pool)
        maps = blurred.reshape(-1, rows, cols)
        maps = _both_ways(maps, down.blur, across.blur) if blur else maps
        maps = _both_ways(maps * maps, down.pool, across.pool)
        pooled = (pooling @ maps.reshape(len(blurred), -1)).reshape(-1, planes, *maps.shape[1:])
        expected = np.multiply.outer(mean, np.outer(down.mean, across.mean))[:, np.newaxis]
        spread = np.multiply.outer(
            half_variance, np.outer(down.half_variance, across.half_variance)
        )
        freedom = expected**2 / spread[:, np.newaxis]
        ratio = np.maximum(pooled / expected, 1.0)
        scores = freedom / 2 * (ratio - 1 - np.log(ratio))
        time, plane, row, col = at = np.unravel_index(scores.argmax(), scores.shape)
        if scores[at] > best.score:
            best = Spot(
                score=float(scores[at]),
                power=float((ratio[at] - 1) * freedom[time, 0, row, col]),
                plane=int(plane),
                row=float(down.centres[row]),
                col=float(across.centres[col]),
                width=float(np.hypot(pool, blur / 2)),
                lag=float(centres[time]),
                duration=float(durations[time]),
            )
    return best


@lru_cache(64)
def _stacked(lags: int, scales: tuple[tuple[float, float], ...]) -> tuple[Floats, ...]:
    """All the scales in time as one: pooling, mean, half variance, centres and widths."""
    axes = [_axis(lags, *scale) for scale in scales]
    widths = [np.full(len(a.centres), pool) for a, (_, pool) in zip(axes, scales, strict=True)]
    parts = ([a.mean for a in axes], [a.half_variance for a in axes], [a.centres for a in axes])
    return block_diag(*(a.pool for a in axes)), *map(np.concatenate, (*parts, widths))


def _both_ways(maps: Floats, down: Floats, across: Floats) -> Floats:
    flat = maps.reshape(-1, maps.shape[2]) @ across.T
    return down @ flat.reshape(len(maps), maps.shape[1], -1)
