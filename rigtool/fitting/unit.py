"""The whole fit of one unit: fit each model, choose, score, fit again to all the data, describe."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.errors import TooLittleData
from rigtool.fitting import scoring
from rigtool.fitting.dataset import Dataset
from rigtool.fitting.description import FilterSet, describe
from rigtool.fitting.design import Design
from rigtool.fitting.late_units import Mask, usable_frames
from rigtool.fitting.models.base import FittedModel
from rigtool.fitting.models.registry import MODELS
from rigtool.fitting.space import InputSpace
from rigtool.fitting.split import VALIDATION, Split
from rigtool.mapping.estimation.adaptive.window import Box
from rigtool.mapping.measures.prediction_scores import correlation, paired_test

SIGNIFICANT_P = 0.01
"""A model is taken to predict the response if the p of its validation r is below this."""

_MIN_UNREMARKED_SHARE = 0.98  # A unit that uses less of the recording is given a remark.
_SELECTION_FOLDS = 6  # The parts of the validation set, in `_cross_validated_prediction`.


@dataclass(frozen=True)
class UnitModel:
    """One unit's chosen model.

    Saved fits store the fields by name.

    Attributes:
        model: its name in `MODELS`.
        tested: fitted without the validation set. The scores come from this one.
        final: fitted again to all the data. The filters, measures and curves come from this one.
    """

    model: str
    space: InputSpace
    tested: FittedModel
    final: FittedModel
    filters: FilterSet

    def predict(
        self, frames: NDArray, frame_index: NDArray[np.intp], tested: bool = False
    ) -> Floats:
        """Predict the spikes in some frames of a stimulus, as (samples,).

        Args:
            frames: (frames, rows, cols).
            frame_index: (samples,), the frames to predict. Each must have its whole history.
            tested: whether to use the `tested` model, and not the `final` one.
        """
        fitted = self.tested if tested else self.final
        lags = fitted.filters.shape[1]
        return fitted.predict(Design(self.space.points(frames), frame_index, lags))


@dataclass(frozen=True)
class UnitFit:
    """All that a fit found for one unit.

    Saved fits store the fields by name.

    Attributes:
        spikes: how many the unit fired, in the frames where its count is known.
        result: None if the unit could not be fitted; a remark says why.
        scores: those of `scoring.SCORES` that it has.
        measures, curves: as `describe` gives them. The curve "ceiling" is `explainable_vaf`'s.
        predicted, observed: (validation samples,), in spikes per frame.
        tried: for each model tried, its validation r, its shortfall from the winner's r, and the p
            of that shortfall.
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
        """Whether the model predicts the validation set better than chance."""
        return self.scores.get("p", 1.0) < SIGNIFICANT_P


def fit_unit(
    data: Dataset, counts: NDArray, mask: Mask, box: Box | None, models: list[str], resamplings: int
) -> UnitFit:
    """Fit some models to one unit, and score and describe the one with the highest validation r.

    Args:
        data: the whole recording's dataset.
        counts, mask: (frames,). A count is never read where the mask is False.
        box: the part of the grid to fit in, for models that cannot use all of it; None for all.
        models: names in `MODELS`.
        resamplings: how often to resample the training set for the explainable VAF; 0 for no VAF.
    """
    spikes = float(counts[mask].sum())
    duration_s = len(mask) / data.frame_rate_hz
    try:
        unit_data = data.for_unit(mask)
    except TooLittleData:
        known = f"its counts are known for {mask.mean() * duration_s:.1f} s of {duration_s:.1f} s"
        return UnitFit(spikes, remarks=[f"too little known time to fit: {known}"])
    try:
        fit = _fit_dataset(unit_data, counts, spikes, box, models, resamplings)
    except np.linalg.LinAlgError:
        fit = UnitFit(spikes, remarks=["no model: the data are too few, or degenerate"])
    if (share := usable_frames(mask).mean()) < _MIN_UNREMARKED_SHARE:
        fit.remarks.append(
            f"it appeared late, so only {share * duration_s:.1f} s of {duration_s:.1f} s are used"
        )
    return fit


