"""What all of a unit's models, taken together, say about it."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.online_model import STC, OnlineModel
from rigtool.mapping.estimation.stopping import COMPLEX, LOST, UNDECIDED
from rigtool.mapping.measures import tuning
from rigtool.settings.features import FOURIER_POWER

_DRAWS = 24
_MEASURERS: dict[str, tuning.MeasureFunction] = {
    "luminance": tuning.measure_filter,
    "contrast": tuning.measure_filter,
    FOURIER_POWER: tuning.measure_spectrum,
}


def unit_states(mapper: Mapper) -> list[str]:
    """Each unit's verdict; or, for an undecided one, that it is mapped as COMPLEX, or is LOST."""
    progress, verdicts = mapper.progress, np.array(mapper.verdict_names(), dtype=str)
    reasons = [
        verdicts != UNDECIDED,
        progress.mapped_by_comparison(mapper.rule.target),
        progress.lost,
    ]
    return np.select(reasons, [verdicts, np.array(COMPLEX), np.array(LOST)], UNDECIDED).tolist()


def predictive_models(mapper: Mapper, unit: int) -> list[OnlineModel]:
    """The models that predict a unit: the main one alone if it will do, else the best first."""
    progress = mapper.progress
    order = np.argsort(-progress.r[:, unit], kind="stable")
    tracks = [index for index in order if progress.predicts[index, unit]]
    if 0 in tracks and not progress.nonlinear[unit]:
        tracks = [0]
    return [mapper.models[index] for index in tracks]


def first_feature(track: OnlineModel, patch: Patch, grid: Grid) -> Patch:
    """The first feature's part of (..., features, rows, cols); a spectrum comes whole."""
    if track.features.names[0] == FOURIER_POWER:
        patch = Patch(track.features.unfold(patch.on_grid(grid.rows, grid.cols)))
    return Patch(patch.weights[..., 0, :, :], patch.top, patch.left)


def unit_tuning(
    mapper: Mapper,
    unit: int,
    grid: Grid,
    tracks: list[OnlineModel] | None = None,
    count: int = _DRAWS,
) -> Floats:
    """(measures, 2), each from the best model that can give it. All NaN until one predicts,
    unless `tracks` says which to trust. The errors are from `count` draws."""
    table = np.full((len(tuning.MEASURES), 2), np.nan)
    for track in tracks or predictive_models(mapper, unit):
        field = first_feature(track, track.learner.patch(unit), grid)
        if not field.weights.any():
            continue
        measurer = _MEASURERS.get(track.features.names[0], tuning.measure_envelope)
        measurer = tuning.measure_unsigned if track.name == STC else measurer
        draws = first_feature(
            track, track.learner.draws(unit, count, np.random.default_rng(0)), grid
        )
        found = tuning.measure_with_errors(
            measurer, field, draws, grid, mapper.layout.frame_rate_hz
        )
        table = np.where(np.isnan(table), found, table)
    return table
