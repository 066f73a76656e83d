"""A filter and a power law, by descent that is stopped early (Talebi & Baker 2012).

    rate = max(0, base + gain * max(0, X @ w - threshold) ** exponent)

The filter descends the squared error first as a linear model. Then the power law is fitted, and
the filter descends again through it, since to a linear model the nonlinearity itself is noise.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import Link, fit_power

_MAX_STEPS = 300
_PATIENCE = 8  # A descent ends after this many steps with no new best.
_STAGES = ("linear_steps", "nonlinear_steps")  # Each descent's key in `FittedModel.chosen`.


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    """Descend on the training set, stopping each stage at its least regularisation error."""
    best = _linear_start(training)
    best_steps: dict[str, float] = {}
    for stage in _STAGES:
        min_error = np.inf
        path = _descend(training, best)
        for step, fitted in enumerate(itertools.islice(path, _MAX_STEPS)):
            error = float(regularisation.squared_error(fitted.predict(regularisation.inputs)))
            if error < min_error and fitted.filters.any():
                best = fitted
                min_error = error
                best_steps[stage] = step
            elif step >= best_steps.setdefault(stage, 0) + _PATIENCE:
                break
        best = _with_power_law(training, best, best_steps)
    return best


def refit(all_samples: Samples, fitted: FittedModel) -> FittedModel:
    """Descend on all the samples, for as many steps in each stage as `fitted` took."""
    model = _linear_start(all_samples)
    for stage in _STAGES:
        path = itertools.islice(_descend(all_samples, model), int(fitted.chosen[stage]) + 1)
        [last] = deque(path, maxlen=1)
        model = _with_power_law(all_samples, last, fitted.chosen)
    return model


def _linear_start(samples: Samples) -> FittedModel:
    """Return a zero filter, with a threshold so low that the link is mean(y) + X @ w."""
    margin = 100 * float(samples.rate.max())
    link = {
        "kind": "power",
        "threshold": -margin,
        "exponent": 1.0,
        "gain": 1.0,
        "base": samples.mean_rate - margin,
    }
    return FittedModel(np.zeros((1, *samples.inputs.shape)), link)


def _with_power_law(samples: Samples, fitted: FittedModel, chosen: dict) -> FittedModel:
    link = fit_power(samples.inputs.project(fitted.filters)[0], samples)
    return FittedModel(fitted.filters, link, {**chosen, "exponent": link["exponent"]})


def _descend(samples: Samples, fitted: FittedModel) -> Iterator[FittedModel]:
    """Yield the starting model, and then the model after each step, with its link held fixed.

    The directions are Polak-Ribiere conjugate gradients. Each step's length would minimise the
    squared error if the link were a straight line about the present outputs.
    """
    inputs, weight, link = samples.inputs, samples.weight, fitted.link
    output = inputs.project(fitted.filters).astype(np.float64)
    previous = direction = np.zeros_like(fitted.filters)
    while True:
        yield fitted
        rates, slopes = _rates_and_slopes(link, output)
        errors = weight * (samples.rate - rates) * slopes
        downhill = inputs.correlate(errors[np.newaxis])
        beta = 0.0
        if previous.any():
            beta = float(np.vdot(downhill, downhill - previous) / np.vdot(previous, previous))
        direction = downhill + max(0.0, beta) * direction
        previous = downhill
        output_change = inputs.project(direction).astype(np.float64)
        curvature = np.square(slopes * output_change[0]) @ weight
        if curvature <= 0:
            return
        length = errors @ output_change[0] / curvature
        output += length * output_change
        fitted = replace(fitted, filters=fitted.filters + length * direction)


def _rates_and_slopes(link: Link, output: NDArray) -> tuple[NDArray, NDArray]:
    """Return the power law and its derivative at a (1, samples) output, each as (samples,).

    Rates may be negative here, so that the link of `_linear_start` is a true line.
    """
    exponent = link["exponent"]
    above = (output[0] - link["threshold"]).clip(0)
    # Without this margin, an exponent below 1 would have an endless slope at the threshold.
    softened = above + 0.01 * output.std() + 1e-30
    slopes = exponent * softened ** (exponent - 1) * (above > 0)
    return link["base"] + link["gain"] * above**exponent, link["gain"] * slopes


EARLY_STOPPING = OfflineModel(
    "a linear filter and a fitted power law (Talebi & Baker 2012), by conjugate-gradient descent "
    "that stopped at the least error on the regularisation set, first without the power law and "
    "then through it",
    fit,
    refit,
)
