"""The main model's progress over a recording, in a fixed amount of memory."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.stopping import MappingProgress

CURVES = ("rate_hz", "change", "r", "accuracy")
_MOST_POINTS = 400
_CLOSEST_S = 0.2


class ProgressHistory:
    """When it is full, every other point goes. The last point is always the newest check."""

    def __init__(self) -> None:
        self._points: list[tuple[float, Floats]] = []
        self._checks = 0
        self._keep_one_in = 1

    def add(self, progress: MappingProgress) -> None:
        close = self._points and progress.time_s - self._points[-1][0] < _CLOSEST_S
        if close or (self._points and (self._checks - 1) % self._keep_one_in):
            self._points.pop()
        if len(self._points) >= _MOST_POINTS:
            self._points = self._points[::2]
            self._keep_one_in *= 2
        values = [progress.spikes, progress.change, progress.r[0], progress.accuracy[0]]
        self._points.append((progress.time_s, np.column_stack(values)))
        self._checks += 1

    def of(self, unit: int) -> dict[str, Floats]:
        """ "time_s" and each of CURVES, as (points,). The rate is the mean between points."""
        rows = [(time_s, *values[unit]) for time_s, values in self._points if unit < len(values)]
        time_s, spikes, *others = np.array(rows).reshape(-1, 1 + len(CURVES)).T.copy()
        before_s = self._points[-len(rows) - 1][0] if 0 < len(rows) < len(self._points) else 0.0
        rate_hz = np.diff(spikes, prepend=0) / np.diff(time_s, prepend=before_s)
        return dict(zip(("time_s", *CURVES), (time_s, rate_hz, *others), strict=True))
