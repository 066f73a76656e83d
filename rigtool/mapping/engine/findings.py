"""What is known of each unit, in finer steps than its verdict."""

import numpy as np
from numpy.typing import NDArray

from rigtool.mapping.engine.finding_names import finding_of
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.online_model import OnlineModel
from rigtool.mapping.engine.unit_results import predictive_models, unit_states
from rigtool.mapping.estimation.stopping import CONVERGED

_LITTLE_ACCURACY = 0.5


def unit_findings(mapper: Mapper) -> list[str]:
    """Return each unit's state as `unit_states` gives it, or else LOCATED or MOSTLY_NONLINEAR."""
    return [
        finding_of(state, is_located, is_nonlinear)
        for state, is_located, is_nonlinear in zip(
            unit_states(mapper),
            np.isfinite(mapper.located_s),
            mostly_nonlinear(mapper),
            strict=True,
        )
    ]


def leading_model(mapper: Mapper, unit: int) -> OnlineModel:
    """Return the model that stands for a unit in views and summaries.

    It is the main model once that has converged. Otherwise it is the best predictor, and for a
    complex cell the best comparison model. A map in space goes before a spectrum. Before any
    predicts, it is the energy model of a located unit whose main model shows little, or else the
    main model.
    """
    main, energy = mapper.models[0], mapper.energy
    verdict = mapper.verdicts[unit]
    if verdict and verdict.name == CONVERGED:
        return main
    predictive = predictive_models(mapper, unit)
    if np.isfinite(mapper.mapped_s[unit]):
        best_first = 1 + np.argsort(-mapper.progress.r[1:, unit], kind="stable")
        predicts = mapper.progress.predicts[:, unit]
        predictive = [mapper.models[index] for index in best_first if predicts[index]] or predictive
    if predictive:
        spatial = [model for model in predictive if model.is_spatial]
        return (spatial or predictive)[0]
    shows_little = main.accuracy[unit] < _LITTLE_ACCURACY
    if energy and shows_little and energy.accuracy[unit] > main.accuracy[unit]:
        return energy
    return main


def mostly_nonlinear(mapper: Mapper) -> NDArray[np.bool_]:
    """Return which units have converged in luminance, though that is the lesser part, (units,).

    Another model must predict the unit beyond doubt, with over twice the linear model's r².
    """
    progress = mapper.progress
    explained = np.square(progress.r.clip(0))
    by_others = (explained * progress.predicts)[1:].max(axis=0, initial=0)
    converged = np.array([name == CONVERGED for name in mapper.verdict_names()], bool)
    return converged & (by_others > 2 * explained[0]) & (mapper.models[0].name == "luminance")
