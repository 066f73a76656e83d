"""A weighted sum of luminance, rectified contrast and oriented energy, under a local prior.

    rate = gain * softplus(offset + a * X @ w_linear + b * X @ w_energy) ** exponent

Here a frame's points are those of a `Pyramid`. The first filter weights the points that are linear
in the frame, and the second all the others. Each is a sum of two time courses, with a map for each.

The maps are fitted by least squares under a `LocalPrior`, in turn with the time courses. The
nonlinearity comes last, by Poisson likelihood.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.local_prior import LocalPrior, NormalEquations
from rigtool.fitting.pyramid import Pyramid, pyramid_for
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import fit_softplus

_MAX_COURSES = 2
_MAX_COLUMNS = 700  # Each round fits only those that the prior expects most of.
_ROUNDS = 3  # Of choosing the columns, learning the prior, and fitting the time courses.
_STEPS = 3  # Of learning the prior, in each round.
_START_POINTS = 12  # The first time courses are those of so many of the strongest points.
_BLOCK_SAMPLES = 128
# Slow noise under a slow stimulus flatters the marginal likelihood, so stronger priors are tried.
_PRIOR_WEIGHTS = (1.0, 4.0, 16.0, 64.0)


@dataclass(frozen=True)
class _Regression:
    """The least-squares problem of one unit, with what it has learned.

    Attributes:
        orders: (2, points), which points belong to the linear filter, and which to the other.
        courses: (2, courses, lags), the time courses of each filter.
    """

    orders: NDArray[np.bool_]
    courses: Floats
    prior: LocalPrior
    equations: NormalEquations

    def maps(self, prior_weight: float = 1.0) -> Floats:
        """Return the most probable weights, as (2, courses, points)."""
        weights = np.zeros((self.courses.shape[1], self.orders.shape[1]))
        weights.flat[self.equations.columns] = self.prior.weights(self.equations, prior_weight)
        return weights * self.orders[:, np.newaxis]

    def filters(self, prior_weight: float) -> Floats:
        """Return the most probable filters, as (2, lags, points)."""
        return self.courses.swapaxes(1, 2) @ self.maps(prior_weight)


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    """Fit under the learned prior, or a stronger one if the regularisation set clearly needs it."""
    regression = _learn(training)

    def held_out_errors(prior_weight: float) -> Floats:
        output = regularisation.inputs.project(regression.filters(prior_weight)).sum(axis=0)
        residual = regularisation.rate - output
        return regularisation.weight * np.square(residual - residual.mean())

    chosen = _PRIOR_WEIGHTS[0]
    for stronger in _PRIOR_WEIGHTS[1:]:
        gains = held_out_errors(chosen) - held_out_errors(stronger)
        if gains.mean() <= gains.std() / np.sqrt(len(gains)):  # One standard error.
            break
        chosen = stronger
    return _with_link(training, regression.filters(chosen), chosen)


def refit(all_samples: Samples, fitted: FittedModel) -> FittedModel:
    """Learn the prior again from all the samples, and give it the weight that `fitted` chose."""
    prior_weight = fitted.chosen["prior_weight"]
    return _with_link(all_samples, _learn(all_samples).filters(prior_weight), prior_weight)


def _learn(samples: Samples) -> _Regression:
    inputs = samples.inputs
    pyramid = pyramid_for(inputs.frame_shape)
    orders = np.stack([pyramid.is_linear, ~pyramid.is_linear])
    spread = inputs.frames[inputs.frame_index[:: max(1, len(inputs) // 2000)]].var(axis=0)
    # Points that hardly vary, as rectified contrast under binary noise, must not look strong.
    average = inputs.correlate(samples.excess[np.newaxis])[0] / np.sqrt(spread + 0.1)
    courses = np.stack([_start_courses(average[:, order]) for order in orders])
    variance = float(samples.squared_error(np.array(samples.mean_rate))) + 1e-12
    start = _start_place(pyramid, average)
    prior = LocalPrior(pyramid, courses.shape[1], start, variance, samples.weight.mean())
    for round_index in range(_ROUNDS):
        expected = prior.variances() * np.tile(spread, courses.shape[1])
        columns = np.sort(np.argsort(-expected)[:_MAX_COLUMNS])
        equations = _normal_equations(samples, orders, courses, columns)
        prior.learn(equations, _STEPS)
        regression = _Regression(orders, courses, prior, equations)
        if inputs.lags > 1 and round_index < _ROUNDS - 1:
            courses = _fit_courses(samples, regression)
    return regression


def _start_courses(average: Floats) -> Floats:
    """Return the (courses, lags) main time courses of a (lags, points) average's strongest."""
    strongest = average[:, np.argsort(-np.square(average).sum(axis=0))[:_START_POINTS]]
    return np.linalg.svd(strongest)[0].T[:_MAX_COURSES]


