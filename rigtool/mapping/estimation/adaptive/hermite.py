"""A *lobe*: the prior of a smooth field under a Gaussian envelope, as a few basis functions.

The eigenfunctions of such a prior are Hermite functions, and its eigenvalues fall geometrically
(Mehler's formula). Higher orders are both wider and finer, so one number for each axis, the ratio
of successive eigenvalues, sets how much structure the lobe allows along it.

A lobe's parameters are one vector, indexed by the names below. Lengths are in checks.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rigtool.core.arrays import Floats

LOG_POWER, ROW, COL, LOG_WIDTH_U, LOG_WIDTH_V, ANGLE, LOGIT_RATIO_U, LOGIT_RATIO_V = range(8)
PARAMETERS = 8

Orders = NDArray[np.int64]
"""(functions, 2): each basis function's order along u and along v."""


@njit(cache=True)
def lobe_basis(lobe: Floats, orders: Orders, rows: int, cols: int) -> Floats:
    """(functions, rows * cols). The prior's covariance is basis.T @ basis."""
    u, v = _coordinates(lobe, rows, cols)
    along_u, along_v = _hermite(u, orders[:, 0].max()), _hermite(v, orders[:, 1].max())
    scales = _scales(lobe, orders)
    basis = np.empty((len(orders), rows * cols))
    for index in range(len(orders)):
        first, second = along_u[orders[index, 0]], along_v[orders[index, 1]]
        for check in range(rows * cols):
            basis[index, check] = scales[index] * first[check] * second[check]
    return basis


@njit(cache=True)
def lobe_gradient(lobe: Floats, orders: Orders, rows: int, cols: int, by_basis: Floats) -> Floats:
    """A function's gradient by the lobe's parameters, from its gradient by `lobe_basis`."""
    u, v = _coordinates(lobe, rows, cols)
    along_u, along_v = _hermite(u, orders[:, 0].max() + 1), _hermite(v, orders[:, 1].max() + 1)
    scales = _scales(lobe, orders)
    ratio_u, ratio_v = _sigmoid(lobe[LOGIT_RATIO_U]), _sigmoid(lobe[LOGIT_RATIO_V])
    by_u, by_v, gradient = np.zeros(len(u)), np.zeros(len(u)), np.zeros(PARAMETERS)
    for index in range(len(orders)):
        n, m = orders[index, 0], orders[index, 1]
        up_u, up_v, by_log_scale = math.sqrt(2 * n + 2), math.sqrt(2 * m + 2), 0.0
        for check in range(len(u)):
            weight = scales[index] * by_basis[index, check]
            first, second = along_u[n, check], along_v[m, check]
            by_log_scale += weight * first * second
            by_u[check] += weight * second * (u[check] * first - up_u * along_u[n + 1, check])
            by_v[check] += weight * first * (v[check] * second - up_v * along_v[m + 1, check])
        gradient[LOG_POWER] += by_log_scale / 2
        gradient[LOGIT_RATIO_U] += by_log_scale / 2 * (n * (1 - ratio_u) - ratio_u)
        gradient[LOGIT_RATIO_V] += by_log_scale / 2 * (m * (1 - ratio_v) - ratio_v)
    width_u, width_v = math.exp(lobe[LOG_WIDTH_U]), math.exp(lobe[LOG_WIDTH_V])
    cos, sin = math.cos(lobe[ANGLE]), math.sin(lobe[ANGLE])
    gradient[LOG_WIDTH_U] = gradient[LOG_WIDTH_V] = -gradient[LOG_POWER]
    for check in range(len(u)):
        slope_u, slope_v = by_u[check] / width_u, by_v[check] / width_v
        gradient[ROW] -= slope_u * sin + slope_v * cos
        gradient[COL] -= slope_u * cos - slope_v * sin
        gradient[LOG_WIDTH_U] -= by_u[check] * u[check]
        gradient[LOG_WIDTH_V] -= by_v[check] * v[check]
        gradient[ANGLE] += slope_u * v[check] * width_v - slope_v * u[check] * width_u
    return gradient


@njit(cache=True)
def _coordinates(lobe: Floats, rows: int, cols: int) -> tuple[Floats, Floats]:
    """Each check's place on the lobe's own axes. At angle 0, u runs along a row."""
    cos, sin = math.cos(lobe[ANGLE]), math.sin(lobe[ANGLE])
    width_u, width_v = math.exp(lobe[LOG_WIDTH_U]), math.exp(lobe[LOG_WIDTH_V])
    u, v = np.empty(rows * cols), np.empty(rows * cols)
    for check in range(rows * cols):
        down, right = check // cols - lobe[ROW], check % cols - lobe[COL]
        u[check] = (right * cos + down * sin) / width_u
        v[check] = (down * cos - right * sin) / width_v
    return u, v


@njit(cache=True)
def _hermite(x: Floats, highest: int) -> Floats:
    """The orthonormal Hermite functions, (highest + 1, points)."""
    values = np.zeros((highest + 1, len(x)))
    for point in range(len(x)):
        if abs(x[point]) < 12:  # Farther out, products would be denormal, and very slow.
            values[0, point] = math.pi**-0.25 * math.exp(-0.5 * x[point] ** 2)
    for n in range(1, highest + 1):
        rise, fall = math.sqrt(2 / n), math.sqrt((n - 1) / n)
        for point in range(len(x)):
            earlier = values[max(0, n - 2), point]
            values[n, point] = rise * x[point] * values[n - 1, point] - fall * earlier
    return values


@njit(cache=True)
def _scales(lobe: Floats, orders: Orders) -> Floats:
    ratio_u, ratio_v = _sigmoid(lobe[LOGIT_RATIO_U]), _sigmoid(lobe[LOGIT_RATIO_V])
    density = math.exp(lobe[LOG_POWER] - lobe[LOG_WIDTH_U] - lobe[LOG_WIDTH_V])
    scales = np.empty(len(orders))
    for index in range(len(orders)):
        share = ratio_u ** orders[index, 0] * ratio_v ** orders[index, 1]
        scales[index] = math.sqrt(density * (1 - ratio_u) * (1 - ratio_v) * share)
    return scales


@njit(cache=True)
def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x))
