"""All that is done for one unit: fit, choose, score, fit again to everything, describe."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting import scoring
from rigtool.fitting.dataset import Dataset
from rigtool.fitting.description import FilterSet, describe
from rigtool.fitting.design import Design
from rigtool.fitting.models.base import FittedModel
from rigtool.fitting.models.registry import MODELS
from rigtool.fitting.space import InputSpace
from rigtool.fitting.split import VALIDATION
from rigtool.mapping.estimation.adaptive.window import Box
from rigtool.mapping.measures.prediction_scores import correlation, paired_test

SIGNIFICANT_P = 0.01
_PICKING_FOLDS = 6


@dataclass(frozen=True)
class UnitModel:
    """One unit's model.

    Attributes:
        tested: fitted without the validation set; the scores are its own.
        final: fitted again to all the data; the filters, measures and curves are its own.
    """

    model: str
    space: InputSpace
    tested: FittedModel
    final: FittedModel
    filters: FilterSet

    def predict(self, frames: NDArray, at: NDArray[np.intp], tested: bool = False) -> Floats:
        """Spikes per frame, at frames that have their whole history."""
        fitted = self.tested if tested else self.final
        return fitted.predict(Design(self.space.points(frames), at, fitted.filters.shape[1]))


@dataclass(frozen=True)
class UnitFit:
    """Attributes:
    result: None if the unit could not be fitted; a remark says why.
    predicted, observed: (samples,) of the validation set, in spikes per frame.
    tried: each candidate's validation r, its shortfall from the winner's, and the paired p.
    """

    spikes: float
    result: UnitModel | None = None
    scores: dict[str, float] = field(default_factory=dict)
    measures: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Floats] = field(default_factory=dict)
    predicted: Floats | None = None
    observed: Floats | None = None
    tried: dict[str, list[float]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @property
    def predicts(self) -> bool:
        return self.scores.get("p", 1.0) < SIGNIFICANT_P


def fit_unit(
    data: Dataset, counts: NDArray, box: Box, models: list[str], resamplings: int
) -> UnitFit:
    """`counts` is (frames,). `resamplings` of the training set go into the explainable VAF."""
    split, spikes = data.split, float(counts.sum())
    rate = split.mean(counts)
    by_set = np.bincount(split.role + 1, rate * split.trial_responses, 4)[1:]
    if by_set[0] < scoring.FEWEST_SPIKES or by_set.min() <= 0:
        found = "{:.0f} training, {:.0f} regularisation and {:.0f} validation".format(*by_set)
        return UnitFit(spikes, remarks=[f"too few spikes to fit: {found}"])
    if not np.ptp(rate):
        return UnitFit(
            spikes, remarks=["every frame has the same count, so there is nothing to fit"]
        )

    fits, predictions, remarks = {}, {}, []
    for name in models:
        sets = data.sets(rate, None if MODELS[name].whole_grid else box)
        try:
            fits[name] = MODELS[name].fit(sets.training, sets.regularisation)
            predictions[name] = np.nan_to_num(fits[name].predict(sets.validation.inputs))
        except np.linalg.LinAlgError:
            remarks.append(f"{name} could not be fitted: the data are degenerate")
    if not predictions:
        return UnitFit(spikes, remarks=remarks)
    observed = sets.validation.rate
    name = _best(predictions, observed, slice(None))
    tried = {
        other: [correlation(own, observed), *paired_test(predictions[name], own, observed)[::2]]
        for other, own in predictions.items()
    }
    model, tested = MODELS[name], fits[name]
    sets = data.sets(rate, None if model.whole_grid else box)

    trials = scoring.ValidationRepeats(*split.trials(counts, split.role == VALIDATION))
    predicted = _cross_picked(predictions, observed)
    scores = scoring.score_prediction(predicted, observed, trials, data.frame_rate_hz)
    lone = len(tested.filters) == len(predictions) == 1
    output = sets.validation.inputs.project(tested.filters)[0] if lone else predicted
    more, missing = scoring.score_information(output, observed, sets.validation.weight, trials)
    fit = UnitFit(
        spikes, None, scores | more, {}, {}, predicted, observed, tried, remarks + missing
    )

    final = model.refit(sets.everything, tested)
    filters, measures, curves = describe(final, sets.space, sets.everything, data.grid)
    if not fit.predicts:
        fit.remarks.insert(0, "the model does not predict the response: its filters may be noise")
        fit.scores.update(dict.fromkeys(("information_explained", "variance_explained"), np.nan))
        measures = {}
    elif not trials.shortcoming and resamplings:
        ideal, curves["ceiling"] = scoring.explainable(model, tested, sets, trials, resamplings)
        fit.scores["explainable_vaf"] = ideal
        if np.isnan(ideal):
            fit.remarks.append(
                "no explainable VAF: the score is still rising steeply with the data"
            )
    lean = (replace(each, jackknives=None, components=None) for each in (tested, final))
    result = UnitModel(name, sets.space, next(lean), next(lean), filters)
    return replace(fit, result=result, measures=measures, curves=curves)


def _best(predictions: dict[str, Floats], observed: Floats, rows: NDArray | slice) -> str:
    return max(predictions, key=lambda name: correlation(predictions[name][rows], observed[rows]))


def _cross_picked(predictions: dict[str, Floats], observed: Floats) -> Floats:
    """Each part as predicted by the model that is best on the others.

    The winner's own score would be flattered by its having won on the same data.
    """
    folds, joined = np.arange(len(observed)) * _PICKING_FOLDS // len(observed), observed.copy()
    for fold in range(_PICKING_FOLDS):
        joined[folds == fold] = predictions[_best(predictions, observed, folds != fold)][
            folds == fold
        ]
    return joined
