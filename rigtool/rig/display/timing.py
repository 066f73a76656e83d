"""Measuring the monitor's refresh rate, and numbering flips by the refresh that they fell on."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rigtool.core.errors import RigtoolError

UNSYNCED_HZ = 75.0
"""The rate of a display without vsync, unless the rig file gives one."""

_MAX_MONITOR_HZ = 600.0
# The fraction by which the measured rate may differ from the rig file's.
_RATE_TOLERANCE = 0.02
_WARM_UP_FLIPS = 5
# The share of each flip's timing error by which the estimate of a monitor's phase is corrected. It
# is small, so that one late time stamp is not taken for a dropped frame.
_PHASE_GAIN = 0.1


@dataclass(frozen=True)
class RefreshRate:
    """How often the display flips, and whether its flips are locked to a monitor's refresh."""

    hz: float
    vsync: bool


def measure_refresh(
    flip: Callable[[], float],
    configured_hz: float | None,
    wait: Callable[[float], None] = time.sleep,
) -> RefreshRate:
    """Time some flips, to find the refresh rate and whether there is vsync.

    There is vsync if the flips are no faster than a monitor, over 70% of their intervals are within
    15% of the median, and a pause of 0.3 periods before each flip changes the median by under 8%.

    Args:
        flip: flips, and returns the time in seconds.
        configured_hz: the rig file's rate, if it gives one.
        wait: sleeps for some seconds.

    Returns:
        With vsync, the measured rate. Without, `configured_hz` or else `UNSYNCED_HZ`.

    Raises:
        RigtoolError: the measured rate is not the configured one.
    """

    def time_intervals(flips: int, pause_s: float) -> np.ndarray:
        times_s = []
        for _ in range(flips):
            wait(pause_s)
            times_s.append(flip())
        return np.diff(times_s)[_WARM_UP_FLIPS:]

    intervals_s = time_intervals(50, 0.0)
    period_s = float(np.median(intervals_s))
    steady_s = intervals_s[np.abs(intervals_s - period_s) < 0.15 * period_s]
    vsync = period_s > 1 / _MAX_MONITOR_HZ and len(steady_s) > 0.7 * len(intervals_s)
    if vsync:
        paused_period_s = np.median(time_intervals(25, 0.3 * period_s))
        vsync = abs(paused_period_s / period_s - 1) < 0.08
    if not vsync:
        return RefreshRate(configured_hz or UNSYNCED_HZ, vsync=False)
    hz = 1 / float(steady_s.mean())
    if configured_hz and abs(hz / configured_hz - 1) > _RATE_TOLERANCE:
        raise RigtoolError(
            f"The screen refreshes at {hz:.2f} Hz, but the rig file says refresh_hz = "
            f"{configured_hz:g}. Check screen.index and the monitor's mode, or correct the file."
        )
    return RefreshRate(hz, vsync=True)


class RefreshCounter:
    """Works out which refresh each flip fell on, and when the next refresh is due.

    It keeps an estimate, t, of the time of the last refresh. For each flip:

        refreshes = max(1, round((flip_s - t) / period))
        t += refreshes * period
        t += gain * (flip_s - t)

    The gain is `_PHASE_GAIN` with vsync. Without, it is 0: the counter itself sets the pace.

    Attributes:
        number: that of the last flip's refresh. The first flip's is 0.
    """

    def __init__(self, refresh: RefreshRate, first_flip_s: float) -> None:
        self.number = 0
        self._period_s = 1 / refresh.hz
        self._refresh_s = first_flip_s
        self._phase_gain = _PHASE_GAIN if refresh.vsync else 0.0

    @property
    def next_s(self) -> float:
        """When the next refresh is due."""
        return self._refresh_s + self._period_s

    def count_flip(self, flip_s: float) -> int:
        """Record a flip, and return how many refreshes were missed before it."""
        refreshes = max(1, round((flip_s - self._refresh_s) / self._period_s))
        self.number += refreshes
        self._refresh_s += refreshes * self._period_s
        self._refresh_s += self._phase_gain * (flip_s - self._refresh_s)
        return refreshes - 1
