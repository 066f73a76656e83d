"""A filter that is zero outside a rectangle, so that a large grid costs only what is used."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Patch:
    """The rectangle of a filter outside which all its weights are zero.

    Attributes:
        weights: (..., rows, cols), the weights inside the rectangle.
        top, left: the row and column of the rectangle's first check in the whole grid.
    """

    weights: NDArray[np.float64]
    top: int = 0
    left: int = 0

    @property
    def box(self) -> tuple[int, int, int, int]:
        """The rectangle as (top, bottom, left, right). As in a slice, the ends are excluded."""
        rows, cols = self.weights.shape[-2:]
        return self.top, self.top + rows, self.left, self.left + cols

    def on_grid(self, rows: int, cols: int) -> NDArray[np.float64]:
        """Return the weights on the whole grid, (..., rows, cols), with zeros outside the patch."""
        top, bottom, left, right = self.box
        whole = np.zeros((*self.weights.shape[:-2], rows, cols))
        whole[..., top:bottom, left:right] = self.weights
        return whole

    def change_from(self, earlier: "Patch") -> float:
        """Return Ringach's Δw = |w - w_earlier| / |w|, or 0 if this filter, w, is zero."""
        weights, earlier_weights = self.weights, earlier.weights
        if self.box != earlier.box:
            _, rows, _, cols = np.maximum(self.box, earlier.box)
            weights, earlier_weights = self.on_grid(rows, cols), earlier.on_grid(rows, cols)
        norm = float(np.linalg.norm(weights))
        return float(np.linalg.norm(weights - earlier_weights)) / norm if norm else 0.0
