"""Mapping one acquisition stream's clock onto another's, from a pulse train that both record."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import PULSE, Edges

# Two edges are the same pulse if they arrive this close together, and no other does.
_TOGETHER_S = 0.12
_LARGEST_ERROR_S = 0.002
_LARGEST_DRIFT = 1e-3
_VALID_FOR_S = 10.0


class PulseMap:
    """A straight line through the last 20 pairs. Pulses must be over a quarter second apart."""

    def __init__(self) -> None:
        self._arrivals: dict[bool, deque[tuple[float, float]]] = {
            side: deque(maxlen=2) for side in (True, False)
        }
        self._pairs: deque[tuple[float, float]] = deque(maxlen=20)
        self._slope, self._offset_s, self._misses = 1.0, 0.0, 0

    @property
    def ready(self) -> bool:
        return len(self._pairs) >= 2

    def add(self, edges: Edges) -> None:
        if not edges.rising.any():
            return
        for time_s in edges.times_s[edges.rising].tolist():
            self._arrivals[edges.line == PULSE].append((edges.received_s, time_s))
        sides = [self._arrivals[side] for side in (False, True)]
        if not all(sides) or abs(sides[0][-1][0] - sides[1][-1][0]) > _TOGETHER_S:
            return
        alone = all(len(side) < 2 or side[1][0] - side[0][0] > 2 * _TOGETHER_S for side in sides)
        pair = sides[0][-1][1], sides[1][-1][1]
        if alone and (not self._pairs or pair[0] != self._pairs[-1][0]):
            self._add_pair(*pair)

    def convert(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """From the photodiode's clock to the spikes'; NaN where the map cannot be trusted."""
        if not self.ready:
            return np.full(len(times_s), np.nan)
        since_s = times_s - self._pairs[-1][0]
        mapped_s = self._offset_s + self._slope * since_s
        return np.where(np.abs(since_s) < _VALID_FOR_S, mapped_s, np.nan)

    def _add_pair(self, other_s: float, own_s: float) -> None:
        if self._pairs:
            since_s = other_s - self._pairs[-1][0]
            slack_s = _LARGEST_ERROR_S + _LARGEST_DRIFT * abs(since_s) * (not self.ready)
            if abs(self._offset_s + self._slope * since_s - own_s) > slack_s:
                self._misses += 1
                if self.ready and self._misses < 2:  # One stray edge; twice, a clock has jumped.
                    return
                self._pairs.clear()
        self._pairs.append((other_s, own_s))
        self._slope, self._offset_s, self._misses = 1.0, own_s, 0
        if self.ready:
            others_s, owns_s = np.array(self._pairs).T
            self._slope, self._offset_s = np.polyfit(others_s - other_s, owns_s, 1)
