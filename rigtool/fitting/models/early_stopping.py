"""A filter and a power law, by descent that is stopped early (Talebi & Baker 2012).

The filter descends first as a linear model. Then the power law is fitted, and the filter descends
again through it, since to a linear model the nonlinearity itself is noise.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import Link, fit_power

_MOST_STEPS = 300
_PATIENCE = 8
_STAGES = ("linear_steps", "nonlinear_steps")


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    best, chosen = _straight(training), {}
    for processes in _STAGES:
        least, path = np.inf, _descend(training, best)
        for step, fitted in enumerate(itertools.islice(path, _MOST_STEPS)):
            error = float(regularisation.squared_error(fitted.predict(regularisation.inputs)))
            if error < least and fitted.filters.any():
                best, least, chosen[processes] = fitted, error, step
            elif step >= chosen.setdefault(processes, 0) + _PATIENCE:
                break
        best = _with_power_law(training, best, chosen)
    return best


def refit(everything: Samples, fitted: FittedModel) -> FittedModel:
    best = _straight(everything)
    for processes in _STAGES:
        path = itertools.islice(_descend(everything, best), int(fitted.chosen[processes]) + 1)
        best = _with_power_law(everything, deque(path, 1)[0], fitted.chosen)
    return best


def _straight(samples: Samples) -> FittedModel:
    """No filter yet, and a power law whose threshold is too low to be reached."""
    reach = 100 * float(samples.rate.max())
    link = {"threshold": -reach, "exponent": 1.0, "gain": 1.0, "base": samples.mean_rate - reach}
    return FittedModel(np.zeros((1, *samples.inputs.shape)), {"kind": "power", **link})


def _with_power_law(samples: Samples, fitted: FittedModel, chosen: dict) -> FittedModel:
    link = fit_power(samples.inputs.project(fitted.filters)[0], samples)
    return FittedModel(fitted.filters, link, {**chosen, "exponent": link["exponent"]})


def _descend(samples: Samples, fitted: FittedModel) -> Iterator[FittedModel]:
    """The start, and then the model after each step along a conjugate gradient."""
    inputs, weight, link = samples.inputs, samples.weight, fitted.link
    output = inputs.project(fitted.filters).astype(np.float64)
    last = direction = np.zeros_like(fitted.filters)
    while True:
        yield fitted
        rates, slopes = _rates_and_slopes(link, output)
        pull = weight * (samples.rate - rates) * slopes
        downhill = inputs.correlate(pull[np.newaxis])
        turn = np.vdot(downhill, downhill - last) / np.vdot(last, last) if last.any() else 0.0
        direction, last = downhill + max(0.0, turn) * direction, downhill
        moved = inputs.project(direction).astype(np.float64)
        if (bend := np.square(slopes * moved[0]) @ weight) <= 0:
            return
        length = pull @ moved[0] / bend
        output += length * moved
        fitted = replace(fitted, filters=fitted.filters + length * direction)


def _rates_and_slopes(link: Link, output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rates may be negative here, so that the straight link is a line."""
    above = (output[0] - link["threshold"]).clip(0)
    slopes = (
        link["exponent"]
        * (above + 0.01 * output.std() + 1e-30) ** (link["exponent"] - 1)
        * (above > 0)
    )
    return link["base"] + link["gain"] * above ** link["exponent"], link["gain"] * slopes


EARLY_STOPPING = OfflineModel(
    "a linear filter and a fitted power law (Talebi & Baker 2012), by conjugate-gradient descent "
    "that stopped at the least error on the regularisation set, first without the power law and "
    "then through it",
    fit,
    refit,
)
