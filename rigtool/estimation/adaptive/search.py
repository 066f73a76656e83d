"""Finding a unit's window on a large grid."""

import numpy as np

from rigtool.estimation.adaptive.scan import Spot, strongest_spot
from rigtool.estimation.adaptive.window import Box, Window
from rigtool.estimation.base import Floats
from rigtool.estimation.patches import Patch

# What lies outside a window must be this sure, and this large a share of the field, to widen it.
_SURE_SCORE = 20.0
_SMALLEST_SHARE = 0.02


def box_of_spot(spot: Spot, grid: Box) -> Box:
    reach = 1.5 + 2.2 * spot.width
    return Box.around(spot.row, spot.col, reach, reach, grid)


def box_of_field(field: Patch, grid: Box) -> Box:
    power = np.square(field.weights).sum(axis=(0, 1))
    (row, down), (col, across) = (_middle_and_reach(power.sum(axis=axis)) for axis in (1, 0))
    return Box.around(field.top + row, field.left + col, down, across, grid)


def missed_by(window: Window, field: Floats, residual: Floats) -> tuple[Spot, float] | None:
    """The surest part of a field that lies outside its window, or is too fine for it.

    Takes whitened correlations: those that the filter explains, and the rest. Also returns that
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
