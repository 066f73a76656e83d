"""Finding a unit's window on a large grid."""

import numpy as np

from rigtool.estimation.adaptive.scan import Spot, strongest_spot
from rigtool.estimation.adaptive.window import Box
from rigtool.estimation.base import Floats
from rigtool.estimation.patches import Patch

# What lies outside a window must be this sure, and this large a share of the field, to widen it.
_SURE_SCORE = 20.0
_SMALLEST_SHARE = 0.02


def box_of_spot(spot: Spot, grid: Box) -> Box:
    reach = 2 + 2.5 * spot.width
    return Box.around(spot.row, spot.col, reach, reach, grid)


def box_of_field(field: Patch, white: Floats, grid: Box) -> Box:
    """Where a field is, and anything more that the whitened correlations show outside its patch."""
    power = np.square(field.weights).sum(axis=(0, 1))
    (row, down), (col, across) = (_middle_and_reach(power.sum(axis=axis)) for axis in (1, 0))
    box = Box.around(field.top + row, field.left + col, down, across, grid)
    top, bottom, left, right = field.box
    inside = white[..., top:bottom, left:right]
    outside = white.copy()
    outside[..., top:bottom, left:right] = 0
    spot, own = strongest_spot(outside), np.square(inside).sum() - inside.size
    if spot.score > _SURE_SCORE and spot.power > _SMALLEST_SHARE * own:
        return box | box_of_spot(spot, grid)
    return box


def _middle_and_reach(power: Floats) -> tuple[float, float]:
    """Of the span that holds nearly all the power, with a check to spare on each side."""
    share = np.cumsum(power) / max(power.sum(), 1e-300)
    first, last = np.searchsorted(share, [0.015, 0.985]).clip(0, len(power) - 1)
    return (first + last) / 2, (last - first) / 2 + 1
