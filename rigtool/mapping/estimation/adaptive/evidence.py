"""The evidence (marginal likelihood) of lobes, and the search for the lobes that maximise it.

The prior is a covariance in space times one in time, and one factor is fitted while the other is
held. Given a few time courses, each with a map drawn from the same lobes, the evidence is a sum
over the courses. The same code fits the lobe in time, given a few maps: the lags are then a grid
of one row.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.optimize import minimize

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive import hermite
from rigtool.mapping.estimation.adaptive.covariance import times_gram
from rigtool.mapping.estimation.adaptive.hyperprior import GENERIC_SHAPE, ShapePrior, shape_cost
from rigtool.mapping.estimation.kernels import invert_positive

# The limits of one lobe: its Hermite order along each axis, and its number of basis functions.
_MAX_ORDER = 14
_MAX_FUNCTIONS = 66
_ALL_ORDERS = np.indices((_MAX_ORDER + 1,) * 2).reshape(2, -1).T.copy()
# A basis function is left out if its prior variance is below this share of the noise on it.
_MIN_GAIN = 0.05

# The powers that `ModeRegressions.best_power` tries, relative to one another.
_POWER_STEPS = np.exp(np.arange(-12, 12.1, 0.5))


@dataclass(frozen=True)
class Lobe:
    """The prior of a smooth field under one Gaussian envelope.

    Attributes:
        feature: the index of the feature whose map it lies on.
        parameters: (hermite.PARAMETER_COUNT,), as `hermite` defines them.
    """

    feature: int
    parameters: Floats


def round_lobe(feature: int, row: float, col: float, width: float, angle: float = 0.0) -> Lobe:
    """Return a circular lobe of power 1, with the ratios that the hyperprior favours."""
    log_width, logit_ratio = np.log(width), GENERIC_SHAPE.logit_ratio
    parameters = [0.0, row, col, log_width, log_width, angle, logit_ratio, logit_ratio]
    return Lobe(feature, np.array(parameters))


@dataclass(frozen=True)
class ModeRegressions:
    """The data that bear on one factor of the prior: a regression for each mode of the other.

    Attributes:
        shape: (features, rows, cols) of the points. For the factor in time it is (1, 1, lags).
        grams: (modes, points, points), X.T @ X over the noise variance; see `times_gram`.
        cross: (modes, points), X.T @ y over the noise variance.
        varies: (points,), false where the stimulus never changes, so that no field is sought.
    """

    shape: tuple[int, int, int]
    grams: Floats
    cross: Floats
    varies: NDArray[np.bool_]

    def posterior_means(self, basis: Floats) -> Floats:
        """Return each regression's weights under the prior covariance basis.T @ basis.

            means[j] = basis.T @ inv(I + basis @ grams[j] @ basis.T) @ basis @ cross[j]

        Args:
            basis: (functions, points).

        Returns:
            (modes, points).
        """
        precisions = times_gram(basis, self.grams) @ basis.T + np.eye(len(basis))
        scores = self.cross @ basis.T
        return np.linalg.solve(precisions, scores[..., np.newaxis])[..., 0] @ basis

    def best_power(self, basis: Floats) -> tuple[float, float]:
        """Return the factor that best scales the prior basis.T @ basis, and its log evidence.

        The power may be far off, so a wide grid of factors f is tried. With the eigenvalues g of
        every basis @ gram @ basis.T, and the scores s = basis @ cross along their eigenvectors:

            2 * log evidence = sum(f * s**2 / (1 + f * g) - log(1 + f * g))
        """
        gains, rotations = np.linalg.eigh(times_gram(basis, self.grams) @ basis.T)
        squares = np.square((self.cross @ basis.T)[:, np.newaxis] @ rotations).ravel()
        gains = gains.ravel().clip(0)
        # The first factor makes the largest gain 0.3, which is as faint as matters in any units.
        factors = _POWER_STEPS[:, np.newaxis] / _POWER_STEPS[0] * 0.3 / max(gains.max(), 1e-200)
        precisions = 1 + factors * gains
        twice_evidence = (factors * squares / precisions - np.log(precisions)).sum(axis=1)
        return float(factors[twice_evidence.argmax(), 0]), float(twice_evidence.max()) / 2


@dataclass(frozen=True)
class Modes:
    """A prior covariance, basis.T @ basis, in the basis whose functions the data measure apart.

    Attributes:
        basis: (modes, points), such that basis @ gram @ basis.T = diag(gains).
        gains: (modes,), largest first.
    """

    basis: Floats
    gains: Floats


def diagonalise(basis: Floats, gram: Floats) -> Modes:
    """Rotate a prior's basis so that `gram` is diagonal in it. The prior itself is unchanged.

    Args:
        basis: (functions, points).
        gram: (points, points).
    """
    gains, rotation = np.linalg.eigh(times_gram(basis, gram) @ basis.T)
    return Modes(rotation.T[::-1] @ basis, gains[::-1].clip(0))


class LobeFit:
    """Fits the parameters of some lobes, each with as many basis functions as the data support.

    Args:
        shared: what other units suggest for the first lobe.

    Attributes:
        lobes: the lobes as they now stand.
        evaluations: how often the evidence has been computed, as a measure of the work done.
    """

    def __init__(
        self, regressions: ModeRegressions, lobes: list[Lobe], shared: ShapePrior | None = None
    ) -> None:
        self._shared = shared
        self.lobes = lobes
        self.evaluations = 0
        self._regressions = regressions
        self._orders = [_choose_orders(lobe, regressions) for lobe in lobes]

    def basis(self) -> Floats:
        """Return the basis functions of all the lobes, stacked as (functions, points)."""
        features, rows, cols = self._regressions.shape
        basis = np.zeros((sum(map(len, self._orders)), features, rows * cols))
        for lobe, orders, part in zip(self.lobes, self._orders, self._slices(), strict=True):
            basis[part, lobe.feature] = hermite.lobe_basis(lobe.parameters, orders, rows, cols)
        return basis.reshape(len(basis), -1) * self._regressions.varies

    def rescale(self) -> None:
        """Multiply every lobe's power by the factor that gives the most evidence."""
        self.evaluations += 1
        regressions = self._regressions
        shift = np.zeros(hermite.PARAMETER_COUNT)
        shift[hermite.LOG_POWER] = np.log(regressions.best_power(self.basis())[0])
        self.lobes = [Lobe(lobe.feature, lobe.parameters + shift) for lobe in self.lobes]
        self._orders = [_choose_orders(lobe, regressions) for lobe in self.lobes]

    def improve(self, steps: int) -> float:
        """Raise `log_posterior` by about `steps` evaluations of L-BFGS-B, and return its value."""
        shape = self._regressions.shape
        start = np.array([lobe.parameters for lobe in self.lobes])
        step_sizes = np.array([_step_sizes(parameters) for parameters in start])
        low, high = np.stack([_bounds(parameters, shape) for parameters in start], axis=1)

        # The optimiser's variables are offsets from `start`, in units of `step_sizes`.
        def move_lobes(offsets: Floats) -> None:
            moved = start + offsets.reshape(start.shape) * step_sizes
            self.lobes = [
                Lobe(lobe.feature, parameters)
                for lobe, parameters in zip(self.lobes, moved, strict=True)
            ]

        def loss(offsets: Floats) -> tuple[float, Floats]:
            move_lobes(offsets)
            value, gradient = self.log_posterior()
            return -value, -(gradient * step_sizes).ravel()

        bounds = np.column_stack([((edge - start) / step_sizes).ravel() for edge in (low, high)])
        options = {"maxfun": steps, "maxiter": steps, "maxls": 6, "gtol": 0.15, "ftol": 1e-9}
        result = minimize(
            loss, np.zeros(start.size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        move_lobes(result.x)
        return -float(result.fun)

    def log_posterior(self) -> tuple[float, Floats]:
        """Return `log_evidence` less the hyperpriors' cost, and its gradient.

        The gradient is with respect to the lobes' parameters, (lobes, hermite.PARAMETER_COUNT).
        """
        self.evaluations += 1
        regressions, basis = self._regressions, self.basis()
        features, rows, cols = regressions.shape
        basis_grams = times_gram(basis, regressions.grams)
        value, d_basis = log_evidence(basis, basis_grams, regressions.cross)
        d_basis *= regressions.varies
        d_basis = d_basis.reshape(len(basis), features, -1)
        gradients = []
        for lobe, orders, part in zip(self.lobes, self._orders, self._slices(), strict=True):
            d_lobe_basis = np.ascontiguousarray(d_basis[part, lobe.feature])
            gradient = hermite.lobe_gradient(lobe.parameters, orders, rows, cols, d_lobe_basis)
            shared = self._shared if lobe is self.lobes[0] else None
            cost, cost_gradient = shape_cost(lobe.parameters, rows == 1, shared)
            gradients.append(gradient - cost_gradient)
            value -= cost
        return value, np.array(gradients)

    def _slices(self) -> list[slice]:
        """Return the rows of `basis` that belong to each lobe."""
        ends = np.cumsum([len(orders) for orders in self._orders]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


@njit(cache=True)
def log_evidence(basis: Floats, basis_grams: Floats, cross: Floats) -> tuple[float, Floats]:
    """Return the log Bayes factor of the prior basis.T @ basis against no field, and its gradient.

    With B = basis, each regression has a gram G and c = cross[j], and adds:

        A = I + B @ G @ B.T          the posterior precision of the coefficients
        m = inv(A) @ B @ c           their posterior mean
        value += (m @ B @ c - log det A) / 2
        gradient += outer(m, c - G @ B.T @ m) - inv(A) @ B @ G

    Args:
        basis: (functions, points).
        basis_grams: (modes, functions, points), B @ G, where G is X.T @ X over the noise variance.
        cross: (modes, points), X.T @ y over the noise variance.

    Returns:
        The value, and its gradient with respect to `basis`, (functions, points).
    """
    value, gradient = 0.0, np.zeros_like(basis)
    for mode in range(len(cross)):
        basis_gram = basis_grams[mode]
        precision = basis_gram @ basis.T + np.eye(len(basis))
        covariance, log_determinant = invert_positive(precision)
        scores = basis @ cross[mode]
        means = covariance @ scores
        value += 0.5 * (scores @ means - log_determinant)
        gradient -= covariance @ basis_gram
        residual = cross[mode] - means @ basis_gram
        for index in range(len(basis)):
            gradient[index] += means[index] * residual
    return value, gradient


def _choose_orders(lobe: Lobe, regressions: ModeRegressions) -> hermite.Orders:
    """Return the orders of the basis functions that are worth computing, strongest first."""
    one_row = regressions.shape[1] == 1
    orders = _ALL_ORDERS[_ALL_ORDERS[:, 1] == 0] if one_row else _ALL_ORDERS
    # The logits are taken as 0.2 higher than they are, to leave the lobe room to grow.
    log_ratios = -np.logaddexp(0, -lobe.parameters[hermite.LOGIT_RATIOS] - 0.2)
    log_decay = orders @ log_ratios
    log_precision = np.log(max(regressions.grams[0].diagonal().mean(), 1e-200))
    log_gains = lobe.parameters[hermite.LOG_POWER] + log_precision + log_decay
    log_gains += np.log1p(-np.exp(log_ratios)).sum()

    measurable = log_gains > np.log(_MIN_GAIN)
    # Even where the data say nothing, the bulk of the prior must be there to count as error.
    in_bulk = log_decay > np.log(0.02)
    low_order = orders.sum(axis=1) <= 3
    wanted = np.flatnonzero(measurable | in_bulk | low_order)
    strongest_first = wanted[np.argsort(-log_gains[wanted], kind="stable")]
    return orders[strongest_first[:_MAX_FUNCTIONS]]


def _step_sizes(parameters: Floats) -> Floats:
    """Return a change of each parameter, such that all cost about the same evidence."""
    shift = 0.4 * np.exp(parameters[hermite.LOG_WIDTHS].mean())
    return np.array([0.6, shift, shift, 0.2, 0.2, 0.25, 0.5, 0.5])


def _bounds(parameters: Floats, shape: tuple[int, int, int]) -> Floats:
    """Return the lowest and the highest value of each parameter, (2, hermite.PARAMETER_COUNT)."""
    _, rows, cols = shape
    log_power = parameters[hermite.LOG_POWER]
    narrowest, widest = np.log(0.5), np.log(max(rows, cols) + 1)
    low = np.array([log_power - 8, -1, -1, narrowest, narrowest, -np.inf, -2.5, -2.5])
    high = np.array([log_power + 8, rows, cols, widest, widest, np.inf, 3, 3])
    if rows == 1:
        fixed = [hermite.ROW, hermite.LOG_WIDTH_V, hermite.ANGLE, hermite.LOGIT_RATIO_V]
        low[fixed] = high[fixed] = parameters[fixed]
    return np.array([low, high])
