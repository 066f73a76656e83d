"""A filter that is zero outside a rectangle, so that a large grid costs only what is used."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Patch:
    """Attributes: weights: (..., rows, cols), with its first check at (top, left) of the grid."""

    weights: NDArray[np.float64]
    top: int = 0
    left: int = 0

    @property
    def box(self) -> tuple[int, int, int, int]:
        """(top, bottom, left, right), as slices take them."""
        rows, cols = self.weights.shape[-2:]
        return self.top, self.top + rows, self.left, self.left + cols

    def on_grid(self, rows: int, cols: int) -> NDArray[np.float64]:
        top, bottom, left, right = self.box
        whole = np.zeros((*self.weights.shape[:-2], rows, cols))
        whole[..., top:bottom, left:right] = self.weights
        return whole

    def change_from(self, earlier: "Patch") -> float:
        """Ringach's Δw: the length of the difference, over this filter's length."""
        now, then = self.weights, earlier.weights
        if self.box != earlier.box:
            _, rows, _, cols = np.maximum(self.box, earlier.box)
            now, then = self.on_grid(rows, cols), earlier.on_grid(rows, cols)
        length = float(np.linalg.norm(now))
        return float(np.linalg.norm(now - then)) / length if length else 0.0