def _start_place(pyramid: Pyramid, average: Floats) -> tuple[float, float, float]:
    """Return the row and column of a (lags, points) average's strongest point, and a wide size."""
    point = np.square(average).sum(axis=0).argmax()
    size = 2 + pyramid.planes[pyramid.plane[point]].reach
    _, rows, cols = pyramid.shape
    return pyramid.row[point], pyramid.col[point], min(size, max(rows, cols))


def _normal_equations(
    samples: Samples, orders: NDArray[np.bool_], courses: Floats, columns: NDArray[np.intp]
) -> NormalEquations:
    """Filter the columns' points by their time courses, and sum the products over the samples."""
    lags = samples.inputs.lags
    course, point = np.divmod(columns, orders.shape[1])
    group = orders[1, point] * courses.shape[1] + course
    by_group = np.argsort(group, kind="stable")
    columns, point = columns[by_group], point[by_group]
    edges = np.searchsorted(group[by_group], np.arange(2 * courses.shape[1] + 1))
    # Row i of each matrix filters the history of a block's sample i.
    padded = np.pad(courses.reshape(-1, lags)[:, ::-1], ((0, 0), (0, _BLOCK_SAMPLES - 1)))
    matrices = [
        toeplitz(row[0] * np.eye(_BLOCK_SAMPLES)[0], row).astype(np.float32) for row in padded
    ]
    root_weight = np.sqrt(samples.weight)
    response = root_weight * (samples.rate - samples.mean_rate)
    # The last two columns are the response and a constant, which give the other sums.
    sums = np.zeros((len(columns) + 2,) * 2)
    for rows, history in samples.inputs.runs(16 * _BLOCK_SAMPLES):
        chosen = history.take(point, axis=1)
        z = np.ones((rows.stop - rows.start, len(sums)), np.float32)
        for start in range(0, len(z), _BLOCK_SAMPLES):
            block = z[start : start + _BLOCK_SAMPLES]
            past = chosen[start : start + len(block) + lags - 1]
            for matrix, first, last in zip(matrices, edges[:-1], edges[1:], strict=True):
                block[:, first:last] = matrix[: len(block), : len(past)] @ past[:, first:last]
        z *= root_weight[rows, np.newaxis].astype(np.float32)
        z[:, -2] = response[rows]
        sums += z.T @ z
    sums = sums[:-1, :-1] - np.outer(sums[-1, :-1], sums[-1, :-1]) / sums[-1, -1]
    return NormalEquations(columns, sums[:-1, :-1], sums[-1, :-1], sums[-1, -1], len(samples))


def _fit_courses(samples: Samples, regression: _Regression) -> Floats:
    """Fit the time courses by least squares, given the maps. Returns (2, courses, lags).

    Each filter's second course is made orthogonal to its first, and all have a length of 1.
    """
    inputs = samples.inputs
    maps = regression.maps()
    outputs = inputs.frames @ maps.reshape(-1, maps.shape[2]).T.astype(np.float32)
    outputs /= outputs[inputs.frame_index].std(axis=0) + 1e-20
    design = Design(outputs, inputs.frame_index, inputs.lags)
    total = samples.weight.sum()
    mean = design.correlate(samples.weight[np.newaxis]).ravel() / total
    covariance = design.gram(samples.weight) / total - np.outer(mean, mean)
    cross = design.correlate(samples.excess[np.newaxis]).ravel() / total
    # The ridge is that of a prior under which the lags together explain what the maps do now.
    explained = float(regression.prior.weights(regression.equations) @ regression.equations.cross)
    ridge = 1e-4 + inputs.lags * regression.prior.noise / (explained + regression.prior.noise)
    courses = np.linalg.solve(covariance + min(ridge, 1.0) * np.eye(len(mean)), cross)
    by_filter = courses.reshape(inputs.lags, 2, -1).swapaxes(0, 1)
    return np.linalg.qr(by_filter + 1e-12 * regression.courses.swapaxes(1, 2))[0].swapaxes(1, 2)


def _with_link(samples: Samples, filters: Floats, prior_weight: float) -> FittedModel:
    linear, link = fit_softplus(samples.inputs.project(filters), samples)
    link |= {"linear": linear, "squared": np.zeros(len(filters))}
    return FittedModel(filters, link, {"prior_weight": prior_weight, "exponent": link["exponent"]})


ENERGY = OfflineModel(
    "a softplus of a weighted sum of luminance, rectified contrast and oriented energy at several "
    "scales, fitted by least squares under a prior whose place, size and weight for each kind and "
    "scale were learned for each unit by marginal likelihood",
    fit,
    refit,
    pyramid=True,
)
