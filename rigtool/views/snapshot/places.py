"""Every located unit's centre, width and latency at once, cheaply enough for a whole probe."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.unit_results import unit_tuning
from rigtool.mapping.measures.screen_edge import edge_advice
from rigtool.mapping.measures.tuning import FWHM_PER_SD, MEASURES
from rigtool.views.words import edge_words

_COLUMNS = [list(MEASURES).index(name) for name in ("x_deg", "y_deg", "size_deg", "latency_s")]


def unit_places(engine: Engine) -> Floats:
    """Return (units, 4): x, y, size and latency, as in `MEASURES`; NaN unless a unit is located.

    They are the locator's. Only a unit that a model alone has placed is measured on that model.
    """
    mapper, grid = engine.mapper, engine.grid
    places = np.full((len(engine.units), len(_COLUMNS)), np.nan)
    if grid.rows == grid.cols == 1:  # A full field places nothing.
        return places
    scanned = {}
    for unit in np.flatnonzero(mapper.progress.located).tolist():
        if found := mapper.locator.locations[unit]:
            scanned[unit] = (*found.centre, found.size, found.lag)
        elif mapper.progress.predicts[:, unit].any():
            places[unit] = unit_tuning(mapper, unit, grid, draw_count=1)[_COLUMNS, 0]
    if scanned:
        row, col, sd, lag = np.array(list(scanned.values())).T
        width, height = grid.check_sides[:, :, row.round().astype(int), col.round().astype(int)]
        area = np.abs(width[0] * height[1] - width[1] * height[0])
        check = area / np.hypot(*height) if grid.rows == 1 else np.sqrt(area)
        if grid.cols == 1:
            check = area / np.hypot(*width)
        x, y = grid.positions_at(grid.place_of(row, col))
        latency_s = lag / mapper.layout.frame_rate_hz
        places[list(scanned)] = np.column_stack([x, y, FWHM_PER_SD * sd * check, latency_s])
    return places


def monitor_advice(engine: Engine, places: Floats) -> str:
    """Return how to move the monitor, given `unit_places`; empty if it is well placed."""
    advice = edge_advice(places[:, :2], places[:, 2], engine.grid)
    return edge_words(advice, engine.grid) if advice else ""
