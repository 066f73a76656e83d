"""Where a stimulus' checks are on the screen."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch

# Resampling averages a square array of points in each check, with at most this many on a side.
_MAX_SAMPLES_PER_SIDE = 12


@dataclass(frozen=True)
class Grid:
    """The position, size and rotation of a grid of checks on the screen.

    A position is (right, up). Row 0 is the top row of the grid.

    Attributes:
        check: a check's (width, height).
        centre: the position of the grid's middle.
        rotation_deg: the grid's rotation about its middle, anticlockwise.
        unit: the unit of positions and sizes. It is "deg"; or, if the stimulus' size is not known,
            "checks", measured from the bottom left.
    """

    rows: int
    cols: int
    check: tuple[float, float]
    centre: tuple[float, float]
    rotation_deg: float = 0.0
    unit: str = "deg"

    @classmethod
    def in_checks(cls, rows: int, cols: int) -> "Grid":
        """Return the grid of a stimulus whose size in degrees is not known."""
        return cls(rows, cols, (1.0, 1.0), (cols / 2, rows / 2), unit="checks")

    @property
    def rotation_matrix(self) -> Floats:
        """The (2, 2) rotation matrix from (right, up) on the grid to (right, up) on the screen."""
        angle = math.radians(self.rotation_deg)
        cos, sin = math.cos(angle), math.sin(angle)
        return np.array([[cos, -sin], [sin, cos]])

    def measure_name(self, measure: str) -> str:
        """Return a measure's name in this grid's unit: "x_deg" may become "x_checks"."""
        if self.unit == "deg":
            return measure
        name = re.sub(r"(\b|_)(x|y|size|width|length)_deg$", r"\1\2_checks", measure)
        return name.replace("_cpd", "_per_check")

    def check_positions(self, patch: Patch) -> Floats:
        """Return the screen position of each check of a patch, row by row: (2, checks)."""
        rows, cols = np.indices(patch.weights.shape[-2:]).reshape(2, -1)
        right = (patch.left + cols - (self.cols - 1) / 2) * self.check[0]
        up = ((self.rows - 1) / 2 - patch.top - rows) * self.check[1]
        return self.rotation_matrix @ np.array([right, up]) + np.array(self.centre)[:, np.newaxis]

    def centres(self) -> Floats:
        """Return the screen position of every check's centre: (2, rows, cols)."""
        whole_grid = Patch(np.empty((self.rows, self.cols)))
        return self.check_positions(whole_grid).reshape(2, self.rows, self.cols)

    def checks_at(self, positions: NDArray) -> NDArray[np.intp]:
        """Return the flat index of the check at each screen position, or -1 off the grid.

        Args:
            positions: (2, ...). The result has shape (...).
        """
        offsets = positions - np.reshape(self.centre, (2, *[1] * (positions.ndim - 1)))
        right, up = np.tensordot(self.rotation_matrix.T, offsets, 1)
        col = np.floor(right / self.check[0] + self.cols / 2).astype(int)
        row = np.floor(self.rows / 2 - up / self.check[1]).astype(int)
        inside = (col >= 0) & (col < self.cols) & (row >= 0) & (row < self.rows)
        return np.where(inside, row * self.cols + col, -1)

    def _resampling_matrix(self, source: "Grid") -> sparse.csr_array:
        """Return the (checks, source checks) matrix that resamples a flattened frame.

        Entry (i, j) is the fraction of the sample points in check i that lie in source check j.
        """
        centres = self.centres().reshape(2, -1)
        samples_per_side = [
            min(_MAX_SAMPLES_PER_SIDE, 3 * math.ceil(side / min(source.check)))
            for side in self.check
        ]
        # Each sample point's offset from its check's centre: in checks, then on the screen.
        steps = np.meshgrid(*((np.arange(count) + 0.5) / count - 0.5 for count in samples_per_side))
        offsets = self.rotation_matrix @ (
            np.reshape(steps, (2, -1)) * np.reshape(self.check, (2, 1))
        )
        source_checks = source.checks_at(centres[:, :, np.newaxis] + offsets[:, np.newaxis])
        inside = source_checks >= 0
        indices = np.nonzero(inside)[0], source_checks[inside]
        weights = np.full(inside.sum(), 1 / offsets.shape[1], np.float32)
        shape = (self.rows * self.cols, source.rows * source.cols)
        return sparse.csr_array((weights, indices), shape)

    def resampler(self, source: "Grid") -> Callable[[NDArray], NDArray]:
        """Return a function that resamples (frames, rows, cols) from `source` onto this grid.

        Each check gets the mean of the screen over its area. The screen is grey beyond `source`.
        """
        if source == self:
            return lambda frames: frames
        matrix = self._resampling_matrix(source)

        def resample(frames: NDArray) -> NDArray:
            flat = (matrix @ frames.reshape(len(frames), -1).T).T
            return np.ascontiguousarray(flat).reshape(-1, self.rows, self.cols)

        return resample
