"""Taking a snapshot of all the units: a thumbnail and an outline of each field."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.unit_results import first_feature, predictive_models
from rigtool.mapping.measures.tuning import field_ellipse
from rigtool.settings.features import FOURIER_POWER
from rigtool.settings.screen import Screen
from rigtool.views.filter_images import strongest_lag
from rigtool.views.snapshot.data import THUMBNAIL_LIMIT, PopulationSnapshot, brightness

_THUMBNAIL_SIDE = 24


def take_population(engine: Engine) -> PopulationSnapshot:
    """Return every unit's thumbnail, outline, accuracy and firing rate.

    A unit is drawn from its best spatial model that predicts it. Failing that it has no outline,
    and its thumbnail is of a spectrum that predicts it, or else of the main model.
    """
    mapper, grid = engine.mapper, engine.grid
    unit_count = len(engine.units)
    thumbnails = np.zeros((unit_count, _THUMBNAIL_SIDE, _THUMBNAIL_SIDE), np.int8)
    outlines = np.full((unit_count, 5), np.nan)
    accuracy = np.zeros(unit_count)
    for unit in range(unit_count):
        predictive = predictive_models(mapper, unit)
        candidates = predictive or [mapper.models[0]]
        spatial = [model for model in predictive if model.features.names[0] != FOURIER_POWER]
        shown_model = spatial[0] if spatial else candidates[0]
        field = first_feature(shown_model, shown_model.learner.patch(unit), grid)
        accuracy[unit] = max(model.accuracy[unit] for model in candidates)
        thumbnails[unit] = _thumbnail(field.weights) * brightness(bool(predictive), accuracy[unit])
        if spatial:
            outlines[unit] = field_ellipse(field, grid)

    screen_deg = None
    if engine.header.rig:
        screen = Screen.model_validate(engine.header.rig["screen"])
        screen_deg = [side / screen.px_per_deg for side in screen.size_px]
    stimulus_size = (grid.cols * grid.check[0], grid.rows * grid.check[1])
    return PopulationSnapshot(
        thumbnails=thumbnails,
        outlines=outlines,
        accuracy=accuracy,
        rate_hz=mapper.activity.spikes / np.maximum(mapper.activity.age_s, 0.5),
        stimulus=[*grid.centre, *stimulus_size, grid.rotation_deg],
        screen=screen_deg,
    )


def _thumbnail(rf: Floats) -> Floats:
    """Resample a (lags, rows, cols) filter's strongest lag, or its x-t plot, to a small square."""
    is_bars = rf.shape[1] == 1
    image = rf[::-1, 0] if is_bars else rf[strongest_lag(rf)]
    pixel_centres = np.arange(_THUMBNAIL_SIDE) + 0.5
    rows = (pixel_centres * image.shape[0] // _THUMBNAIL_SIDE).astype(int)
    cols = (pixel_centres * image.shape[1] // _THUMBNAIL_SIDE).astype(int)
    return image[np.ix_(rows, cols)] * THUMBNAIL_LIMIT / (np.abs(image).max() + 1e-300)
