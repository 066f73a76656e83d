"""The part of the grid in which a unit's field is fitted."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive.covariance import cosine_basis

MAX_WHOLE_GRID_CHECKS = 576
"""Up to this many checks, every unit is fitted on the whole grid."""

_MIN_SIDE = 16
# A box with more checks is resampled to about this many: usually, and for a field with fine detail.
_USUAL_SAMPLES, _FINE_SAMPLES = 16**2, 26**2


@dataclass(frozen=True)
class Box:
    """A rectangle of checks. As in a slice, `bottom` and `right` lie just outside it."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def around(cls, row: float, col: float, down: float, across: float, grid: "Box") -> "Box":
        """Return the checks of `grid` within `down` rows and `across` columns of a place."""
        top, left = max(0, round(row - down)), max(0, round(col - across))
        bottom, right = round(row + down) + 1, round(col + across) + 1
        return cls(top, min(grid.bottom, bottom), left, min(grid.right, right))

    @property
    def sides(self) -> tuple[int, int]:
        """Its size in checks, as (rows, cols)."""
        return self.bottom - self.top, self.right - self.left

    def __or__(self, other: "Box") -> "Box":
        """Return the smallest box that holds both."""
        top, left = min(self.top, other.top), min(self.left, other.left)
        return Box(top, max(self.bottom, other.bottom), left, max(self.right, other.right))

    def widened(self, margin: int) -> "Box":
        """Return it with `margin` more checks on every side, even beyond the grid."""
        return Box(self.top - margin, self.bottom + margin, self.left - margin, self.right + margin)

    def holds(self, other: "Box") -> bool:
        """Return whether `other` lies wholly inside it."""
        return self | other == self


@dataclass(frozen=True)
class FitWindow:
    """A box of checks, and the resolution at which it is fitted.

    A box too large to fit check by check loses its finest spatial frequencies. The resampling is
    orthonormal, so a filter's length and cosines are the same in the window as on the grid.

    Attributes:
        rows, cols: how many samples stand for the box. With F features, a window has
            F * rows * cols *points*.
    """

    box: Box
    rows: int
    cols: int

    @classmethod
    def holding(cls, wanted: Box, grid: Box, fine: bool) -> "FitWindow":
        """Return a window of a standard size around `wanted`, with more samples if `fine`."""
        top, bottom = _standard_range(wanted.top, wanted.bottom, grid.bottom)
        left, right = _standard_range(wanted.left, wanted.right, grid.right)
        rows, cols = bottom - top, right - left
        samples = _FINE_SAMPLES if fine else _USUAL_SAMPLES
        shrink = np.sqrt(samples / (rows * cols))
        if shrink < 1:
            rows, cols = max(1, round(rows * shrink)), max(1, round(cols * shrink))
        return cls(Box(top, bottom, left, right), rows, cols)

    @property
    def is_fine(self) -> bool:
        """Whether it has more than the usual number of samples, beyond what rounding adds."""
        return self.rows * self.cols > 1.2 * _USUAL_SAMPLES

    @property
    def checks_per_sample(self) -> float:
        """The spacing of its samples; 1 at full resolution."""
        return math.sqrt(math.prod(self.box.sides) / (self.rows * self.cols))

    def place_on_grid(self, row: float, col: float) -> tuple[float, float]:
        """Turn a place among its samples into one on the grid, in checks."""
        rows, cols = self.box.sides
        return (
            self.box.top + (row + 0.5) * rows / self.rows - 0.5,
            self.box.left + (col + 0.5) * cols / self.cols - 0.5,
        )

    def place_in_samples(self, row: float, col: float) -> tuple[float, float]:
        """Turn a place on the grid into one among its samples."""
        rows, cols = self.box.sides
        return (
            (row - self.box.top + 0.5) * self.rows / rows - 0.5,
            (col - self.box.left + 0.5) * self.cols / cols - 0.5,
        )

    def has_shape_of(self, other: "FitWindow") -> bool:
        """Return whether the two have the same size and resolution, wherever they lie."""
        return (self.box.sides, self.rows, self.cols) == (other.box.sides, other.rows, other.cols)

    def in_each_quarter(self, grid: Box) -> tuple["FitWindow", ...]:
        """Return four windows of this shape, one towards each corner of the grid."""
        rows, cols = self.box.sides
        tops = [round(share * (grid.bottom - rows)) for share in (0.15, 0.85)]
        lefts = [round(share * (grid.right - cols)) for share in (0.15, 0.85)]
        boxes = (Box(top, top + rows, left, left + cols) for top in tops for left in lefts)
        return tuple(FitWindow(box, self.rows, self.cols) for box in boxes)

    @property
    def slices(self) -> tuple[slice, slice]:
        """The rows and the columns of the grid that its box covers."""
        return slice(self.box.top, self.box.bottom), slice(self.box.left, self.box.right)

    def take(self, maps: NDArray) -> Floats:
        """Crop (n, features, rows, cols) on the whole grid, and resample it to (n, points)."""
        down, across = self.slices
        return self.sample(maps[:, :, down, across])

    def sample(self, boxed: NDArray) -> Floats:
        """Resample (n, features, *box.sides), already cropped to the box, to (n, points)."""
        if (self.rows, self.cols) != self.box.sides:
            down, across = self._resampling()
            boxed = down @ boxed @ across.T
        points = math.prod(boxed.shape[1:])
        return np.ascontiguousarray(boxed, np.float64).reshape(len(boxed), points)

    def to_checks(self, points: Floats) -> Floats:
        """Expand (..., points) to (..., features, *box.sides), by the transpose of `sample`."""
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
    """Return the (samples, length) matrix, with orthonormal rows, that keeps the slow cosines."""
    return cosine_basis(samples).T @ cosine_basis(length)[:samples]


def _standard_range(start: int, stop: int, length: int) -> tuple[int, int]:
    """Widen a range about its middle to one of the sizes 16, 24, 32, 48, ..., within `length`."""
    size = _MIN_SIDE
    while size < stop - start:
        size = 8 * round(size * 1.4 / 8)
    size = min(size, length)
    first = min(max(0, (start + stop - size) // 2), length - size)
    return first, first + size
