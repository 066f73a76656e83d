"""Where a stimulus' checks are on the screen."""

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rigtool.estimation.base import Floats
from rigtool.estimation.patches import Patch

_MOST_PROBES = 12


@dataclass(frozen=True)
class Grid:
    """Where the checks are on the screen.

    Attributes:
        check: a check's (width, height).
        centre: the grid's middle, (right, up).
        rotation_deg: how far the grid is turned about it, anticlockwise.
        unit: "deg"; or "checks", from the bottom left, where the stimulus' size is not known.
    """

    rows: int
    cols: int
    check: tuple[float, float]
    centre: tuple[float, float]
    rotation_deg: float = 0.0
    unit: str = "deg"

    @classmethod
    def in_checks(cls, rows: int, cols: int) -> "Grid":
        return cls(rows, cols, (1.0, 1.0), (cols / 2, rows / 2), unit="checks")

    @property
    def turn(self) -> Floats:
        """From (right, up) on the grid to the same on the screen."""
        cos, sin = (f(math.radians(self.rotation_deg)) for f in (math.cos, math.sin))
        return np.array([[cos, -sin], [sin, cos]])

    def named(self, measure: str) -> str:
        """A measure's name, in checks where the size in degrees is not known."""
        if self.unit == "deg":
            return measure
        return re.sub(r"(\b|_)(x|y|size|width|length)_deg$", r"\1\2_checks", measure).replace(
            "_cpd", "_per_check"
        )

    def places(self, patch: Patch) -> Floats:
        """The (right, up) of a patch's checks on the screen, (2, checks)."""
        rows, cols = np.indices(patch.weights.shape[-2:]).reshape(2, -1)
        right = (patch.left + cols - (self.cols - 1) / 2) * self.check[0]
        up = ((self.rows - 1) / 2 - patch.top - rows) * self.check[1]
        return self.turn @ np.array([right, up]) + np.array(self.centre)[:, np.newaxis]

    def sampler(self, source: "Grid") -> sparse.csr_array:
        """A matrix from a flat frame on another grid to its mean over each of these checks.

        The screen is grey beyond that grid.
        """
        centres = self.places(Patch(np.empty((self.rows, self.cols))))
        sides = (min(_MOST_PROBES, 3 * math.ceil(own / min(source.check))) for own in self.check)
        steps = np.meshgrid(*((np.arange(side) + 0.5) / side - 0.5 for side in sides))
        offsets = self.turn @ (np.reshape(steps, (2, -1)) * np.reshape(self.check, (2, 1)))
        probes = centres[:, :, np.newaxis] + (offsets - np.reshape(source.centre, (2, 1)))[:, None]
        right, up = np.tensordot(source.turn.T, probes, 1)
        col = np.floor(right / source.check[0] + source.cols / 2).astype(int)
        row = np.floor(source.rows / 2 - up / source.check[1]).astype(int)
        inside = (col >= 0) & (col < source.cols) & (row >= 0) & (row < source.rows)
        where = np.nonzero(inside)[0], (row * source.cols + col)[inside]
        shares = np.full(inside.sum(), 1 / offsets.shape[1], np.float32)
        return sparse.csr_array((shares, where), (self.rows * self.cols, source.rows * source.cols))

    def resample(self, frames: NDArray, source: "Grid") -> NDArray:
        """From (frames, rows, cols) on another grid to the same on this one."""
        if source == self:
            return frames
        flat = (self.sampler(source) @ frames.reshape(len(frames), -1).T).T
        return np.ascontiguousarray(flat).reshape(-1, self.rows, self.cols)
