"""The energy model's inputs: luminance, rectified contrast and oriented energy, at several scales.

Each is a map of one frame, averaged in Gaussian pools whose spacing doubles until one pool covers
the frame. The coarse pools add nothing that the fine ones lack. They let a prior that treats all
weights as independent favour smooth maps.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Singles

LINEAR, RECTIFIED, UNTUNED, TUNED = range(4)
"""The kinds of plane: the frame; its absolute value; energy averaged over the orientations; and the
differences between the orientations' energies."""

# The most places that the finest plane of a kind may have, over all the features.
_MAX_PLACES = {LINEAR: 1024, RECTIFIED: 256, UNTUNED: 100, TUNED: 100}
_FINEST_PERIOD = 3.0  # In checks.
_SMALL_GRID_PERIOD = 12.0
_PERIOD_RATIO = 1.5
_SD_PER_PERIOD = 0.4  # Of a Gabor filter's envelope.
_ORIENTATIONS = 4
_EXPONENT = 0.5  # Energy is this power of a pair's amplitude, since responses saturate.
_POOL_SD = 0.5  # In spacings.


@dataclass(frozen=True)
class Plane:
    """One map, pooled at one spacing. It has features * len(rows) * len(cols) points.

    Attributes:
        kind: `LINEAR`, `RECTIFIED`, `UNTUNED` or `TUNED`.
        period: of its Gabor filters, in checks; 0 if it has none.
        contrast: for a `TUNED` plane, which difference between orientations it holds; else 0.
        spacing: between its pools, in checks.
        rows, cols: the pools' centres, in checks.
    """

    kind: int
    period: float
    contrast: int
    spacing: float
    rows: Floats
    cols: Floats

    @property
    def pool_sd(self) -> float:
        """The standard deviation of a pool, in checks. At a spacing of 1, a pool is one check."""
        return _POOL_SD * self.spacing if self.spacing > 1 else 0.1

    @property
    def reach(self) -> float:
        """The standard deviation, in checks, of the region whose contrast drives one point."""
        return math.hypot(self.pool_sd, _SD_PER_PERIOD * self.period / math.sqrt(2))


