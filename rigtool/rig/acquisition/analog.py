"""Edges from a photodiode on an analog channel."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

_MEMORY_S = 1.0
_HYSTERESIS = 0.12
# White noise spans about 9 times its median step. A signal must span well more.
_LEAST_SPAN_IN_STEPS = 20


class Comparator:
    """A Schmitt trigger halfway between the last second's extremes, or at a given threshold."""

    def __init__(self, threshold: float | None) -> None:
        self._threshold = threshold
        self._blocks: deque[tuple[float, float, float]] = deque()
        self._high: bool | None = None
        self._end, self._last = -1, 0.0

    def edges(self, values: NDArray, first: int, rate_hz: float) -> list[tuple[float, bool]]:
        """(seconds, rising) in a block whose first sample has the number `first`."""
        values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
        if not len(values):
            return []
        if first != self._end:
            self._high, self._last = None, values[0]
            if first < self._end:
                self._blocks.clear()
        self._blocks.append((first / rate_hz, values.min(), values.max()))
        while self._blocks[0][0] < first / rate_hz - _MEMORY_S:
            self._blocks.popleft()
        low, high = min(b[1] for b in self._blocks), max(b[2] for b in self._blocks)
        joined, self._last, self._end = (
            np.append(self._last, values),
            values[-1],
            first + len(values),
        )
        if high - low <= _LEAST_SPAN_IN_STEPS * np.median(np.abs(np.diff(joined))):
            return []
        middle = (low + high) / 2 if self._threshold is None else self._threshold
        band = _HYSTERESIS * max(0.0, min(high - middle, middle - low))
        decided = np.flatnonzero(np.abs(joined - middle) > band)
        if not len(decided):
            return []
        states = joined[decided] > middle
        before = np.append(states[0] if self._high is None else self._high, states[:-1])
        self._high = bool(states[-1])
        changes = np.flatnonzero(states != before)
        return [((first + int(decided[at]) - 1.5) / rate_hz, bool(states[at])) for at in changes]
