"""Choosing lobes by marginal likelihood, along one side of a space-time separable prior.

Given a few time courses, each with a map drawn from the same lobes, the evidence is a sum over the
courses. The same code fits the lobe in time, given a few maps: the lags are then a grid of one row.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.optimize import minimize

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive import hermite as h
from rigtool.mapping.estimation.kernels import invert_positive

_HIGHEST_ORDER = 14
_MOST_FUNCTIONS = 66
# A basis function is left out if its prior variance is below this share of the noise on it.
_FAINTEST = 0.05

# Mild hyperpriors: fields are roughly round, and seldom either a bare Gaussian or white noise.
_LOG_ASPECT_SD = 0.4
_LOG_WIDTH, _LOG_WIDTH_SD = 0.6, 1.2
_LOGIT_RATIO, _LOGIT_RATIO_SD = -0.3, 0.75

_POWER_STEPS = np.exp(np.arange(-12, 12.1, 0.5))


@dataclass(frozen=True)
class Lobe:
    """Attributes: plane: which feature's map it lies on. values: see `hermite`."""

    plane: int
    values: Floats


def round_lobe(plane: int, row: float, col: float, width: float, angle: float = 0.0) -> Lobe:
    log_width = np.log(width)
    values = [0.0, row, col, log_width, log_width, angle, _LOGIT_RATIO, _LOGIT_RATIO]
    return Lobe(plane, np.array(values))


@dataclass(frozen=True)
class Side:
    """One regression for each of the other side's modes, in units of the noise.

    Attributes:
        shape: (planes, rows, cols) of the points.
        grams: (modes, points, points), X.T @ X.
        cross: (modes, points), X.T @ y.
        seen: (points,), false where the stimulus never changes, so that nothing is sought.
    """

    shape: tuple[int, int, int]
    grams: Floats
    cross: Floats
    seen: NDArray[np.bool_]

    def means(self, basis: Floats) -> Floats:
        """The posterior means, (modes, points), under the prior basis.T @ basis."""
        precisions = basis @ self.grams @ basis.T + np.eye(len(basis))
        return np.linalg.solve(precisions, (self.cross @ basis.T)[..., np.newaxis])[..., 0] @ basis


@dataclass(frozen=True)
class Modes:
    """A prior whose covariance is basis.T @ basis, with basis @ gram @ basis.T = diag(gains)."""

    basis: Floats
    gains: Floats


def diagonalise(basis: Floats, gram: Floats) -> Modes:
    """The strongest mode comes first."""
    gains, turn = np.linalg.eigh(basis @ gram @ basis.T)
    return Modes(turn.T[::-1] @ basis, gains[::-1].clip(0))