class Pyramid:
    """The transform from (features, rows, cols) maps to the energy model's points.

    Attributes:
        planes: in the order of the points.
        plane, row, col: (points,), each point's index in `planes`, and its pool's centre.
        sizes: (planes * features,), the number of points in each feature of each plane.
    """

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape = shape
        features, rows, cols = shape
        self._angles = np.pi * np.arange(_ORIENTATIONS) / _ORIENTATIONS
        if min(rows, cols) == 1:  # Bars vary in one direction only.
            self._angles = np.array([0.0 if rows == 1 else np.pi / 2])
        self._contrasts = _orientation_contrasts(self._angles)
        self.planes = [*self._pooled(LINEAR, 0.0, 0), *self._pooled(RECTIFIED, 0.0, 0)]
        self._periods = []
        period = _FINEST_PERIOD
        # A field may fill a small grid, so there the periods go a little beyond its side.
        side = max(rows, cols)
        while period <= max(side / 1.5, min(1.25 * side, _SMALL_GRID_PERIOD)):
            self._periods.append(period)
            for contrast in range(len(self._contrasts)):
                self.planes += self._pooled(TUNED if contrast else UNTUNED, period, contrast)
            period *= _PERIOD_RATIO

        places = np.array([len(plane.rows) * len(plane.cols) for plane in self.planes])
        self.sizes = places.repeat(features)
        self.plane = np.arange(len(places)).repeat(features * places)
        centres = [np.meshgrid(plane.rows, plane.cols, indexing="ij") for plane in self.planes]
        self.row, self.col = np.hstack([np.tile(np.reshape(c, (2, -1)), features) for c in centres])

    @cached_property
    def is_linear(self) -> NDArray[np.bool_]:
        """Whether each of the (points,) is linear in the frame."""
        return np.array([plane.kind == LINEAR for plane in self.planes])[self.plane]

    def __call__(self, maps: NDArray) -> Singles:
        """Turn (frames, features, rows, cols) into (frames, points)."""
        images = maps.reshape(-1, *self.shape[1:]).astype(np.float32)
        sources = {0.0: np.stack([images, np.abs(images)])}
        sources |= {period: self._energies(images, period) for period in self._periods}
        pooled = []
        for plane, (down, across) in zip(self.planes, self._pools, strict=True):
            source = sources[plane.period][plane.contrast if plane.period else plane.kind]
            pooled.append(_separable(down, source, across).reshape(len(maps), -1))
        return np.hstack(pooled)

    def to_checks(self, weights: Floats, means: Floats) -> Floats:
        """Express weights on the points as two filters on the checks.

        The first weights the frame, and is exact. The second weights the frame's absolute value.
        It is exact for rectified contrast. An energy's weight is shared among the checks that drive
        it, and scaled by how fast it grows with the contrast of the whole stimulus. Differences
        between orientations do not grow with that, so they are left out.

        Args:
            weights: (lags, points), per unit of each point.
            means: (points,), over the stimulus.

        Returns:
            (2, lags, features, rows, cols).
        """
        features, rows, cols = self.shape
        filters = np.zeros((2, len(weights), *self.shape))
        by_plane = [
            means[self.plane == index].reshape(features, len(plane.rows), -1)
            for index, plane in enumerate(self.planes)
        ]
        finest_rectified = [plane.kind for plane in self.planes].index(RECTIFIED)
        mean_contrast = by_plane[finest_rectified].mean(axis=(1, 2), keepdims=True) + 1e-30
        for index, plane in enumerate(self.planes):
            if plane.kind == TUNED:
                continue
            pooled = weights[:, self.plane == index].reshape(-1, *by_plane[index].shape)
            if plane.kind == UNTUNED:
                pooled = pooled * _EXPONENT * by_plane[index] / mean_contrast
            down = _gaussians(plane.rows, np.arange(rows), plane.reach)
            across = _gaussians(plane.cols, np.arange(cols), plane.reach)
            filters[int(plane.kind != LINEAR)] += down.T @ pooled @ across
        return filters

    def _pooled(self, kind: int, period: float, contrast: int) -> list[Plane]:
        """Return the planes of one map, from the finest spacing that is allowed to one pool."""
        features, rows, cols = self.shape
        spacing = max(1.0, period / 2)
        max_places = max(1, _MAX_PLACES[kind] // features)
        while math.ceil(rows / spacing) * math.ceil(cols / spacing) > max_places:
            spacing = math.floor(spacing) + 1
        planes = []
        while True:
            centres = _centres(rows, spacing), _centres(cols, spacing)
            planes.append(Plane(kind, period, contrast, spacing, *centres))
            if 2 * spacing >= max(rows, cols):
                return planes
            spacing *= 2

    def _gabor_centres(self, period: float) -> list[Floats]:
        return [_centres(side, max(1.0, period / 3)) for side in self.shape[1:]]

    @cached_property
    def _pools(self) -> list[tuple[Singles, Singles]]:
        """Each plane's matrices that average its source down the columns and along the rows."""
        pools = []
        for plane in self.planes:
            rows, cols = self._gabor_centres(plane.period)
            down = _gaussians(plane.rows, rows, plane.pool_sd)
            pools.append((down, _gaussians(plane.cols, cols, plane.pool_sd)))
        return pools

    @cached_property
    def _gabors(self) -> dict[float, list[tuple[NDArray, NDArray]]]:
        """For each period, the two factors of the envelope and then of each Gabor filter."""
        gabors = {}
        checks = [np.arange(side) for side in self.shape[1:]]
        for period in self._periods:
            down, across = (
                _gaussians(centres, at, _SD_PER_PERIOD * period)
                for centres, at in zip(self._gabor_centres(period), checks, strict=True)
            )
            gabors[period] = [(down, across)]
            for angle in self._angles:
                turn = 2j * np.pi / period
                gabors[period].append(
                    (
                        (down * np.exp(turn * np.sin(angle) * checks[0])).astype(np.complex64),
                        (across * np.exp(turn * np.cos(angle) * checks[1])).astype(np.complex64),
                    )
                )
        return gabors

    def _energies(self, images: Singles, period: float) -> Singles:
        """Return the (contrasts, images, rows, cols) energy at one period, before pooling."""
        (down, across), *gabors = self._gabors[period]
        local_mean = _separable(down, images, across)
        amplitudes = []
        for down, across in gabors:
            to_uniform = np.outer(down.sum(axis=1), across.sum(axis=1))
            amplitudes.append(np.abs(_separable(down, images, across) - to_uniform * local_mean))
        return np.tensordot(self._contrasts, np.array(amplitudes) ** _EXPONENT, 1)


@lru_cache(8)
def pyramid_for(shape: tuple[int, int, int]) -> Pyramid:
    """Return the pyramid of (features, rows, cols) maps."""
    return Pyramid(shape)


def _orientation_contrasts(angles: Floats) -> Singles:
    """Return the (contrasts, angles) mean over the orientations, and its circular harmonics."""
    harmonics = [np.ones(len(angles))]
    for order in range(1, len(angles) // 2 + 1):
        harmonics += [np.cos(2 * order * angles), np.sin(2 * order * angles)]
    return (np.array(harmonics[: len(angles)]) / len(angles)).astype(np.float32)


def _centres(length: int, spacing: float) -> Floats:
    """Return evenly spaced places that cover `length` checks, symmetric about their middle."""
    count = math.ceil(length / spacing)
    return (length - 1) / 2 + spacing * (np.arange(count) - (count - 1) / 2)


def _gaussians(centres: Floats, at: NDArray, sd: float) -> Singles:
    """Return (centres, at) Gaussian weights, whose rows sum to 1."""
    exponents = -0.5 * (np.subtract.outer(centres, at) / sd) ** 2
    weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
    weights[weights < 1e-6] = 0  # Tiny numbers would be slow to multiply.
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _separable(down: NDArray, images: NDArray, across: NDArray) -> NDArray:
    """Return down @ image @ across.T for each of (images, rows, cols)."""
    along_rows = images.reshape(-1, images.shape[2]) @ across.T
    return down @ along_rows.reshape(len(images), -1, len(across))
