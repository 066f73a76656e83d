"""A linear filter under the live estimator's prior, a fitted nonlinearity and Poisson spikes."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.kronecker import KroneckerPrior, soft_and_slope
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.adaptive.estimator import AdaptiveEstimator
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.links import fit_softplus

# Real spikes are not quite Poisson, so the prior's weight against them is tried at these values.
_PRIOR_WEIGHTS = (16.0, 4.0, 1.0, 0.25)
_ROUNDS, _STEPS = 2, 20
_BLOCK_FRAMES = 128


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    fits = _fits(training, _PRIOR_WEIGHTS)
    return max(fits, key=lambda f: regularisation.log_likelihood(f.predict(regularisation.inputs)))


def refit(everything: Samples, fitted: FittedModel) -> FittedModel:
    return _fits(everything, (fitted.chosen["prior_weight"],))[0]


def _fits(samples: Samples, prior_weights: tuple[float, ...]) -> list[FittedModel]:
    start, prior = _live_estimate(samples)
    fits = []
    for weight in prior_weights:
        fitted = _with_link(samples, start, weight)
        for _ in range(_ROUNDS):
            fitted = _with_link(samples, _likeliest(samples, fitted, prior, weight), weight)
        fits.append(fitted)
    return fits


def _live_estimate(samples: Samples) -> tuple[Floats, KroneckerPrior]:
    """The `adaptive` estimator's filter, in spikes per frame, and the prior that it learned."""
    inputs = samples.inputs
    estimator = AdaptiveEstimator(FilterLayout(inputs.lags, *inputs.planes, inputs.frame_rate_hz))
    estimator.add_units(1)
    joined = np.diff(inputs.at, prepend=-2) == 1
    for part, history in inputs.stretches(_BLOCK_FRAMES):
        maps = history.reshape(-1, *inputs.planes).astype(np.float64)
        estimator.update(maps, samples.rate[part, np.newaxis], bool(joined[part.start]))
    estimator.finish()
    filters = estimator.field(0)[0].reshape(1, *inputs.shape)
    if (posterior := estimator.posterior(0)) is None:
        return filters, KroneckerPrior.smooth(inputs)
    in_time, in_space = posterior.time.T @ posterior.time, posterior.space.T @ posterior.space
    detail = np.square(posterior.detail).sum(axis=0).mean() + posterior.detail_variance.sum()
    in_space += detail / np.trace(in_time) * np.eye(len(in_space))
    return filters, KroneckerPrior.of(in_time, in_space, inputs)


def _with_link(samples: Samples, filters: Floats, prior_weight: float) -> FittedModel:
    linear, link = fit_softplus(samples.inputs.project(filters), samples)
    link |= {"linear": linear, "squared": np.zeros(1)}
    return FittedModel(filters, link, {"prior_weight": prior_weight, "exponent": link["exponent"]})


def _likeliest(
    samples: Samples, fitted: FittedModel, prior: KroneckerPrior, weight: float
) -> Floats:
    """The filter of greatest posterior while the nonlinearity keeps its shape."""
    link, spikes, trial_responses = fitted.link, samples.spikes, samples.weight
    slope, exponent = float(link["linear"][0]), link["exponent"]

    def likelihood(outputs: NDArray, offset: float) -> tuple[float, NDArray, float]:
        soft, rise = soft_and_slope(offset + slope * outputs[0].astype(np.float64))
        expected = trial_responses * link["gain"] * soft**exponent
        by_drive = (spikes - expected) * exponent * rise / soft
        value = exponent * spikes @ np.log(soft) - expected.sum()
        return float(value), slope * by_drive[np.newaxis], float(by_drive.sum())

    curvature = trial_responses.sum() / samples.mean_rate
    start = (fitted.filters, link["offset"])
    return prior.maximise(samples.inputs, likelihood, start, np.array([weight]), curvature, _STEPS)[
        0
    ]


LN = OfflineModel(
    "a linear filter followed by a fitted softplus raised to a power, by Poisson likelihood under "
    "a smooth, localised prior that was learned for each unit by marginal likelihood and weighted "
    "on the regularisation set",
    fit,
    refit,
)