class LobeFit:
    """Lobes on one side, with as many basis functions as the data can bear on.

    Attributes:
        evaluations: how often the evidence has been computed, as a measure of the work done.
    """

    def __init__(self, side: Side, lobes: list[Lobe]) -> None:
        self.lobes = lobes
        self.evaluations = 0
        self._side = side
        self._orders = [_choose_orders(lobe, side) for lobe in lobes]

    def basis(self) -> Floats:
        """(functions, points)."""
        planes, rows, cols = self._side.shape
        basis = np.zeros((sum(map(len, self._orders)), planes, rows * cols))
        for lobe, orders, part in zip(self.lobes, self._orders, self._parts(), strict=True):
            basis[part, lobe.plane] = h.lobe_basis(lobe.values, orders, rows, cols)
        return basis.reshape(len(basis), -1) * self._side.seen

    def rescale(self) -> None:
        """Find the best overall power, which may be far off, by trying them all."""
        self.evaluations += 1
        basis = self.basis()
        gains, turns = np.linalg.eigh(basis @ self._side.grams @ basis.T)
        squares = np.square((self._side.cross @ basis.T)[:, np.newaxis] @ turns).ravel()
        gains = gains.ravel().clip(0)
        # The first step is as faint as matters, whatever the units of the data.
        factors = _POWER_STEPS[:, np.newaxis] / _POWER_STEPS[0] * 0.3 / max(gains.max(), 1e-200)
        spread = 1 + factors * gains
        factor = factors[(factors * squares / spread - np.log(spread)).sum(axis=1).argmax(), 0]
        shift = np.log(factor) * (np.arange(h.PARAMETERS) == h.LOG_POWER)
        self.lobes = [Lobe(lobe.plane, lobe.values + shift) for lobe in self.lobes]
        self._orders = [_choose_orders(lobe, self._side) for lobe in self.lobes]

    def improve(self, steps: int) -> float:
        """Climb the log posterior of the lobes' parameters, and return its height."""
        start = np.array([lobe.values for lobe in self.lobes])
        units = np.array([_step_sizes(values) for values in start])
        low, high = np.stack([_bounds(values, self._side.shape) for values in start], axis=1)

        def place(moved: Floats) -> None:
            values = start + moved.reshape(start.shape) * units
            self.lobes = [Lobe(old.plane, new) for old, new in zip(self.lobes, values, strict=True)]

        def loss(moved: Floats) -> tuple[float, Floats]:
            place(moved)
            height, gradient = self.log_posterior()
            return -height, -(gradient * units).ravel()

        bounds = np.column_stack([((edge - start) / units).ravel() for edge in (low, high)])
        options = {"maxfun": steps, "maxiter": steps, "maxls": 6, "gtol": 0.15, "ftol": 1e-9}
        result = minimize(
            loss, np.zeros(start.size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        place(result.x)
        return -float(result.fun)

    def log_posterior(self) -> tuple[float, Floats]:
        """The log Bayes factor against no field, less the hyperpriors' cost, and its gradient."""
        self.evaluations += 1
        side, basis = self._side, self.basis()
        height, by_basis = _evidence(basis, side.grams, side.cross)
        by_basis *= side.seen
        planes, rows, cols = side.shape
        by_basis = by_basis.reshape(len(basis), planes, -1)
        gradients = []
        for lobe, orders, part in zip(self.lobes, self._orders, self._parts(), strict=True):
            own = np.ascontiguousarray(by_basis[part, lobe.plane])
            cost, by_cost = _hyperprior_cost(lobe.values, flat=rows == 1)
            gradients.append(h.lobe_gradient(lobe.values, orders, rows, cols, own) - by_cost)
            height -= cost
        return height, np.array(gradients)

    def _parts(self) -> list[slice]:
        ends = np.cumsum([len(orders) for orders in self._orders]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


@njit(cache=True)
def _evidence(basis: Floats, grams: Floats, cross: Floats) -> tuple[float, Floats]:
    """The log Bayes factor of the prior basis.T @ basis, and its gradient by `basis`."""
    height, gradient = 0.0, np.zeros_like(basis)
    for mode in range(len(grams)):
        weighted = basis @ grams[mode]
        precision = weighted @ basis.T + np.eye(len(basis))
        spread, log_determinant = invert_positive(precision)
        scores = basis @ cross[mode]
        means = spread @ scores
        height += 0.5 * (scores @ means - log_determinant)
        gradient -= spread @ weighted
        left = cross[mode] - means @ weighted
        for index in range(len(basis)):
            gradient[index] += means[index] * left
    return height, gradient


_ALL_ORDERS = np.indices((_HIGHEST_ORDER + 1,) * 2).reshape(2, -1).T.copy()


def _choose_orders(lobe: Lobe, side: Side) -> h.Orders:
    """Those above the noise, with room for the lobe to grow, and always the first few."""
    orders = _ALL_ORDERS[_ALL_ORDERS[:, 1] == 0] if side.shape[1] == 1 else _ALL_ORDERS
    log_ratios = -np.logaddexp(0, -lobe.values[h.LOGIT_RATIO_U :] - 0.2)
    typical = side.grams[0].diagonal().mean()
    log_strength = lobe.values[h.LOG_POWER] + np.log(max(typical, 1e-200)) + orders @ log_ratios
    log_strength += np.log1p(-np.exp(log_ratios)).sum()
    # Even where the data say nothing, the prior's bulk must be there to count as error.
    bulk = orders @ log_ratios > np.log(0.02)
    wanted = np.flatnonzero((log_strength > np.log(_FAINTEST)) | bulk | (orders.sum(axis=1) <= 3))
    return orders[wanted[np.argsort(-log_strength[wanted], kind="stable")[:_MOST_FUNCTIONS]]]


def _step_sizes(values: Floats) -> Floats:
    """For each parameter, a change that costs about as much evidence as the others'."""
    shift = 0.4 * np.exp(values[h.LOG_WIDTH_U : h.ANGLE].mean())
    return np.array([0.6, shift, shift, 0.2, 0.2, 0.25, 0.5, 0.5])


def _bounds(values: Floats, shape: tuple[int, int, int]) -> Floats:
    _, rows, cols = shape
    power, narrowest, widest = values[h.LOG_POWER], np.log(0.5), np.log(max(rows, cols) + 1)
    low = np.array([power - 8, -1, -1, narrowest, narrowest, -np.inf, -2.5, -2.5])
    high = np.array([power + 8, rows, cols, widest, widest, np.inf, 3, 3])
    if rows == 1:
        across = [h.ROW, h.LOG_WIDTH_V, h.ANGLE, h.LOGIT_RATIO_V]
        low[across] = high[across] = values[across]
    return np.array([low, high])


def _hyperprior_cost(values: Floats, flat: bool) -> tuple[float, Floats]:
    widths, ratios = values[h.LOG_WIDTH_U : h.ANGLE], values[h.LOGIT_RATIO_U :]
    used = np.array([1.0, not flat])
    size = (widths @ used / used.sum() - _LOG_WIDTH) / _LOG_WIDTH_SD
    aspect = used[1] * (widths[0] - widths[1]) / _LOG_ASPECT_SD
    richness = used * (ratios - _LOGIT_RATIO) / _LOGIT_RATIO_SD
    gradient = np.zeros(h.PARAMETERS)
    gradient[h.LOG_WIDTH_U : h.ANGLE] = size / _LOG_WIDTH_SD * used / used.sum()
    gradient[h.LOG_WIDTH_U : h.ANGLE] += aspect / _LOG_ASPECT_SD * np.array([1, -1])
    gradient[h.LOGIT_RATIO_U :] = richness / _LOGIT_RATIO_SD
    return 0.5 * float(size**2 + aspect**2 + richness @ richness), gradient
