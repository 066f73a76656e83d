"""A fitted model's scores on the validation set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.dataset import SampleSets
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.mapping.measures import ceilings, information
from rigtool.mapping.measures.prediction_scores import coherence, correlation_test

SCORES = (
    "r",
    "r_se",
    "p",
    "vaf",
    "vaf_valmax",
    "explainable_vaf",
    "amplitude_coherence",
    "phase_coherence_deg",
    "information_bits",
    "variance",
    "information_explained",
    "variance_explained",
    "repeats",
)
FEWEST_SPIKES = 10
_NO_CEILINGS = "no explainable VAF or shares of information and variance"
_LONGEST_EXTRAPOLATION = 1.6
_REPEATS_FOR_INFORMATION = 10


@dataclass(frozen=True)
class ValidationRepeats:
    """The validation set's repeats: `counts` is (repeats, samples), for the samples in `full`."""

    full: NDArray[np.bool_]
    counts: Floats

    @cached_property
    def shortcoming(self) -> str:
        """Why they cannot give a noise ceiling; empty if they can."""
        if len(self.counts) < 2:
            return f"{_NO_CEILINGS}: they need repeats"
        reliable = ceilings.repeats_are_reliable(self.counts)
        return "" if reliable else f"{_NO_CEILINGS}: the repeats are too noisy, so more are needed"


def score_prediction(
    predicted: Floats, observed: Floats, trials: ValidationRepeats, frame_rate_hz: float
) -> dict[str, float]:
    """The scores that need nothing but a prediction. VAF is in percent."""
    r, error, p = correlation_test(predicted, observed)
    coherent = coherence(predicted, observed, frame_rate_hz)
    scores = {
        "r": r,
        "r_se": error,
        "p": p,
        "vaf": 100 * max(r, 0.0) ** 2,
        "amplitude_coherence": float(np.abs(coherent).mean()),
        "phase_coherence_deg": float(np.abs(np.angle(coherent, deg=True)).mean()),
        "repeats": len(trials.counts),
    }
    if not trials.shortcoming:
        scores["vaf_valmax"] = 100 * ceilings.validation_ceiling(
            predicted[trials.full], trials.counts
        )
    return scores


def score_information(
    output: NDArray, observed: Floats, trial_responses: Floats, trials: ValidationRepeats
) -> tuple[dict[str, float], list[str]]:
    """Sharpee's measures along `output`, with remarks on those that cannot be given."""
    bits, variance = information.filter_information(output, observed, trial_responses)
    scores, repeats = {"information_bits": bits, "variance": variance}, len(trials.counts)
    if trials.shortcoming:
        return scores, [trials.shortcoming]
    most_bits, most_variance = information.response_information(trials.counts)
    if min(most_bits, most_variance) <= 0:
        return scores, ["the repeats have nothing in common, so there is nothing to explain"]
    scores["variance_explained"] = 100 * variance / most_variance
    if repeats < _REPEATS_FOR_INFORMATION:
        needed = f"information explained needs {_REPEATS_FOR_INFORMATION} repeats"
        return scores, [f"{needed}: there are {repeats}"]
    return {**scores, "information_explained": 100 * bits / most_bits}, []


def explainable(
    model: OfflineModel,
    fitted: FittedModel,
    sets: SampleSets,
    trials: ValidationRepeats,
    resamplings: int,
) -> tuple[float, Floats]:
    """Equation 9, in percent; and its points, as shares of the training set and their VAFs.

    It is NaN if the points are still rising too steeply for their plateau to be told.
    """

    def corrected_r(each: FittedModel) -> float:
        predicted = each.predict(sets.validation.inputs)[trials.full]
        return float(np.sqrt(ceilings.validation_ceiling(predicted, trials.counts)))

    found = np.zeros((resamplings, len(ceilings.ESTIMATION_SHARES)))
    for resampling, row in enumerate(found):
        for index, rows in enumerate(ceilings.estimation_subsets(len(sets.training), resampling)):
            part = sets.training.take(rows)
            if part.spikes.sum() >= FEWEST_SPIKES and len(part) >= 40:
                row[index] = corrected_r(model.fit(part, sets.regularisation))
    shares = np.array([*ceilings.ESTIMATION_SHARES, 1.0])
    r = np.append(found.mean(axis=0), corrected_r(fitted))
    ideal = ceilings.extrapolate_r_squared(shares, r)
    ideal = min(ideal, 1.0) if ideal <= _LONGEST_EXTRAPOLATION * r[-1] ** 2 else np.nan
    return 100 * ideal, np.stack([shares, 100 * r**2])
