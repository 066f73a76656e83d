"""The inputs that a unit's model sees: a part of the grid, as features, centred and scaled."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.fitting.design import Singles
from rigtool.fitting.pyramid import pyramid_for
from rigtool.mapping.estimation.adaptive.window import MAX_WHOLE_GRID_CHECKS, Box, FitWindow
from rigtool.mapping.estimation.features import FeatureMap
from rigtool.settings.features import FOURIER_POWER

MAX_WEIGHTS = 5000
"""A larger filter loses its finest spatial frequencies, so that its covariance can be inverted."""

_CHUNK_VALUES = 1 << 20  # The stimulus is read about this many values at a time.
# A pyramid covers the whole of a grid with up to the first number of checks. It loses the finest
# spatial frequencies of a box with more than the second.
_MAX_WHOLE_PYRAMID_CHECKS, _MAX_PYRAMID_CHECKS = 32**2, 48**2
_MIN_PLANE_SD = 1e-4  # As a share of its mean. Less than this is only rounding.


@dataclass(frozen=True)
class InputSpace:
    """The mapping from frames to a model's inputs, and from its filters back to the grid.

        points = (resample(features(frame in the box)) - mean) / scale

    A *point* is one feature at one place, so a frame has features * rows * cols of them. Saved fits
    store the fields by name.

    Attributes:
        feature: the name of the feature map.
        grid: (rows, cols) of the whole stimulus.
        box: (top, bottom, left, right) of the part that is used.
        sides: (rows, cols) after resampling; the box's own, unless it is too large.
        mean: (points,).
        scale: (points,). All the points of one feature, or of its part of a plane, have the same.
        pyramid: whether the resampled features are expanded by a `Pyramid`, whose points then take
            their place.
    """

    feature: str
    grid: tuple[int, int]
    box: tuple[int, int, int, int]
    sides: tuple[int, int]
    mean: Floats
    scale: Floats
    pyramid: bool = False

    @classmethod
    def learn(
        cls, frames: NDArray, feature: str, window: FitWindow, pyramid: bool = False
    ) -> tuple["InputSpace", Singles]:
        """Find the space in which each point's mean is 0, and each feature's variance is 1.

        Args:
            frames: (frames, rows, cols).

        Returns:
            The space, and the frames in it, as (frames, points).
        """
        box = window.box
        edges = (box.top, box.bottom, box.left, box.right)
        sides = (window.rows, window.cols)
        unscaled = cls(feature, frames.shape[1:], edges, sides, np.zeros(1), np.ones(1), pyramid)
        points = unscaled.points(frames)
        mean = points.mean(axis=0, dtype=np.float64)
        points -= mean
        variance = np.einsum("tp,tp->p", points, points, dtype=np.float64) / len(points)
        sizes = unscaled._map_sizes
        starts = np.cumsum(sizes) - sizes
        sd = np.sqrt(np.add.reduceat(variance, starts) / sizes)
        floor = _MIN_PLANE_SD * np.add.reduceat(np.abs(mean), starts) / sizes if pyramid else 0
        scale = np.where(sd > floor, sd, 1.0).repeat(sizes)
        points /= scale
        return replace(unscaled, mean=mean, scale=scale), points

    @property
    def features(self) -> FeatureMap:
        """The feature map that `feature` names."""
        return FeatureMap(self.feature)

    @property
    def shape(self) -> tuple[int, int, int]:
        """How a frame's points are laid out, before any pyramid: (features, rows, cols)."""
        return len(self.features.names), self.sides[0], self.sides[1]

    @property
    def window(self) -> FitWindow:
        """The box together with its resampling."""
        return FitWindow(Box(*self.box), *self.sides)

    @property
    def _map_sizes(self) -> NDArray[np.intp]:
        """The lengths of the runs of points that share a scale."""
        if self.pyramid:
            return pyramid_for(self.shape).sizes
        return np.full(self.shape[0], math.prod(self.sides))

    def points(self, frames: NDArray) -> Singles:
        """Turn (frames, rows, cols) on the whole grid into (frames, points)."""
        rows, cols = self.window.slices
        return self.points_in_box(frames[:, rows, cols])

    def points_in_box(self, frames: NDArray) -> Singles:
        """Turn (frames, rows, cols) that are already cut to the box into (frames, points)."""
        features, window = self.features, self.window
        points = np.empty((len(frames), self._map_sizes.sum()), np.float32)
        step = max(1, _CHUNK_VALUES // math.prod(frames.shape[1:]))
        for start in range(0, len(frames), step):
            chunk: NDArray = window.sample(features(frames[start : start + step]))
            if self.pyramid:
                chunk = pyramid_for(self.shape)(chunk.reshape(-1, *self.shape))
            points[start : start + step] = (chunk - self.mean) / self.scale
        return points

    def patch(self, filters: NDArray) -> Patch:
        """Turn (..., points) filters into (..., features, rows, cols) in the box.

        The weights are then per unit of the feature, and not per standard deviation. A pyramid's
        (lags, points) filter gives the two filters of `Pyramid.to_checks`.
        """
        weights = filters / self.scale
        if self.pyramid:
            weights = pyramid_for(self.shape).to_checks(weights, self.mean)
            weights = weights.reshape(*weights.shape[:2], -1)
        maps = self.features.unfold(self.window.to_checks(weights))
        top, _, left, _ = self.box
        return Patch(maps, top, left)

    def on_grid(self, patch: Patch) -> Floats:
        """Place a (..., features, rows, cols) patch on the whole grid, with zeros around it.

        A map of Fourier power is stretched instead, since a box's spectrum spans the same
        frequencies as the grid's.
        """
        whole = patch.on_grid(*self.grid)
        if FOURIER_POWER in self.features.names:
            rows, cols = map(_nearest_frequencies, self.grid, patch.weights.shape[-2:])
            feature = self.features.names.index(FOURIER_POWER)
            spectrum = patch.weights[..., feature, :, :]
            whole[..., feature, :, :] = spectrum[..., rows, :][..., cols]
        return whole


def whole_grid_window(grid: tuple[int, int]) -> FitWindow:
    """Return the window that holds every check of a (rows, cols) grid, with no resampling."""
    return FitWindow(Box(0, grid[0], 0, grid[1]), *grid)


def limited_window(box: Box, lags: int, features: int) -> FitWindow:
    """Return the box, sampled as finely as `MAX_WEIGHTS` and `MAX_WHOLE_GRID_CHECKS` allow."""
    return _resampled(box, min(MAX_WHOLE_GRID_CHECKS, MAX_WEIGHTS // (lags * features)))


def pyramid_window(box: Box | None, grid: tuple[int, int]) -> FitWindow:
    """Return the window of a pyramid: the whole of a small grid, or else the box with a margin.

    Energy is pooled over a wider region than the spot by which the box was found.
    """
    rows, cols = grid
    if box is None or rows * cols <= _MAX_WHOLE_PYRAMID_CHECKS:
        return _resampled(Box(0, rows, 0, cols), _MAX_PYRAMID_CHECKS)
    wide = box.widened(max(box.sides) // 4)
    on_grid = Box(
        max(0, wide.top), min(rows, wide.bottom), max(0, wide.left), min(cols, wide.right)
    )
    return _resampled(on_grid, _MAX_PYRAMID_CHECKS)


def _resampled(box: Box, max_checks: int) -> FitWindow:
    rows, cols = box.sides
    if rows * cols > max_checks:
        rows = int(np.clip(round(rows * math.sqrt(max_checks / (rows * cols))), 1, max_checks))
        cols = min(cols, max_checks // rows)
    return FitWindow(box, rows, cols)


def _nearest_frequencies(grid_bins: int, box_bins: int) -> NDArray[np.intp]:
    """Return the box's nearest frequency bin to each of the grid's. Zero is in their middles."""
    from_zero = np.rint((np.arange(grid_bins) - grid_bins // 2) * box_bins / grid_bins)
    return (from_zero.astype(int) + box_bins // 2).clip(0, box_bins - 1)
