"""A unit's state and tuning, from all of its models together."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.online_model import STC, OnlineModel
from rigtool.mapping.estimation.stopping import COMPLEX, LOST, UNDECIDED
from rigtool.mapping.measures import tuning
from rigtool.settings.features import FOURIER_POWER

# The number of filters drawn from the posterior to find the standard errors of tuning.
_POSTERIOR_DRAWS = 24
# How to measure a filter on each feature. The features that are not listed are all edges.
_MEASURE_BY_FEATURE: dict[str, tuning.MeasureFunction] = {
    "luminance": tuning.measure_filter,
    "contrast": tuning.measure_filter,
    FOURIER_POWER: tuning.measure_spectrum,
}


def unit_states(mapper: Mapper) -> list[str]:
    """Return each unit's verdict, or a more telling state if it is undecided.

    That state is COMPLEX if a comparison model has mapped the unit, or else LOST if it has all but
    stopped firing.
    """
    progress = mapper.progress
    verdicts = np.array(mapper.verdict_names(), dtype=str)
    conditions = [
        verdicts != UNDECIDED,
        progress.mapped_by_comparison(mapper.rule.target),
        progress.lost,
    ]
    return np.select(conditions, [verdicts, np.array(COMPLEX), np.array(LOST)], UNDECIDED).tolist()


def predictive_models(mapper: Mapper, unit: int) -> list[OnlineModel]:
    """Return the models that predict a unit beyond doubt, best first.

    If the main model is among them, and none is far better, it is returned alone.
    """
    progress = mapper.progress
    if progress.predicts[0, unit] and not progress.nonlinear[unit]:
        return [mapper.models[0]]
    best_first = np.argsort(-progress.r[:, unit], kind="stable")
    return [mapper.models[index] for index in best_first if progress.predicts[index, unit]]


def first_feature(model: OnlineModel, patch: Patch, grid: Grid) -> Patch:
    """Return the first feature of a model's (..., features, rows, cols), as (..., rows, cols).

    A filter on Fourier power is unfolded to the whole spectrum.
    """
    if model.features.names[0] == FOURIER_POWER:
        patch = Patch(model.features.unfold(patch.on_grid(grid.rows, grid.cols)))
    return Patch(patch.weights[..., 0, :, :], patch.top, patch.left)


def unit_tuning(
    mapper: Mapper,
    unit: int,
    grid: Grid,
    models: list[OnlineModel] | None = None,
    draw_count: int = _POSTERIOR_DRAWS,
) -> Floats:
    """Measure a unit's tuning, taking each measure from the first model that can give it.

    Args:
        models: the models to trust, best first; by default, `predictive_models`.
        draw_count: how many draws from each model's posterior the errors come from.

    Returns:
        (measures, 2): the value and the standard error of each of `tuning.MEASURES`. They are NaN
        where no model gives them, so by default all are NaN until a model predicts the unit.
    """
    table = np.full((len(tuning.MEASURES), 2), np.nan)
    for model in models or predictive_models(mapper, unit):
        field = first_feature(model, model.learner.patch(unit), grid)
        if not field.weights.any():
            continue
        draws = model.learner.draws(unit, draw_count, np.random.default_rng(0))
        draws = first_feature(model, draws, grid)
        measured = tuning.measure_with_errors(
            _measure_function(model), field, draws, grid, mapper.layout.frame_rate_hz
        )
        table = np.where(np.isnan(table), measured, table)
    return table


def _measure_function(model: OnlineModel) -> tuning.MeasureFunction:
    if model.name == STC:
        return tuning.measure_unsigned
    return _MEASURE_BY_FEATURE.get(model.features.names[0], tuning.measure_envelope)
