"""The part of the grid in which a unit's field is fitted."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive.covariance import cosine_basis

LARGEST_WHOLE_GRID = 576
"""Up to this many checks, every unit is fitted on the whole grid."""

_SHORTEST_SIDE = 16
_USUAL_SAMPLES, _FINE_SAMPLES = 16**2, 26**2


@dataclass(frozen=True)
class Box:
    """A rectangle of checks, with the edges that slices take."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def around(cls, row: float, col: float, down: float, across: float, grid: "Box") -> "Box":
        """The checks of `grid` that lie within `down` and `across` of a point."""
        top, left = max(0, round(row - down)), max(0, round(col - across))
        bottom, right = round(row + down) + 1, round(col + across) + 1
        return cls(top, min(grid.bottom, bottom), left, min(grid.right, right))

    @property
    def sides(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def __or__(self, other: "Box") -> "Box":
        """The smallest box that holds both."""
        top, left = min(self.top, other.top), min(self.left, other.left)
        return Box(top, max(self.bottom, other.bottom), left, max(self.right, other.right))

    def widened(self, by: int) -> "Box":
        return Box(self.top - by, self.bottom + by, self.left - by, self.right + by)

    def holds(self, other: "Box") -> bool:
        return self | other == self


@dataclass(frozen=True)
class FitWindow:
    """A box, and how many samples stand for it on each side.

    A box too large to fit check by check loses its finest spatial frequencies. The resampling is
    orthonormal, so lengths and cosines are the same in the window as on the grid.
    """

    box: Box
    rows: int
    cols: int

    @classmethod
    def holding(cls, wanted: Box, grid: Box, fine: bool) -> "FitWindow":
        top, bottom = _stretch(wanted.top, wanted.bottom, grid.bottom)
        left, right = _stretch(wanted.left, wanted.right, grid.right)
        rows, cols = bottom - top, right - left
        if (shrink := np.sqrt((_FINE_SAMPLES if fine else _USUAL_SAMPLES) / (rows * cols))) < 1:
            rows, cols = max(1, round(rows * shrink)), max(1, round(cols * shrink))
        return cls(Box(top, bottom, left, right), rows, cols)

    @property
    def is_fine(self) -> bool:
        return self.rows * self.cols > 1.2 * _USUAL_SAMPLES

    def is_like(self, other: "FitWindow") -> bool:
        return (self.box.sides, self.rows, self.cols) == (other.box.sides, other.rows, other.cols)

    def in_each_quarter(self, grid: Box) -> tuple["FitWindow", ...]:
        """Four windows like this one, spread over the grid."""
        rows, cols = self.box.sides
        tops = [round(share * (grid.bottom - rows)) for share in (0.15, 0.85)]
        lefts = [round(share * (grid.right - cols)) for share in (0.15, 0.85)]
        boxes = (Box(top, top + rows, left, left + cols) for top in tops for left in lefts)
        return tuple(FitWindow(box, self.rows, self.cols) for box in boxes)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.box.top, self.box.bottom), slice(self.box.left, self.box.right)

    def take(self, maps: NDArray) -> Floats:
        """(n, planes, rows, cols) on the grid, to (n, points)."""
        return self.sample(maps[:, :, self.slices[0], self.slices[1]])

    def sample(self, boxed: NDArray) -> Floats:
        """(n, planes, rows, cols) in the box, to (n, points)."""
        if (self.rows, self.cols) != self.box.sides:
            down, across = self._resampling()
            boxed = down @ boxed @ across.T
        return np.ascontiguousarray(boxed, np.float64).reshape(
            len(boxed), math.prod(boxed.shape[1:])
        )

    def spread(self, points: Floats) -> Floats:
        """(..., points) to (..., planes, rows, cols) in the box."""
        maps = points.reshape(*points.shape[:-1], -1, self.rows, self.cols)
        if (self.rows, self.cols) == self.box.sides:
            return maps
        down, across = self._resampling()
        return down.T @ maps @ across

    def _resampling(self) -> tuple[Floats, Floats]:
        rows, cols = self.box.sides
        return _low_pass(rows, self.rows), _low_pass(cols, self.cols)


@lru_cache(64)
def _low_pass(length: int, samples: int) -> Floats:
    return cosine_basis(samples).T @ cosine_basis(length)[:samples]


def _stretch(start: int, stop: int, length: int) -> tuple[int, int]:
    """A range about the same middle, with room to spare, in one of a few sizes."""
    size = _SHORTEST_SIDE
    while size < stop - start:
        size = 8 * round(size * 1.4 / 8)
    size = min(size, length)
    first = min(max(0, (start + stop - size) // 2), length - size)
    return first, first + size
