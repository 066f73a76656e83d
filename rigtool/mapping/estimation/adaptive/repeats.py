"""Noticing a stimulus that repeats, whose repeats do not average away what a filter misses."""

import zlib
from collections import deque

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.base import FilterLayout

_MOST_KEPT = 2048
# On a tiny grid short histories recur by chance, so at least this many checks must match.
_FEWEST_CHECKS = 96


class RepeatNoise:
    """Compares the counts of frames that had the same history, in a sample of bounded size."""

    def __init__(self, layout: FilterLayout) -> None:
        depth = max(layout.lags, -(-_FEWEST_CHECKS // (layout.rows * layout.cols)))
        self._recent: deque[int] = deque(maxlen=depth)
        self._last_key = 0
        self._one_in = 1
        self._seen: dict[int, tuple[int, Floats]] = {}
        self._frames = self._pairs = 0.0
        self._products = np.zeros(0)

    def add_units(self, count: int) -> None:
        self._products = with_more_rows(self._products, count)

    def add(self, frames: Floats, counts: Floats) -> None:
        """Take frames as they were shown, and centred (frames, units) counts."""
        for frame, response in zip(frames, counts, strict=True):
            self._recent.append(zlib.crc32(frame.tobytes()))
            key, last = hash(tuple(self._recent)) >> 8, self._last_key
            self._last_key = key
            if key == last:  # A still image is one showing, however long it stays.
                continue
            self._frames += 1
            if key % self._one_in:
                continue
            times, total = self._seen.get(key, (0, response[:0]))
            total = with_more_rows(total, len(response) - len(total))
            self._pairs += self._one_in * times
            self._products += self._one_in * total * response
            self._seen[key] = times + 1, total + response
            while len(self._seen) > _MOST_KEPT:
                self._one_in *= 2
                self._seen = {k: v for k, v in self._seen.items() if k % self._one_in == 0}

    def added_noise(self, unit: int, explained: float) -> float:
        """What repeats add to the residual variance, given the variance that the filter explains.

        A filter overfits a short loop, so at least half the repeatable variance counts as missed.
        """
        if not self._pairs:
            return 0.0
        repeatable = max(0.0, self._products[unit] / self._pairs)
        return 2 * self._pairs / self._frames * max(repeatable - explained, repeatable / 2)