def _fit_dataset(
    data: Dataset,
    counts: NDArray,
    spikes: float,
    box: Box | None,
    models: list[str],
    resamplings: int,
) -> UnitFit:
    """Do the work of `fit_unit`, on a dataset whose split holds only the unit's usable frames."""
    rate = data.split.mean_counts(counts)
    if reason := _unfittable_reason(rate, data.split):
        return UnitFit(spikes, remarks=[reason])

    fits = {}
    predictions = {}
    remarks = []
    for name in models:
        sets = data.sample_sets(rate, box, MODELS[name])
        try:
            fits[name] = MODELS[name].fit(sets.training, sets.regularisation)
            predictions[name] = np.nan_to_num(fits[name].predict(sets.validation.inputs))
        except np.linalg.LinAlgError:
            remarks.append(f"{name} could not be fitted: the data are degenerate")
    if not predictions:
        return UnitFit(spikes, remarks=remarks)
    observed = sets.validation.rate
    winner = _best_model(predictions, observed, slice(None))
    tried = {}
    for name, prediction in predictions.items():
        shortfall, _, p = paired_test(predictions[winner], prediction, observed)
        tried[name] = [correlation(prediction, observed), shortfall, p]
    model, tested = MODELS[winner], fits[winner]
    sets = data.sample_sets(rate, box, model)

    is_validation = data.split.role == VALIDATION
    repeats = scoring.ValidationRepeats(*data.split.repeat_counts(counts, is_validation))
    predicted = _cross_validated_prediction(predictions, observed)
    scores = scoring.score_prediction(predicted, observed, repeats, data.frame_rate_hz)
    # Information is measured along the filter if there is only one, or else along the prediction.
    has_one_filter = len(predictions) == 1 and len(tested.filters) == 1
    output = sets.validation.inputs.project(tested.filters)[0] if has_one_filter else predicted
    information, information_remarks = scoring.score_information(
        output, observed, sets.validation.weight, repeats
    )
    fit = UnitFit(
        spikes,
        scores=scores | information,
        predicted=predicted,
        observed=observed,
        tried=tried,
        remarks=remarks + information_remarks,
    )

    final = model.refit(sets.all_samples, tested)
    filters, measures, curves = describe(final, sets.space, sets.all_samples, data.grid)
    if not fit.predicts:
        fit.remarks.insert(0, "the model does not predict the response: its filters may be noise")
        fit.scores.update(information_explained=np.nan, variance_explained=np.nan)
        measures = {}
    elif resamplings and not repeats.no_ceiling_reason:
        vaf, curves["ceiling"] = scoring.explainable_vaf(model, tested, sets, repeats, resamplings)
        fit.scores["explainable_vaf"] = vaf
        if np.isnan(vaf):
            fit.remarks.append(
                "no explainable VAF: the score is still rising steeply with the data"
            )
    result = UnitModel(winner, sets.space, _for_prediction(tested), _for_prediction(final), filters)
    return replace(fit, result=result, measures=measures, curves=curves)


def _unfittable_reason(rate: Floats, split: Split) -> str:
    """Return why no model can be fitted to (samples,) mean counts; empty if one can."""
    # The first bin is for NO_ROLE, which is -1.
    spikes_by_role = np.bincount(split.role + 1, rate * split.presentations, 4)[1:]
    training, regularisation, validation = spikes_by_role
    if training < scoring.MIN_TRAINING_SPIKES or spikes_by_role.min() <= 0:
        return (
            f"too few spikes to fit: {training:.0f} training, {regularisation:.0f} regularisation "
            f"and {validation:.0f} validation"
        )
    if not np.ptp(rate):
        return "every frame has the same count, so there is nothing to fit"
    return ""


def _best_model(predictions: dict[str, Floats], observed: Floats, rows: NDArray | slice) -> str:
    return max(predictions, key=lambda name: correlation(predictions[name][rows], observed[rows]))


def _cross_validated_prediction(predictions: dict[str, Floats], observed: Floats) -> Floats:
    """Predict each part of the validation set by the model that is best on the other parts.

    The winner's own score would be flattered by its having won on the same data.
    """
    folds = np.arange(len(observed)) * _SELECTION_FOLDS // len(observed)
    predicted = np.empty_like(observed)
    for fold in range(_SELECTION_FOLDS):
        in_fold = folds == fold
        name = _best_model(predictions, observed, ~in_fold)
        predicted[in_fold] = predictions[name][in_fold]
    return predicted


def _for_prediction(fitted: FittedModel) -> FittedModel:
    """Drop the large arrays that only `describe` needs, before the model is sent and saved."""
    return replace(fitted, jackknives=None, components=None)
