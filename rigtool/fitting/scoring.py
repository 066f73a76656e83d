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
"""The scores' names. docs/fitting.md defines them."""

MIN_TRAINING_SPIKES = 10
"""No model is fitted to fewer spikes."""

_MIN_SUBSET_SAMPLES = 40  # A smaller subset of the training set is given an r of 0, and no fit.
_MAX_EXTRAPOLATION = 1.6  # The explainable VAF may be this many times the last point, at most.
_MIN_REPEATS_FOR_INFORMATION = 10
_NO_CEILINGS = "no explainable VAF or shares of information and variance"


@dataclass(frozen=True)
class ValidationRepeats:
    """The response to each presentation of the validation set, as `Split.repeat_counts` gives it.

    Attributes:
        complete: (validation samples,), True for those that have all the repeats.
        counts: (repeats, complete samples).
    """

    complete: NDArray[np.bool_]
    counts: Floats

    @cached_property
    def no_ceiling_reason(self) -> str:
        """Why the repeats cannot give a noise ceiling; empty if they can."""
        if len(self.counts) < 2:
            return f"{_NO_CEILINGS}: they need repeats"
        if not ceilings.repeats_are_reliable(self.counts):
            return f"{_NO_CEILINGS}: the repeats are too noisy, so more are needed"
        return ""


def score_prediction(
    predicted: Floats, observed: Floats, repeats: ValidationRepeats, frame_rate_hz: float
) -> dict[str, float]:
    """Return the scores that need nothing but a prediction.

    The variance accounted for is vaf = 100 * max(r, 0)^2. If the repeats allow, "vaf_valmax" is
    what that would be with endless repeats.

    Args:
        predicted, observed: (validation samples,), in spikes per frame.
    """
    r, r_se, p = correlation_test(predicted, observed)
    by_frequency = coherence(predicted, observed, frame_rate_hz)
    scores = {
        "r": r,
        "r_se": r_se,
        "p": p,
        "vaf": 100 * max(r, 0.0) ** 2,
        "amplitude_coherence": float(np.abs(by_frequency).mean()),
        "phase_coherence_deg": float(np.abs(np.angle(by_frequency, deg=True)).mean()),
        "repeats": len(repeats.counts),
    }
    if not repeats.no_ceiling_reason:
        r_squared = ceilings.validation_ceiling(predicted[repeats.complete], repeats.counts)
        scores["vaf_valmax"] = 100 * r_squared
    return scores


def score_information(
    output: NDArray, observed: Floats, presentations: Floats, repeats: ValidationRepeats
) -> tuple[dict[str, float], list[str]]:
    """Measure the information and variance along a model's output (Sharpee et al. 2008).

    Each is also given as a percentage of the response's own, if the repeats allow.

    Args:
        output: (validation samples,), a filter's output or a prediction.
        observed: (validation samples,), the mean counts.
        presentations: (validation samples,), how often each was shown.

    Returns:
        The scores, and remarks on those that cannot be given.
    """
    bits, variance = information.filter_information(output, observed, presentations)
    scores = {"information_bits": bits, "variance": variance}
    if repeats.no_ceiling_reason:
        return scores, [repeats.no_ceiling_reason]
    response_bits, response_variance = information.response_information(repeats.counts)
    if min(response_bits, response_variance) <= 0:
        return scores, ["the repeats have nothing in common, so there is nothing to explain"]
    scores["variance_explained"] = 100 * variance / response_variance
    if len(repeats.counts) < _MIN_REPEATS_FOR_INFORMATION:
        needed = f"information explained needs {_MIN_REPEATS_FOR_INFORMATION} repeats"
        return scores, [f"{needed}: there are {len(repeats.counts)}"]
    scores["information_explained"] = 100 * bits / response_bits
    return scores, []


def explainable_vaf(
    model: OfflineModel,
    fitted: FittedModel,
    sets: SampleSets,
    repeats: ValidationRepeats,
    resamplings: int,
) -> tuple[float, Floats]:
    """Extrapolate the VAF to endless training data (David & Gallant 2005, equation 9).

    The model is fitted again to subsets of the training set. Each r is corrected for the noise of
    the validation set and averaged over the resamplings, and the plateau is taken from the line

        1 / r^2 = 1 / plateau + slope / share

    Args:
        fitted: the model's fit to the whole training set, which gives the last point.

    Returns:
        The plateau in percent, or NaN if the points are still rising too steeply for it to be told;
        and the (2, points) curve: shares of the training set, and their VAFs.
    """

    def corrected_r(candidate: FittedModel) -> float:
        predicted = candidate.predict(sets.validation.inputs)[repeats.complete]
        return float(np.sqrt(ceilings.validation_ceiling(predicted, repeats.counts)))

    subset_r = np.zeros((resamplings, len(ceilings.ESTIMATION_SHARES)))
    for resampling in range(resamplings):
        for index, rows in enumerate(ceilings.estimation_subsets(len(sets.training), resampling)):
            subset = sets.training.take(rows)
            if subset.spikes.sum() >= MIN_TRAINING_SPIKES and len(subset) >= _MIN_SUBSET_SAMPLES:
                subset_r[resampling, index] = corrected_r(model.fit(subset, sets.regularisation))
    shares = np.array([*ceilings.ESTIMATION_SHARES, 1.0])
    r = np.append(subset_r.mean(axis=0), corrected_r(fitted))
    plateau = ceilings.extrapolate_r_squared(shares, r)
    plateau = min(plateau, 1.0) if plateau <= _MAX_EXTRAPOLATION * r[-1] ** 2 else np.nan
    return 100 * plateau, np.stack([shares, 100 * r**2])
