"""Finding a unit's window on a large grid."""

import math

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.adaptive.covariance import cosine_basis
from rigtool.mapping.estimation.adaptive.scan import Spot, strongest_spot
from rigtool.mapping.estimation.adaptive.statistics import SufficientStatistics
from rigtool.mapping.estimation.adaptive.window import Box, FitWindow

# What lies outside a window must be this sure, and this large a share of the field, to widen it.
_SURE_SCORE = 20.0
_SMALLEST_SHARE = 0.02
_MEDIAN_SIZE = 0.6745  # Of a standard normal number.


class WindowSearch:
    """Chooses one unit's window. `cross` is its X.T @ y, and `noise` its counts' variance.

    Attributes:
        missed: the power last found beyond the window's reach, over the filter's.
    """

    def __init__(self, sums: SufficientStatistics, unit: int) -> None:
        self.missed = 0.0
        self._sums, self._unit = sums, unit
        self._fine = False
        self._also: Box | None = None  # Where parts of the field have been missed.

    def first_window(self, cross: Floats, noise: float, least_score: float) -> FitWindow | None:
        sums, self.missed = self._sums, 0.0
        spot = strongest_spot(*equalised(sums.whiten(cross, self._unit, noise)))
        if spot.score < least_score:
            return None
        return sums.window_for(box_around_spot(spot, sums.grid), self._fine)

    def better_window(
        self, window: FitWindow, field: Patch, cross: Floats, noise: float
    ) -> FitWindow:
        """One that holds the whole field, at a resolution that does it justice."""
        sums, was_fine, self.missed = self._sums, self._fine, 0.0
        expected = sums.expected_cross(field.on_grid(*sums.grid.sides), self._unit)
        parts = (sums.whiten(part, self._unit, noise) for part in (cross - expected, expected))
        if missed := _missed_by(window, *equalised(*parts)):
            spot, self.missed = missed
            self._also = (found := box_around_spot(spot, sums.grid)) | (self._also or found)
            self._fine |= window.box.holds(found)
        wanted = _box_of_field(field, sums.grid)
        wanted |= self._also or wanted
        smaller = FitWindow.holding(wanted.widened(1), sums.grid, was_fine).box.sides
        oversized = math.prod(smaller) < math.prod(window.box.sides)
        if window.box.holds(wanted) and was_fine == self._fine and not oversized:
            return window
        return sums.window_for(wanted, self._fine)


def equalised(*whites: Floats) -> list[Floats]:
    """Whitened maps of a large grid, scaled so that the first one's noise is as it is said to be.

    A cell's own response is noise to every place but its field, and is not white in time. Most of
    a large grid holds nothing else, so the noise can be measured, at each temporal frequency.
    """
    waves = cosine_basis(len(whites[0]))
    typical = np.median(np.abs(waves @ whites[0].reshape(len(waves), -1)), axis=1) / _MEDIAN_SIZE
    return [np.tensordot(waves.T / np.maximum(typical, 1) @ waves, white, 1) for white in whites]


def box_around_spot(spot: Spot, grid: Box) -> Box:
    reach = 1.5 + 2.2 * spot.width
    return Box.around(spot.row, spot.col, reach, reach, grid)


def _box_of_field(field: Patch, grid: Box) -> Box:
    power = np.square(field.weights).sum(axis=(0, 1))
    (row, down), (col, across) = (_middle_and_reach(power.sum(axis=axis)) for axis in (1, 0))
    return Box.around(field.top + row, field.left + col, down, across, grid)


def _missed_by(window: FitWindow, residual: Floats, field: Floats) -> tuple[Spot, float] | None:
    """The surest part of a field that lies outside its window, or is too fine for it.

    Takes whitened correlations: those that the filter leaves, and its own. Also returns that
    part's power over the filter's.
    """
    outside = residual.copy()
    outside[:, :, window.slices[0], window.slices[1]] -= window.spread(window.take(residual))
    spot = strongest_spot(outside)
    share = spot.power / max(float(np.vdot(field, field)), spot.power, 1.0)
    return (spot, share) if spot.score > _SURE_SCORE and share > _SMALLEST_SHARE else None


def _middle_and_reach(power: Floats) -> tuple[float, float]:
    """Of the span that holds nearly all the power, with a check to spare on each side."""
    share = np.cumsum(power) / max(power.sum(), 1e-300)
    first, last = np.searchsorted(share, [0.015, 0.985]).clip(0, len(power) - 1)
    return (first + last) / 2, (last - first) / 2 + 1
