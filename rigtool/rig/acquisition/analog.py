"""Finding the edges of a photodiode that is wired to an analog channel."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

# How far back the signal's lowest and highest values are remembered.
_MEMORY_S = 1.0
# Half the width of the dead band, as a fraction of the way from the threshold to an extreme.
_HYSTERESIS = 0.12
# White noise spans about 9 times its median step between samples. A signal must span well more.
_MIN_SPAN_IN_STEPS = 20


class Comparator:
    """A Schmitt trigger that turns blocks of an analog signal into rising and falling edges.

    With `low` and `high` the extremes of the last second:

        threshold = (low + high) / 2, unless one is given
        band = _HYSTERESIS * min(high - threshold, threshold - low)

    The state goes high above threshold + band and low below threshold - band. In between, it stays
    as it was.
    """

    def __init__(self, threshold: float | None) -> None:
        self._threshold = threshold
        # (start in seconds, lowest value, highest value) of each recent block.
        self._ranges: deque[tuple[float, float, float]] = deque()
        self._is_high: bool | None = None
        self._next_sample = -1
        self._last_value = 0.0

    def find_edges(
        self, values: NDArray, first_sample: int, rate_hz: float
    ) -> list[tuple[float, bool]]:
        """Return the (time in seconds, rising) of each edge in the next block of the signal.

        An edge is timed halfway between the first sample in the new state and the one before.
        There are none while the signal looks like noise, or across a gap between blocks.

        Args:
            values: (samples,).
            first_sample: the sample number of `values[0]`.
            rate_hz: the sample rate.
        """
        values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
        if not len(values):
            return []
        if first_sample != self._next_sample:
            self._is_high = None
            self._last_value = values[0]
            if first_sample < self._next_sample:  # Acquisition has restarted.
                self._ranges.clear()
        low, high = self._update_range(values, first_sample / rate_hz)
        signal = np.append(self._last_value, values)  # signal[i] is sample first_sample + i - 1.
        self._last_value = values[-1]
        self._next_sample = first_sample + len(values)
        if high - low <= _MIN_SPAN_IN_STEPS * np.median(np.abs(np.diff(signal))):
            return []

        threshold = (low + high) / 2 if self._threshold is None else self._threshold
        band = _HYSTERESIS * max(0.0, min(high - threshold, threshold - low))
        outside_band = np.flatnonzero(np.abs(signal - threshold) > band)
        if not len(outside_band):
            return []
        states = signal[outside_band] > threshold
        initial_state = states[0] if self._is_high is None else self._is_high
        previous_states = np.append(initial_state, states[:-1])
        self._is_high = bool(states[-1])
        return [
            ((first_sample + int(outside_band[change]) - 1.5) / rate_hz, bool(states[change]))
            for change in np.flatnonzero(states != previous_states)
        ]

    def _update_range(self, values: NDArray, start_s: float) -> tuple[float, float]:
        """Add a block, and return the lowest and the highest value of the last `_MEMORY_S`."""
        self._ranges.append((start_s, values.min(), values.max()))
        while self._ranges[0][0] < start_s - _MEMORY_S:
            self._ranges.popleft()
        return min(low for _, low, _ in self._ranges), max(high for _, _, high in self._ranges)
