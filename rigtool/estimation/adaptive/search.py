"""Finding a unit's window on a large grid."""

import numpy as np

from rigtool.estimation.adaptive.covariance import cosine_basis
from rigtool.estimation.adaptive.scan import Spot, strongest_spot
from rigtool.estimation.adaptive.window import Box, Window
from rigtool.estimation.base import Floats
from rigtool.estimation.patches import Patch

# What lies outside a window must be this sure, and this large a share of the field, to widen it.
_SURE_SCORE = 20.0
_SMALLEST_SHARE = 0.02
_MEDIAN_SIZE = 0.6745  # Of a standard normal number.


def evened(*whites: Floats) -> list[Floats]:
    """Whitened maps of a large grid, scaled so that the first one's noise is as it is said to be.

    A cell's own response is noise to every place but its field, and is not white in time. Most of
    a large grid holds nothing else, so the noise can be measured, at each temporal frequency.
    """
    waves = cosine_basis(len(whites[0]))
    typical = np.median(np.abs(waves @ whites[0].reshape(len(waves), -1)), axis=1) / _MEDIAN_SIZE
    return [np.tensordot(waves.T / np.maximum(typical, 1) @ waves, white, 1) for white in whites]


def box_of_spot(spot: Spot, grid: Box) -> Box:
    reach = 1.5 + 2.2 * spot.width
    return Box.around(spot.row, spot.col, reach, reach, grid)


def box_of_field(field: Patch, grid: Box) -> Box:
    power = np.square(field.weights).sum(axis=(0, 1))
    (row, down), (col, across) = (_middle_and_reach(power.sum(axis=axis)) for axis in (1, 0))
    return Box.around(field.top + row, field.left + col, down, across, grid)


def missed_by(window: Window, residual: Floats, field: Floats) -> tuple[Spot, float] | None:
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
