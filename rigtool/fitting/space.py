"""The inputs that a unit's model sees: a part of the grid, as features, centred and scaled."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.fitting.design import Singles
from rigtool.mapping.estimation.adaptive.window import LARGEST_WHOLE_GRID, Box, FitWindow
from rigtool.mapping.estimation.features import FeatureMap
from rigtool.settings.features import FOURIER_POWER

MOST_WEIGHTS = 5000
"""A larger filter loses its finest spatial frequencies, so that its covariance can be inverted."""

_CHUNK_VALUES = 1 << 20


@dataclass(frozen=True)
class InputSpace:
    """Turns frames into *points*, and filters on points back into filters on the grid.

    Attributes:
        grid: (rows, cols) of the whole stimulus.
        box: (top, bottom, left, right) of the part that is used.
        sides: (rows, cols) of the samples that stand for it.
        mean, scale: (points,).
    """

    feature: str
    grid: tuple[int, int]
    box: tuple[int, int, int, int]
    sides: tuple[int, int]
    mean: Floats
    scale: Floats

    @classmethod
    def learn(
        cls, frames: NDArray, feature: str, window: FitWindow
    ) -> tuple["InputSpace", Singles]:
        """The space in which these frames have no mean and unit variance; and them, in it."""
        box, sides = window.box, (window.rows, window.cols)
        edges, grid = (box.top, box.bottom, box.left, box.right), frames.shape[1:]
        points = (raw := cls(feature, grid, edges, sides, np.zeros(1), np.ones(1))).points(frames)
        mean = points.mean(axis=0, dtype=np.float64)
        points -= mean
        power = np.einsum("tp,tp->p", points, points, dtype=np.float64) / len(points)
        by_feature = np.sqrt(power.reshape(-1, math.prod(sides)).mean(axis=1))
        scale = np.where(by_feature > 0, by_feature, 1.0).repeat(math.prod(sides))
        points /= scale
        return replace(raw, mean=mean, scale=scale), points

    @property
    def features(self) -> FeatureMap:
        return FeatureMap(self.feature)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the points: (features, rows, cols)."""
        return len(self.features.names), self.sides[0], self.sides[1]

    @property
    def window(self) -> FitWindow:
        return FitWindow(Box(*self.box), *self.sides)

    def points(self, frames: NDArray) -> Singles:
        """From (frames, rows, cols) on the grid to (frames, points)."""
        return self.points_in_box(frames[:, self.window.slices[0], self.window.slices[1]])

    def points_in_box(self, frames: NDArray) -> Singles:
        features, window = self.features, self.window
        points = np.empty((len(frames), math.prod(self.shape)), np.float32)
        step = max(1, _CHUNK_VALUES // math.prod(frames.shape[1:]))
        for start in range(0, len(frames), step):
            maps = features(frames[start : start + step])
            points[start : start + step] = (window.sample(maps) - self.mean) / self.scale
        return points

    def patch(self, filters: NDArray) -> Patch:
        """From (..., points) to (..., features, rows, cols) in the box, per unit of feature."""
        maps = self.features.unfold(self.window.spread(filters / self.scale))
        return Patch(maps, self.box[0], self.box[2])

    def on_grid(self, patch: Patch) -> Floats:
        """A window's spectrum spans the same frequencies as the grid's, so it is stretched."""
        whole = patch.on_grid(*self.grid)
        if FOURIER_POWER in self.features.names:
            down, across = map(_nearest_frequencies, self.grid, patch.weights.shape[-2:])
            plane = self.features.names.index(FOURIER_POWER)
            whole[..., plane, :, :] = patch.weights[..., plane, :, :][..., down, :][..., across]
        return whole


def whole_grid(grid: tuple[int, int]) -> FitWindow:
    return FitWindow(Box(0, grid[0], 0, grid[1]), *grid)


def within_limits(box: Box, lags: int, features: int) -> FitWindow:
    """The box, sampled as finely as the models can bear."""
    (rows, cols), most = box.sides, min(LARGEST_WHOLE_GRID, MOST_WEIGHTS // (lags * features))
    if rows * cols > most:
        rows = int(np.clip(round(rows * math.sqrt(most / (rows * cols))), 1, most))
        cols = min(cols, most // rows)
    return FitWindow(box, rows, cols)


def _nearest_frequencies(wanted: int, held: int) -> NDArray[np.intp]:
    index = np.rint((np.arange(wanted) - wanted // 2) * held / wanted).astype(int) + held // 2
    return index.clip(0, held - 1)
