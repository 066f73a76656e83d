"""The cosine between a map and a real cell's filter, measured with no model of the cell."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_RUN_FRAMES = 300  # The two halves take turns, with runs of this length.
_FRAMES_AT_ONCE = 2000
_RADIUS = 9


@dataclass(frozen=True)
class Reference:
    """Two spike-triggered averages, a and b, from interleaved halves of frames that no map saw.

    Their noises are independent, so a . b estimates the true filter's power, and for a map f:

        true cosine = f . (a + b) / 2 / (|f| * sqrt(a . b))

    Attributes:
        mean: (units, lags, rows, cols), (a + b) / 2.
        length: (units,), sqrt(a . b).
    """

    mean: NDArray
    length: NDArray

    @classmethod
    def measure(
        cls, frames: NDArray, counts: NDArray, lags: int, start: int, centres: NDArray | None = None
    ) -> "Reference":
        """Use the frames from `start` on.

        Args:
            centres: (units, 2). With them, a . b is summed only within 9 checks of each, since the
                rest of a large grid adds nothing but noise.
        """
        later = np.arange(start, len(frames))
        half = later // _RUN_FRAMES % 2
        first, second = (_average(frames, counts, lags, later[half == which]) for which in (0, 1))
        products = (first * second).sum(axis=1)
        if centres is not None:
            for unit, (row, col) in enumerate(centres):
                near = np.zeros(products.shape[1:], bool)
                top, left = max(0, row - _RADIUS), max(0, col - _RADIUS)
                near[top : row + _RADIUS, left : col + _RADIUS] = True
                products[unit] *= near
        return cls((first + second) / 2, np.sqrt(products.sum(axis=(1, 2))))

    def cosine(self, unit: int, rf: NDArray) -> float:
        """The true cosine of a (lags, rows, cols) map; 0 for one that is empty or NaN."""
        size = np.linalg.norm(rf)
        return float(np.vdot(rf, self.mean[unit]) / size / self.length[unit]) if size > 0 else 0.0

    def cosines(self, rf: NDArray) -> NDArray:
        """The true cosine of each of (units, lags, rows, cols)."""
        return np.array([self.cosine(unit, each) for unit, each in enumerate(rf)])


def _average(frames: NDArray, counts: NDArray, lags: int, chosen: NDArray) -> NDArray:
    centred = (counts[chosen] - counts[chosen].mean(axis=0)).astype(np.float32)
    sums = np.zeros((counts.shape[1], lags, frames[0].size), np.float32)
    for first in range(0, len(chosen), _FRAMES_AT_ONCE):
        part = slice(first, first + _FRAMES_AT_ONCE)
        for lag in range(lags):
            shown = frames[chosen[part] - lag].astype(np.float32)
            sums[:, lag] += centred[part].T @ shown.reshape(len(shown), -1)
    return sums.reshape(-1, lags, *frames.shape[1:]) / len(chosen)
