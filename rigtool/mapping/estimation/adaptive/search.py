"""Finding a unit's window on a large grid."""

import math

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.adaptive.covariance import cosine_basis
from rigtool.mapping.estimation.adaptive.scan import Spot, strongest_spot
from rigtool.mapping.estimation.adaptive.statistics import SufficientStatistics
from rigtool.mapping.estimation.adaptive.window import Box, FitWindow

# To change a window, a spot that it misses needs this score, and this share of the filter's power.
_MIN_MISSED_SCORE = 20.0
_MIN_MISSED_SHARE = 0.02
# The median absolute value of a standard normal number.
_NORMAL_MEDIAN_ABS = 0.6745


class WindowSearch:
    """Chooses one unit's window, by searching its X.T @ y on the whole grid.

    Attributes:
        missed_share: the power of the spot that the window was last found to miss, over the
            filter's power. It is at most 1, and 0 if there was no such spot.
    """

    def __init__(self, stats: SufficientStatistics, unit: int) -> None:
        self.missed_share = 0.0
        self._stats, self._unit = stats, unit
        self._fine = False
        self._missed_box: Box | None = None  # Around every spot that has ever been missed.

    def first_window(self, spot: Spot) -> FitWindow:
        """Return a window around a spot on the grid."""
        self.missed_share = 0.0
        return self._stats.window_for(box_around_spot(spot, self._stats.grid), self._fine)

    def better_window(
        self, window: FitWindow, field: Patch, cross: Floats, noise: float
    ) -> FitWindow:
        """Return a window that holds the whole field finely enough; `window` itself if it will do.

        Args:
            field: the filter that was fitted in `window`.
            cross: (lags, features, rows, cols), the unit's X.T @ y.
            noise: the noise variance of its counts.
        """
        stats, was_fine = self._stats, self._fine
        self.missed_share = 0.0
        expected = stats.expected_cross(field.on_grid(*stats.grid.sides), self._unit)
        white_residual, white_field = equalise_noise(
            stats.whiten(cross - expected, self._unit, noise),
            stats.whiten(expected, self._unit, noise),
        )
        if missed := _missed_spot(window, white_residual, white_field):
            spot, self.missed_share = missed
            spot_box = box_around_spot(spot, stats.grid)
            self._missed_box = spot_box | self._missed_box if self._missed_box else spot_box
            if window.box.holds(spot_box):  # Then it was missed for being too fine.
                self._fine = True

        wanted = _box_around_field(field, stats.grid)
        if self._missed_box:
            wanted |= self._missed_box
        sufficient = FitWindow.holding(wanted.widened(1), stats.grid, was_fine)
        oversized = math.prod(sufficient.box.sides) < math.prod(window.box.sides)
        if window.box.holds(wanted) and was_fine == self._fine and not oversized:
            return window
        return stats.window_for(wanted, self._fine)


def equalise_noise(*whites: Floats) -> list[Floats]:
    """Scale down each temporal frequency at which the first map's noise has a variance above 1.

    A cell's response is noise to every place but its field, and is not white in time. Most of a
    large grid holds nothing else, so the median absolute value measures that noise.

    Args:
        whites: whitened maps of a large grid, each (lags, features, rows, cols).

    Returns:
        The maps, all scaled by the same factors.
    """
    cosines = cosine_basis(len(whites[0]))
    by_frequency = cosines @ whites[0].reshape(len(cosines), -1)
    noise_sd = np.median(np.abs(by_frequency), axis=1) / _NORMAL_MEDIAN_ABS
    scaling = cosines.T / np.maximum(noise_sd, 1) @ cosines
    return [np.tensordot(scaling, white, 1) for white in whites]


def noise_along(course: Floats, white: Floats) -> float:
    """Return the variance of a whitened map's noise along a time course. Bursts raise it.

    Args:
        course: (lags,).
        white: (lags, features, rows, cols), of a large grid, most of which holds only noise.
    """
    projected = np.tensordot(course / np.linalg.norm(course), white, 1)
    return float(np.median(np.abs(projected)) / _NORMAL_MEDIAN_ABS) ** 2


def box_around_spot(spot: Spot, grid: Box) -> Box:
    """Return the box of checks that a field at this spot is likely to fill."""
    radius = 1.5 + 2.2 * spot.width
    return Box.around(spot.row, spot.col, radius, radius, grid)


def _box_around_field(field: Patch, grid: Box) -> Box:
    power = np.square(field.weights).sum(axis=(0, 1))
    row, down = _middle_and_radius(power.sum(axis=1))
    col, across = _middle_and_radius(power.sum(axis=0))
    return Box.around(field.top + row, field.left + col, down, across, grid)


def _middle_and_radius(power: Floats) -> tuple[float, float]:
    """Locate the span that holds 97% of a profile's power, with a check to spare on each side."""
    share = np.cumsum(power) / max(power.sum(), 1e-300)
    first, last = np.searchsorted(share, [0.015, 0.985]).clip(0, len(power) - 1)
    return (first + last) / 2, (last - first) / 2 + 1


def _missed_spot(window: FitWindow, residual: Floats, field: Floats) -> tuple[Spot, float] | None:
    """Find the surest part of a field that lies outside its window, or is too fine for it.

    Args:
        residual: (lags, features, rows, cols), the whitened X.T @ y that the filter leaves.
        field: the same for the part that it explains.

    Returns:
        The spot, and its power over the filter's; None if it is too unsure or too weak to matter.
    """
    down, across = window.slices
    outside = residual.copy()
    outside[:, :, down, across] -= window.to_checks(window.take(residual))
    spot = strongest_spot(outside)
    share = spot.power / max(float(np.vdot(field, field)), spot.power, 1.0)
    if spot.score > _MIN_MISSED_SCORE and share > _MIN_MISSED_SHARE:
        return spot, share
    return None
