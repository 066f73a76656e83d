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

    def centres(self) -> Floats:
        """The same for every check, (2, rows, cols)."""
        return self.places(Patch(np.empty((self.rows, self.cols)))).reshape(2, self.rows, self.cols)

    def checks_at(self, places: NDArray) -> NDArray[np.intp]:
        """The flat index of the check at each of (2, ...) places on the screen; -1 off the grid."""
        offsets = places - np.reshape(self.centre, (2, *[1] * (places.ndim - 1)))
        right, up = np.tensordot(self.turn.T, offsets, 1)
        col = np.floor(right / self.check[0] + self.cols / 2).astype(int)
        row = np.floor(self.rows / 2 - up / self.check[1]).astype(int)
        inside = (col >= 0) & (col < self.cols) & (row >= 0) & (row < self.rows)
        return np.where(inside, row * self.cols + col, -1)

    def _sampler(self, source: "Grid") -> sparse.csr_array:
        """A matrix from a flat frame on another grid to its mean over each of these checks.

        The screen is grey beyond that grid.
        """
        centres = self.centres().reshape(2, -1)
        sides = (min(_MOST_PROBES, 3 * math.ceil(own / min(source.check))) for own in self.check)
        steps = np.meshgrid(*((np.arange(side) + 0.5) / side - 0.5 for side in sides))
        offsets = self.turn @ (np.reshape(steps, (2, -1)) * np.reshape(self.check, (2, 1)))
        checks = source.checks_at(centres[:, :, np.newaxis] + offsets[:, np.newaxis])
        inside = checks >= 0
        where = np.nonzero(inside)[0], checks[inside]
        shares = np.full(inside.sum(), 1 / offsets.shape[1], np.float32)
        return sparse.csr_array((shares, where), (self.rows * self.cols, source.rows * source.cols))

    def resampler(self, source: "Grid") -> Callable[[NDArray], NDArray]:
        """From (frames, rows, cols) on another grid to the same on this one."""
        if source == self:
            return lambda frames: frames
        matrix = self._sampler(source)

        def resample(frames: NDArray) -> NDArray:
            flat = (matrix @ frames.reshape(len(frames), -1).T).T
            return np.ascontiguousarray(flat).reshape(-1, self.rows, self.cols)

        return resample
