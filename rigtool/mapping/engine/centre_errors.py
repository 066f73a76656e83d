"""How well each unit's centre is known, measured no more often than a live run can afford."""

import math

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.grid import Grid
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.unit_results import unit_tuning
from rigtool.mapping.measures.tuning import MEASURES

# A unit is measured again when the recording has grown by this share.
_GROWTH = 0.1
# A measurement takes some milliseconds, so only this many are made for each second of recording.
_MEASUREMENTS_PER_S = 16
_CENTRE = [list(MEASURES).index(name) for name in ("x_deg", "y_deg")]


class CentreErrors:
    """Keeps the standard error of each located unit's centre: the root of x's and y's variances.

    It is a visual angle, so the error in azimuth counts for less at a high elevation.

    It goes by recording time and reads no clock. It costs nothing unless `current` is called.
    """

    def __init__(self, mapper: Mapper, grid: Grid) -> None:
        self._mapper = mapper
        self._grid = grid
        self._errors = np.zeros(0)
        self._measured_s = np.zeros(0)
        self._refreshed_s = 0.0

    def current(self) -> Floats:
        """Return (units,), in the grid's unit of length; infinite for one not yet measured."""
        progress = self._mapper.progress
        if new_units := len(progress.located) - len(self._errors):
            self._errors = with_more_rows(self._errors, new_units, math.inf)
            self._measured_s = with_more_rows(self._measured_s, new_units)
        allowed = int(_MEASUREMENTS_PER_S * (progress.time_s - self._refreshed_s))
        if allowed:
            self._refreshed_s = progress.time_s
            is_stale = progress.time_s > (1 + _GROWTH) * self._measured_s
            due = np.flatnonzero(progress.located & is_stale)
            for unit in due[np.argsort(self._measured_s[due], kind="stable")][:allowed].tolist():
                (_, x_error), (y, y_error) = unit_tuning(self._mapper, unit, self._grid)[_CENTRE]
                error = math.hypot(x_error * self._grid.azimuth_scale(y), y_error)
                self._errors[unit] = math.inf if math.isnan(error) else error
                self._measured_s[unit] = progress.time_s
        return self._errors
