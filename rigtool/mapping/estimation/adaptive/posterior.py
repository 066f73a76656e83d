"""The posterior of one unit's filter under its prior, from the exact statistics."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, lapack

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive.covariance import as_toeplitz, self_overlaps
from rigtool.mapping.estimation.adaptive.evidence import Modes
from rigtool.mapping.estimation.adaptive.prior import LobePrior, WindowRegression

_MOST_SOLVED = 320
_FAINTEST = 0.02
# The log evidence that detail outside the lobes must show, in one time course, to be fitted.
_DETAIL_COST = 4.0
_DETAIL_STEPS = np.exp(np.arange(-5, 16, 0.5))
_DETAIL_ITERATIONS = 6


@dataclass(frozen=True)
class Posterior:
    """A filter as a sum of modes, each one time course times one map, plus detail.

    Under the prior each mode's coefficient has variance 1.

    Attributes:
        time: (courses, lags).
        space: (maps, points).
        pairs: (modes, 2), the course and the map of the modes solved for, best measured first.
        variance: (courses, maps), of every coefficient.
        lobed: (lags, points), the mean's part that the lobes hold.
        detail: (lags, points), the rest of the mean.
        detail_variance: (lags,), of each weight of the detail.
        freedom: how many coefficients the data have fixed.
        explained: how much the filter lowers the sum of squared errors.
        timing_error: the squared error of the time course, if its shape is not taken on trust.
        evidence: the lobes' log Bayes factor against no field, before the cost of finding them.
    """

    time: Floats
    space: Floats
    pairs: NDArray[np.intp]
    variance: Floats
    lobed: Floats
    detail: Floats
    detail_variance: Floats
    freedom: float
    explained: float
    timing_error: float
    evidence: float


def solve(problem: WindowRegression, prior: LobePrior, detailed: bool) -> tuple[Posterior, Floats]:
    """Also returns the precision of the coefficients in `pairs`, which is too large to keep."""
    time, space = prior.time, prior.space
    gains = np.outer(time.gains / max(time.gains[0], 1e-200), space.gains)
    count = int(np.clip((gains > _FAINTEST).sum(), min(8, gains.size), _MOST_SOLVED))
    order = np.argsort(-gains, axis=None, kind="stable")[:count]
    course, pattern = np.unravel_index(order, gains.shape)
    maps = space.basis[: pattern.max() + 1]

    between = problem.covariance.between(maps) / problem.noise
    precision = _gram(between, time.basis, course, pattern) + np.eye(count)
    scores = (time.basis @ problem.cross @ maps.T)[course, pattern] / problem.noise
    root = cho_factor(precision, lower=True, check_finite=False)
    means = np.zeros((len(time.basis), len(maps)))
    means[course, pattern] = cho_solve(root, scores, check_finite=False)
    evidence = 0.5 * scores @ means[course, pattern] - np.log(root[0].diagonal()).sum()
    lobed = time.basis.T @ means @ maps
    variance = 1 / (1 + gains)
    variance[course, pattern] = lapack.dpotri(root[0], lower=True)[0].diagonal()

    residual = problem.cross - problem.covariance.times(lobed)
    detail, detail_variance, detail_freedom = np.zeros_like(lobed), np.zeros(len(lobed)), 0.0
    if detailed:
        taken = (1 - variance).sum(axis=1) / lobed.shape[1]
        detail, detail_variance, detail_freedom = _detail(problem, time, residual, taken)
    explained = np.vdot(lobed, problem.cross + residual) + np.vdot(detail, residual)
    posterior = Posterior(
        time=time.basis,
        space=space.basis,
        pairs=np.column_stack([course, pattern]),
        variance=variance,
        lobed=lobed,
        detail=detail,
        detail_variance=detail_variance,
        freedom=float((1 - variance).sum()) + detail_freedom,
        explained=float(explained),
        timing_error=_timing_error(between, time.basis.T @ means, maps),
        evidence=float(evidence),
    )
    return posterior, precision


def _gram(between: Floats, time: Floats, course: NDArray, pattern: NDArray) -> Floats:
    """X.T @ X between the chosen modes, from the lag products between their maps."""
    lags, half = time.shape[1], np.zeros((len(course), len(course)))
    for lag in range(lags):
        overlap = time[:, : lags - lag] @ time[:, lag:].T * (1.0 if lag else 0.5)
        half += overlap[course][:, course] * between[lag][pattern][:, pattern]
    return half + half.T


def _timing_error(between: Floats, by_map: Floats, maps: Floats) -> float:
    """How well the main map's time course is known, under a prior that has learned nothing of it.

    A slow movie says little about a time course, and the learned prior then fills in a guess and
    is sure of it. `by_map` is the filter as (lags, maps).
    """
    lags = len(by_map)
    powers, courses = np.linalg.eigh(by_map @ (maps @ maps.T) @ by_map.T)
    if powers[-1] <= 0:
        return 0.0
    main = courses[:, -1] @ by_map / np.sqrt(powers[-1])
    gram = as_toeplitz(between @ main @ main)
    duration = 1 / np.sum(courses[:, -1] ** 4)
    smooth = as_toeplitz(np.exp(-0.5 * (np.arange(lags) / max(0.8, duration / 4)) ** 2))
    prior = powers[-1] * smooth / lags
    return float(np.trace(np.linalg.solve(np.eye(lags) + prior @ gram, prior)))


def _detail(
    problem: WindowRegression, time: Modes, residual: Floats, taken: Floats
) -> tuple[Floats, Floats, float]:
    """Ridge regression on what the lobes leave, so that with enough data any filter is found.

    Each time course gets its own ridge by marginal likelihood, which is infinite until there is
    evidence. `taken` is the share of each course's dimensions that the lobes have emptied of signal
    and noise alike. Returns the mean, each lag's variance and the degrees of freedom.
    """
    spectrum = problem.covariance.spectrum()
    courses = time.basis / np.linalg.norm(time.basis, axis=1, keepdims=True)
    gains = (self_overlaps(courses) @ spectrum.products).clip(1e-200) / problem.noise
    scores = courses @ residual @ spectrum.patterns / problem.noise
    tried = np.multiply.outer(_DETAIL_STEPS, 1 / gains.mean(axis=1))[:, :, np.newaxis]
    spread = 1 + tried * gains
    # Uneven noise is worse still in the finest patterns, which a few frames may hold most of.
    fit = tried * scores**2 / spread / np.sqrt(problem.dispersion)
    fit /= 1 - taken.clip(0, 0.8)[:, np.newaxis]
    evidence = 0.5 * (fit - np.log(spread)).sum(axis=2)
    used = np.flatnonzero(evidence.max(axis=0) > _DETAIL_COST)
    if not len(used):
        return np.zeros_like(residual), np.zeros(len(residual)), 0.0
    power = tried[evidence.argmax(axis=0)[used], used]
    courses, variance = courses[used], 1 / (1 / power + gains[used])

    # Conjugate gradients on the exact statistics, with the separable ones as preconditioner.
    left = courses @ residual / problem.noise
    mean, direction, last = np.zeros_like(left), np.zeros_like(left), 1.0
    for _ in range(_DETAIL_ITERATIONS):
        step = (left @ spectrum.patterns * variance) @ spectrum.patterns.T
        size = float(np.vdot(left, step))
        if size < 0.5:
            break
        direction, last = step + size / last * direction, size
        pushed = courses @ problem.covariance.times(courses.T @ direction) / problem.noise
        pushed += direction / power
        length = size / np.vdot(direction, pushed)
        mean, left = mean + length * direction, left - length * pushed
    by_lag = (variance * (spectrum.products[0] > 0)).mean(axis=1) @ courses**2
    return courses.T @ mean, by_lag, float((1 - variance / power).sum())
