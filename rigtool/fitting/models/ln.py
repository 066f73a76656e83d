"""A linear filter under the live estimator's prior, a fitted nonlinearity and Poisson spikes.

    rate = gain * softplus(offset + slope * X @ w) ** exponent

The live `adaptive` estimator supplies the first filter and a Gaussian prior. The filter and the
nonlinearity are then fitted in turn, by Poisson likelihood.
"""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.kronecker import KroneckerPrior, softplus_and_slope
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.adaptive.estimator import AdaptiveEstimator
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.links import fit_softplus

# Real spikes are not quite Poisson, so the prior's weight against them is tried at these values.
_PRIOR_WEIGHTS = (16.0, 4.0, 1.0, 0.25)
_ROUNDS = 2  # Of fitting the filter and then the nonlinearity.
_STEPS = 20  # Of L-BFGS on the filter, in each round.
_BLOCK_FRAMES = 128  # The live estimator is fed this many frames at a time.


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    """Fit at each prior weight, and keep the fit that makes the regularisation set likeliest."""

    def held_out_likelihood(fitted: FittedModel) -> float:
        return regularisation.log_likelihood(fitted.predict(regularisation.inputs))

    return max(_fit_each_weight(training, _PRIOR_WEIGHTS), key=held_out_likelihood)


def refit(all_samples: Samples, fitted: FittedModel) -> FittedModel:
    """Fit all the samples at the prior weight that `fitted` chose."""
    return _fit_each_weight(all_samples, (fitted.chosen["prior_weight"],))[0]


def _fit_each_weight(samples: Samples, prior_weights: tuple[float, ...]) -> list[FittedModel]:
    start, prior = _live_estimate(samples)
    fits = []
    for prior_weight in prior_weights:
        fitted = _with_link(samples, start, prior_weight)
        for _ in range(_ROUNDS):
            filters = _fit_filter(samples, fitted, prior, prior_weight)
            fitted = _with_link(samples, filters, prior_weight)
        fits.append(fitted)
    return fits


def _live_estimate(samples: Samples) -> tuple[Floats, KroneckerPrior]:
    """Return the `adaptive` estimator's filter and the prior that it learned.

    The filter is (1, lags, points), and its output is in spikes per frame.
    """
    inputs = samples.inputs
    layout = FilterLayout(inputs.lags, *inputs.frame_shape, inputs.frame_rate_hz)
    estimator = AdaptiveEstimator(layout)
    estimator.add_units(1)
    follows = np.diff(inputs.frame_index, prepend=-2) == 1
    for rows, history in inputs.runs(_BLOCK_FRAMES):
        maps = history.reshape(-1, *inputs.frame_shape).astype(np.float64)
        estimator.update(maps, samples.rate[rows, np.newaxis], bool(follows[rows.start]))
    estimator.finish()
    filters = estimator.field(0)[0].reshape(1, *inputs.shape)
    posterior = estimator.posterior(0)
    if posterior is None:
        return filters, KroneckerPrior.smooth(inputs)
    in_time = posterior.time.T @ posterior.time
    in_space = posterior.space.T @ posterior.space
    # The detail that the estimator found beyond its smooth modes is allowed for at every point.
    detail = np.square(posterior.detail).sum(axis=0).mean() + posterior.detail_variance.sum()
    in_space += detail / np.trace(in_time) * np.eye(len(in_space))
    return filters, KroneckerPrior.from_covariances(in_time, in_space, inputs)


def _with_link(samples: Samples, filters: Floats, prior_weight: float) -> FittedModel:
    linear, link = fit_softplus(samples.inputs.project(filters), samples)
    link |= {"linear": linear, "squared": np.zeros(1)}
    return FittedModel(filters, link, {"prior_weight": prior_weight, "exponent": link["exponent"]})


def _fit_filter(
    samples: Samples, fitted: FittedModel, prior: KroneckerPrior, prior_weight: float
) -> Floats:
    """Return the most probable (1, lags, points) filter, with the nonlinearity's shape fixed."""
    link, spikes, presentations = fitted.link, samples.spikes, samples.weight
    slope = float(link["linear"][0])
    exponent = link["exponent"]

    def likelihood(outputs: NDArray, offset: float) -> tuple[float, NDArray, float]:
        softplus, derivative = softplus_and_slope(offset + slope * outputs[0].astype(np.float64))
        expected = presentations * link["gain"] * softplus**exponent
        by_drive = (spikes - expected) * exponent * derivative / softplus
        value = exponent * spikes @ np.log(softplus) - expected.sum()
        return float(value), slope * by_drive[np.newaxis], float(by_drive.sum())

    filters, _ = prior.maximise_posterior(
        samples.inputs,
        likelihood,
        start=(fitted.filters, link["offset"]),
        penalties=np.array([prior_weight]),
        curvature=presentations.sum() / samples.mean_rate,
        steps=_STEPS,
    )
    return filters


LN = OfflineModel(
    "a linear filter followed by a fitted softplus raised to a power, by Poisson likelihood under "
    "a smooth, localised prior that was learned for each unit by marginal likelihood and weighted "
    "on the regularisation set",
    fit,
    refit,
)
