"""The main model's progress over a recording, in a fixed amount of memory."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.stopping import MappingProgress

_MAX_POINTS = 400
_MIN_SPACING_S = 0.2


class ProgressHistory:
    """A record of the checks, for plotting each unit's progress against time.

    When it is full, every other point is dropped, and from then on half as many checks are kept.
    The last point is always the newest check.
    """

    def __init__(self) -> None:
        # Each point is a time, and (units, 4): spikes, change, r and accuracy.
        self._points: list[tuple[float, Floats]] = []
        self._check_count = 0
        self._keep_one_in = 1

    def add(self, progress: MappingProgress) -> None:
        """Record a check, in place of the last one if that is not to be kept."""
        if self._points:
            last_time_s, _ = self._points[-1]
            too_close = progress.time_s - last_time_s < _MIN_SPACING_S
            thinned_out = (self._check_count - 1) % self._keep_one_in != 0
            if too_close or thinned_out:
                self._points.pop()
        if len(self._points) >= _MAX_POINTS:
            self._points = self._points[::2]
            self._keep_one_in *= 2
        values = [progress.spikes, progress.change, progress.r[0], progress.accuracy[0]]
        self._points.append((progress.time_s, np.column_stack(values)))
        self._check_count += 1

    def unit_curves(self, unit: int) -> dict[str, Floats]:
        """Return one unit's curves, from when it appeared.

        Returns:
            "time_s", "rate_hz", "change", "r" and "accuracy", each (points,). The rate is the mean
            since the point before; the last three are as in `MappingProgress`.
        """
        rows = [(time_s, *values[unit]) for time_s, values in self._points if unit < len(values)]
        time_s, spikes, change, r, accuracy = np.array(rows).reshape(-1, 5).T.copy()
        appeared_late = 0 < len(rows) < len(self._points)
        start_s = self._points[-len(rows) - 1][0] if appeared_late else 0.0
        rate_hz = np.diff(spikes, prepend=0) / np.diff(time_s, prepend=start_s)
        return {
            "time_s": time_s,
            "rate_hz": rate_hz,
            "change": change,
            "r": r,
            "accuracy": accuracy,
        }
