"""Taking a snapshot of all the units: a thumbnail and an outline of each field."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.findings import leading_model
from rigtool.mapping.engine.unit_results import first_feature, predictive_models, unit_envelope
from rigtool.mapping.measures.tuning import field_ellipse
from rigtool.views.filter_images import strongest_lag
from rigtool.views.snapshot.data import THUMBNAIL_LIMIT, PopulationSnapshot, brightness
from rigtool.views.snapshot.places import monitor_advice, unit_places

_THUMBNAIL_SIDE = 24
MAX_UNITS_MEASURED = 64
"""With more units than this, the outlines are the locator's circles, which cost next to nothing."""


def take_population(engine: Engine, drawn: Iterable[int] | None = None) -> PopulationSnapshot:
    """Return every unit's outline, accuracy and firing rate, with the advice on the monitor.

    Args:
        drawn: the units that get a thumbnail; by default all. Any other's shows only where the
            locator has placed it.
    """
    mapper, grid, progress = engine.mapper, engine.grid, engine.mapper.progress
    unit_count = len(engine.units)
    stimulus_size = (grid.cols * grid.check[0], grid.rows * grid.check[1])
    places = unit_places(engine)
    x, y, size, _ = places.T
    of_best = np.where(progress.predicts, progress.accuracy, 0).max(axis=0)
    population = PopulationSnapshot(
        thumbnails=np.zeros((unit_count, _THUMBNAIL_SIDE, _THUMBNAIL_SIDE), np.int8),
        is_envelope=np.zeros(unit_count, bool),
        outlines=np.column_stack([x, y, size, size, 0 * size]),
        accuracy=np.where(progress.predicts.any(axis=0), of_best, progress.accuracy[0]),
        rate_hz=mapper.activity.spikes / np.maximum(mapper.activity.age_s, 0.5),
        stimulus=[*grid.centre, *stimulus_size, grid.rotation_deg],
        border=grid.border(),
        screen=grid.projection.screen.border() if grid.projection else None,
        advice=monitor_advice(engine, places),
    )
    _draw_locations(population, engine)
    for unit in range(unit_count) if drawn is None else drawn:
        draw_unit(population, engine, unit)
    return population


def draw_new_fields(population: PopulationSnapshot, engine: Engine) -> None:
    """Redraw the units that have gained a place or a map since this snapshot of them was taken."""
    mapper = engine.mapper
    is_spatial = [model.is_spatial for model in mapper.models]
    has_new_map = population.is_envelope & mapper.progress.predicts[is_spatial].any(axis=0)
    has_new_place = mapper.progress.located & np.isnan(population.outlines[:, 0])
    for unit in np.flatnonzero(has_new_place | has_new_map).tolist():
        draw_unit(population, engine, unit)


def unit_outline(engine: Engine, unit: int) -> Floats:
    """Return the ellipse around a unit's envelope, as (5,); NaN unless it has a place."""
    if engine.grid.rows == engine.grid.cols == 1:
        return np.full(5, np.nan)
    return field_ellipse(Patch(unit_envelope(engine.mapper, unit)[np.newaxis]), engine.grid)


def draw_unit(population: PopulationSnapshot, engine: Engine, unit: int) -> None:
    """Fill in one unit's thumbnail and, among few units, the outline of its envelope.

    The thumbnail is of its best spatial model that predicts it. Failing that it is its envelope, if
    it is located; or a spectrum that predicts it; or else the main model's map, dimmed.
    """
    mapper = engine.mapper
    predictive = predictive_models(mapper, unit)
    candidates = predictive or [mapper.models[0]]
    leading_first = [leading_model(mapper, unit), *predictive] if predictive else []
    spatial = [model for model in leading_first if model.is_spatial]
    accuracy = max(model.accuracy[unit] for model in candidates)
    is_located = bool(mapper.progress.located[unit])
    population.is_envelope[unit] = is_located and not spatial
    if is_located and len(population.outlines) <= MAX_UNITS_MEASURED:
        population.outlines[unit] = unit_outline(engine, unit)
    if population.is_envelope[unit]:
        population.thumbnails[unit] = _thumbnail(unit_envelope(mapper, unit)[np.newaxis])
        return
    model = spatial[0] if spatial else candidates[0]
    field = first_feature(model, model.learner.patch(unit), engine.grid)
    population.thumbnails[unit] = _thumbnail(field.weights) * brightness(bool(predictive), accuracy)


def _draw_locations(population: PopulationSnapshot, engine: Engine) -> None:
    """Give every unit that the locator has placed its Gaussian as a thumbnail, all at once."""
    locations, grid = engine.mapper.locator.locations, engine.grid
    located = np.flatnonzero(engine.mapper.progress.located).tolist()
    found = {unit: (*at.centre, at.size) for unit in located if (at := locations[unit])}
    row, col, size = np.reshape(list(found.values()), (-1, 3)).T[..., np.newaxis]
    down, across = (
        np.exp(-0.5 * np.square((_sampled(length) - centre) / size))
        for length, centre in ((grid.rows, row), (grid.cols, col))
    )
    blobs = THUMBNAIL_LIMIT * down[:, :, np.newaxis] * across[:, np.newaxis]
    population.thumbnails[list(found)], population.is_envelope[list(found)] = blobs, True


def _sampled(length: int) -> NDArray[np.intp]:
    """Return the index, along a side of this length, that each pixel of a thumbnail shows."""
    return ((np.arange(_THUMBNAIL_SIDE) + 0.5) * length // _THUMBNAIL_SIDE).astype(np.intp)


def _thumbnail(rf: Floats) -> Floats:
    """Resample a (lags, rows, cols) filter's strongest lag, or its x-t plot, to a small square."""
    is_bars = rf.shape[1] == 1
    image = rf[::-1, 0] if is_bars else rf[strongest_lag(rf)]
    rows, cols = map(_sampled, image.shape)
    return image[np.ix_(rows, cols)] * THUMBNAIL_LIMIT / (np.abs(image).max() + 1e-300)
