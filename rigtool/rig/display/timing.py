"""Finding the monitor's refresh, and numbering flips by it."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rigtool.core.errors import RigtoolError

UNSYNCED_HZ = 75.0
_FASTEST_MONITOR_HZ = 600.0
_TOLERANCE = 0.02


@dataclass(frozen=True)
class RefreshRate:
    hz: float
    vsync: bool


def measure_refresh(
    flip: Callable[[], float],
    configured_hz: float | None,
    wait: Callable[[float], None] = time.sleep,
) -> RefreshRate:
    """Time some flips. They are locked to a monitor if a pause before each does not slow them."""

    def intervals(count: int, pause_s: float) -> np.ndarray:
        times_s = []
        for _ in range(count):
            wait(pause_s)
            times_s.append(flip())
        return np.diff(times_s)[5:]

    free = intervals(50, 0.0)
    period_s = float(np.median(free))
    steady = free[np.abs(free - period_s) < 0.15 * period_s]
    locked = period_s > 1 / _FASTEST_MONITOR_HZ and len(steady) > 0.7 * len(free)
    if locked:
        locked = abs(np.median(intervals(25, 0.3 * period_s)) / period_s - 1) < 0.08
    if not locked:
        return RefreshRate(configured_hz or UNSYNCED_HZ, vsync=False)
    hz = 1 / float(steady.mean())
    if configured_hz and abs(hz / configured_hz - 1) > _TOLERANCE:
        raise RigtoolError(
            f"The screen refreshes at {hz:.2f} Hz, but the rig file says refresh_hz = "
            f"{configured_hz:g}. Check screen.index and the monitor's mode, or correct the file."
        )
    return RefreshRate(hz, vsync=True)


class RefreshCounter:
    """Says which refresh a flip fell on. Without vsync it also says when to flip."""

    def __init__(self, refresh: RefreshRate, first_flip_s: float) -> None:
        self.number = 0
        self._period_s = 1 / refresh.hz
        self._time_s = first_flip_s
        # A monitor's phase is followed gently, so that one late time stamp is not a dropped frame.
        self._pull = 0.1 if refresh.vsync else 0.0

    @property
    def next_s(self) -> float:
        return self._time_s + self._period_s

    def count(self, flip_s: float) -> int:
        """Record a flip, and return how many refreshes were missed before it."""
        steps = max(1, round((flip_s - self._time_s) / self._period_s))
        self.number += steps
        self._time_s += steps * self._period_s
        self._time_s += self._pull * (flip_s - self._time_s)
        return steps - 1
