"""Every unit at a glance."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.unit_results import first_feature, predictive_models
from rigtool.mapping.measures.tuning import field_ellipse
from rigtool.settings.features import FOURIER_POWER
from rigtool.settings.screen import Screen
from rigtool.views.snapshot.data import PopulationSnapshot, brightness

_THUMBNAIL_SIDE = 24


def take_population(engine: Engine) -> PopulationSnapshot:
    mapper, grid, count = engine.mapper, engine.grid, len(engine.units)
    thumbnails = np.zeros((count, _THUMBNAIL_SIDE, _THUMBNAIL_SIDE), np.int8)
    outlines, accuracy = np.full((count, 5), np.nan), np.zeros(count)
    for unit in range(count):
        leading = predictive_models(mapper, unit)
        local = [track for track in leading if track.features.names[0] != FOURIER_POWER]
        track = [*local, *leading, mapper.models[0]][0]
        field = first_feature(track, track.learner.patch(unit), grid)
        accuracy[unit] = max(track.accuracy[unit] for track in leading or mapper.models[:1])
        thumbnails[unit] = _thumbnail(field.weights) * brightness(bool(leading), accuracy[unit])
        if local:
            outlines[unit] = field_ellipse(field, grid)
    screen = None
    if engine.header.rig:
        monitor = Screen.model_validate(engine.header.rig["screen"])
        screen = [side / monitor.px_per_deg for side in monitor.size_px]
    size = (grid.cols * grid.check[0], grid.rows * grid.check[1])
    rate_hz = mapper.activity.spikes / np.maximum(mapper.activity.age_s, 0.5)
    stimulus = [*grid.centre, *size, grid.rotation_deg]
    return PopulationSnapshot(thumbnails, outlines, accuracy, rate_hz, stimulus, screen)


def _thumbnail(rf: Floats) -> Floats:
    image = rf[::-1, 0] if rf.shape[1] == 1 else rf[np.square(rf).sum(axis=(1, 2)).argmax()]
    rows, cols = ((np.arange(_THUMBNAIL_SIDE) + 0.5) * n // _THUMBNAIL_SIDE for n in image.shape)
    return image[np.ix_(rows.astype(int), cols.astype(int))] * 127 / (np.abs(image).max() + 1e-300)
