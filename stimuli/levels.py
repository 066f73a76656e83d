"""Reading an array's numbers as contrast, whichever of the usual scales they are on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stimuli.base import Frame, StimulusError

# A movie may be memory-mapped and larger than memory, so it is scanned this many values at a time.
_CHUNK_VALUES = 1 << 22


@dataclass(frozen=True)
class Levels:
    """The values that stand for black and for white."""

    black: float
    white: float

    def contrast(self, values: NDArray) -> Frame:
        """Convert values to contrast, linearly, with black at -1 and white at 1."""
        grey = (self.white + self.black) / 2
        half_range = (self.white - self.black) / 2
        return ((np.asarray(values, np.float64) - grey) / half_range).astype(np.float32)


def find_levels(movie: NDArray) -> Levels:
    """Choose the black and white levels of a (frames, ...) array from its range.

    An array with negative values has grey at 0. Any other runs from 0 to the first of 1, 255 and
    65535 that covers it, or else to its own maximum.
    """
    if movie.dtype.kind not in "biuf":
        raise StimulusError(f"The stimulus holds {movie.dtype} values. Save it as real numbers.")
    low, high = np.inf, -np.inf
    step = max(1, _CHUNK_VALUES // movie[0].size)
    for start in range(0, len(movie), step):
        chunk = movie[start : start + step]
        finite = np.isfinite(chunk).reshape(len(chunk), -1).all(axis=1)
        if not finite.all():
            raise StimulusError(
                f"Frame {start + int(finite.argmin())} of the stimulus holds NaN or infinity. "
                "Replace those values with what the screen showed."
            )
        low, high = min(low, float(chunk.min())), max(high, float(chunk.max()))
    if low == high:
        raise StimulusError(f"Every value of the stimulus is {low:g}. Is it the right array?")
    if low < 0:
        peak = max(1.0, -low, high)
        return Levels(-peak, peak)
    for white in (1.0, 255.0, 65535.0):
        if high <= white:
            return Levels(0.0, white)
    return Levels(0.0, high)
