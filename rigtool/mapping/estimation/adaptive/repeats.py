"""The extra noise of a repeating stimulus: repeats do not average away what a filter misses."""

import math
import zlib
from collections import deque

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.base import FilterLayout

_MAX_HISTORIES = 2048
# On a tiny grid short histories recur by chance, so at least this many checks must match.
_MIN_MATCHING_CHECKS = 96


class RepeatNoise:
    """Measures the covariance between the counts of frames that had the same history.

    A history is known by its hash. To bound the memory, only hashes divisible by a stride are kept,
    and each stands for that many. The stride doubles whenever too many are kept.
    """

    def __init__(self, layout: FilterLayout) -> None:
        depth = max(layout.lags, math.ceil(_MIN_MATCHING_CHECKS / (layout.rows * layout.cols)))
        self._checksums: deque[int] = deque(maxlen=depth)
        self._last_key = 0
        self._stride = 1
        # For each kept hash: its number of presentations, and their summed counts, (units,).
        self._histories: dict[int, tuple[int, Floats]] = {}
        self._frames = 0.0
        self._pairs = 0.0  # How many pairs of frames had the same history.
        self._pair_products = np.zeros(0)  # (units,): the product of a pair's counts, summed.

    def add_units(self, count: int) -> None:
        """Make room for `count` more units."""
        self._pair_products = with_more_rows(self._pair_products, count)

    def add(self, frames: Floats, counts: Floats) -> None:
        """Take in (frames, features, rows, cols), not centred, and centred (frames, units)."""
        for frame, frame_counts in zip(frames, counts, strict=True):
            self._checksums.append(zlib.crc32(frame.tobytes()))
            key = hash(tuple(self._checksums)) >> 8
            if key == self._last_key:  # A still image is one presentation, however long it stays.
                continue
            self._last_key = key
            self._frames += 1
            if key % self._stride:
                continue
            presentations, total = self._histories.get(key, (0, frame_counts[:0]))
            total = with_more_rows(total, len(frame_counts) - len(total))
            self._pairs += self._stride * presentations
            self._pair_products += self._stride * total * frame_counts
            self._histories[key] = presentations + 1, total + frame_counts
            while len(self._histories) > _MAX_HISTORIES:
                self._double_stride()

    def added_noise(self, unit: int, explained: float) -> float:
        """Return what repeats add to a unit's noise variance.

            repeatable = the mean product of two counts that had the same history
            added = 2 * pairs / frames * max(repeatable - explained, repeatable / 2)

        2 * pairs / frames is the mean number of other presentations of a frame's history. A filter
        overfits a short loop, so at least half the repeatable variance counts as missed.

        Args:
            explained: the variance of the counts that the filter explains.
        """
        if not self._pairs:
            return 0.0
        repeatable = max(0.0, self._pair_products[unit] / self._pairs)
        return 2 * self._pairs / self._frames * max(repeatable - explained, repeatable / 2)

    def _double_stride(self) -> None:
        self._stride *= 2
        self._histories = {
            key: entry for key, entry in self._histories.items() if key % self._stride == 0
        }
