"""Least squares by descent, stopped early, then a power law (Talebi & Baker 2012)."""

import itertools
from collections.abc import Iterator

import numpy as np

from rigtool.estimation.base import Floats
from rigtool.fitting.links import fit_power
from rigtool.fitting.models.base import Fitted, Model
from rigtool.fitting.samples import Samples

_MOST_STEPS = 400
_PATIENCE = 8


def descend(samples: Samples) -> Iterator[Floats]:
    """The (1, lags, points) filter after each step along a conjugate gradient."""
    inputs, weight = samples.inputs, samples.weight
    left = direction = inputs.correlate(samples.excess[np.newaxis])
    filters, size = np.zeros_like(left), float(np.vdot(left, left))
    enough = 1e-10 * size
    for _ in range(_MOST_STEPS):
        moved = inputs.project(direction) - np.vdot(direction, inputs.mean)
        length = size / (np.square(moved[0]) @ weight + 1e-300)
        filters = filters + length * direction
        yield filters
        left = left - length * inputs.correlate(moved * weight)
        size, last = float(np.vdot(left, left)), size
        if size <= enough:
            return
        direction = left + size / last * direction


def fit(training: Samples, regularisation: Samples) -> Fitted:
    best, least, steps = np.zeros(0), np.inf, 0
    for step, filters in enumerate(descend(training), 1):
        output = regularisation.inputs.project(filters)[0] - np.vdot(filters, training.inputs.mean)
        if (error := float(regularisation.squared_error(output + training.mean_rate))) < least:
            best, least, steps = filters, error, step
        elif step >= steps + _PATIENCE:
            break
    return _finish(training, best, steps)


def refit(everything: Samples, fitted: Fitted) -> Fitted:
    steps = int(fitted.chosen["steps"])
    *_, filters = itertools.islice(descend(everything), steps)
    return _finish(everything, filters, steps)


def _finish(samples: Samples, filters: Floats, steps: int) -> Fitted:
    link = fit_power(samples.inputs.project(filters)[0], samples)
    return Fitted(filters, link, {"steps": steps, "exponent": link["exponent"]})


EARLY_STOPPING = Model(
    "a linear filter fitted by conjugate-gradient descent that stopped at the least error on the "
    "regularisation set, followed by a fitted power law (Talebi & Baker 2012)",
    fit,
    refit,
)
