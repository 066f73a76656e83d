"""A lobe's basis functions, and their gradient.

A *lobe* is the prior of a smooth field under a Gaussian envelope. The eigenfunctions of such a
prior are the Hermite functions psi_n, and its eigenvalues fall geometrically (Mehler's formula).
For a check that lies `right` and `down` of the lobe's centre:

    u = (right * cos(angle) + down * sin(angle)) / width_u
    v = (down * cos(angle) - right * sin(angle)) / width_v
    variance[n, m] = power * (1 - ratio_u) * ratio_u**n * (1 - ratio_v) * ratio_v**m
    basis[n, m] = sqrt(variance[n, m] / (width_u * width_v)) * psi_n(u) * psi_m(v)

A field drawn from the prior is the sum of the basis functions times standard normal numbers, and
`power` is its expected squared length. Higher orders are both wider and finer, so one number for
each axis, the ratio of successive eigenvalues, sets how much structure the lobe allows along it.

A lobe's parameters are one vector, indexed by the names below. The power and the widths are stored
as logs and the ratios as logits. Lengths are in checks, and the angle is in radians.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rigtool.core.arrays import Floats

LOG_POWER, ROW, COL, LOG_WIDTH_U, LOG_WIDTH_V, ANGLE, LOGIT_RATIO_U, LOGIT_RATIO_V = range(8)
PARAMETER_COUNT = 8
LOG_WIDTHS = slice(LOG_WIDTH_U, LOG_WIDTH_V + 1)
LOGIT_RATIOS = slice(LOGIT_RATIO_U, LOGIT_RATIO_V + 1)

Orders = NDArray[np.int64]
"""(functions, 2): each basis function's order n along u, and m along v."""


@njit(cache=True)
def lobe_basis(lobe: Floats, orders: Orders, rows: int, cols: int) -> Floats:
    """Evaluate a lobe's basis functions on a grid.

    Args:
        lobe: (PARAMETER_COUNT,).

    Returns:
        (functions, rows * cols). The prior's covariance is basis.T @ basis.
    """
    u, v = _coordinates(lobe, rows, cols)
    along_u = _hermite_functions(u, orders[:, 0].max())
    along_v = _hermite_functions(v, orders[:, 1].max())
    amplitudes = _amplitudes(lobe, orders)
    basis = np.empty((len(orders), rows * cols))
    for index in range(len(orders)):
        psi_u, psi_v = along_u[orders[index, 0]], along_v[orders[index, 1]]
        for check in range(rows * cols):
            basis[index, check] = amplitudes[index] * psi_u[check] * psi_v[check]
    return basis


@njit(cache=True)
def lobe_gradient(lobe: Floats, orders: Orders, rows: int, cols: int, d_basis: Floats) -> Floats:
    """Turn a function's gradient with respect to `lobe_basis` into that for the lobe's parameters.

    This is the chain rule, with psi_n'(u) = u * psi_n(u) - sqrt(2 n + 2) * psi_{n+1}(u). Each name
    `d_x` is the function's derivative with respect to x.

    Args:
        lobe: (PARAMETER_COUNT,).
        d_basis: (functions, rows * cols).

    Returns:
        (PARAMETER_COUNT,).
    """
    u, v = _coordinates(lobe, rows, cols)
    along_u = _hermite_functions(u, orders[:, 0].max() + 1)
    along_v = _hermite_functions(v, orders[:, 1].max() + 1)
    amplitudes = _amplitudes(lobe, orders)
    ratio_u, ratio_v = _sigmoid(lobe[LOGIT_RATIO_U]), _sigmoid(lobe[LOGIT_RATIO_V])
    d_u, d_v = np.zeros(len(u)), np.zeros(len(u))
    gradient = np.zeros(PARAMETER_COUNT)
    for index in range(len(orders)):
        n, m = orders[index, 0], orders[index, 1]
        raise_u, raise_v = math.sqrt(2 * n + 2), math.sqrt(2 * m + 2)
        d_log_amplitude = 0.0
        for check in range(len(u)):
            weight = amplitudes[index] * d_basis[index, check]
            psi_u, psi_v = along_u[n, check], along_v[m, check]
            d_log_amplitude += weight * psi_u * psi_v
            d_u[check] += weight * psi_v * (u[check] * psi_u - raise_u * along_u[n + 1, check])
            d_v[check] += weight * psi_u * (v[check] * psi_v - raise_v * along_v[m + 1, check])
        gradient[LOG_POWER] += d_log_amplitude / 2
        gradient[LOGIT_RATIO_U] += d_log_amplitude / 2 * (n * (1 - ratio_u) - ratio_u)
        gradient[LOGIT_RATIO_V] += d_log_amplitude / 2 * (m * (1 - ratio_v) - ratio_v)

    # The widths act through the amplitudes, as 1 / power does, and also through u and v.
    gradient[LOG_WIDTH_U] = gradient[LOG_WIDTH_V] = -gradient[LOG_POWER]
    width_u, width_v = math.exp(lobe[LOG_WIDTH_U]), math.exp(lobe[LOG_WIDTH_V])
    cos, sin = math.cos(lobe[ANGLE]), math.sin(lobe[ANGLE])
    for check in range(len(u)):
        slope_u, slope_v = d_u[check] / width_u, d_v[check] / width_v
        gradient[ROW] -= slope_u * sin + slope_v * cos
        gradient[COL] -= slope_u * cos - slope_v * sin
        gradient[LOG_WIDTH_U] -= d_u[check] * u[check]
        gradient[LOG_WIDTH_V] -= d_v[check] * v[check]
        gradient[ANGLE] += slope_u * v[check] * width_v - slope_v * u[check] * width_u
    return gradient


@njit(cache=True)
def _coordinates(lobe: Floats, rows: int, cols: int) -> tuple[Floats, Floats]:
    """Return u and v of every check, each (rows * cols,). At angle 0, u runs along a row."""
    cos, sin = math.cos(lobe[ANGLE]), math.sin(lobe[ANGLE])
    width_u, width_v = math.exp(lobe[LOG_WIDTH_U]), math.exp(lobe[LOG_WIDTH_V])
    u, v = np.empty(rows * cols), np.empty(rows * cols)
    for check in range(rows * cols):
        down, right = check // cols - lobe[ROW], check % cols - lobe[COL]
        u[check] = (right * cos + down * sin) / width_u
        v[check] = (down * cos - right * sin) / width_v
    return u, v


@njit(cache=True)
def _hermite_functions(x: Floats, max_order: int) -> Floats:
    """Return the orthonormal Hermite functions at (points,), as (max_order + 1, points).

    psi_0 = pi**-0.25 * exp(-x**2 / 2), and
    psi_n = sqrt(2 / n) * x * psi_{n-1} - sqrt((n - 1) / n) * psi_{n-2}.
    """
    psi = np.zeros((max_order + 1, len(x)))
    for point in range(len(x)):
        if abs(x[point]) < 12:  # Farther out, products would be denormal, and very slow.
            psi[0, point] = math.pi**-0.25 * math.exp(-0.5 * x[point] ** 2)
    for n in range(1, max_order + 1):
        rise, fall = math.sqrt(2 / n), math.sqrt((n - 1) / n)
        for point in range(len(x)):
            two_back = psi[max(0, n - 2), point]
            psi[n, point] = rise * x[point] * psi[n - 1, point] - fall * two_back
    return psi


@njit(cache=True)
def _amplitudes(lobe: Floats, orders: Orders) -> Floats:
    """Return sqrt(variance[n, m] / (width_u * width_v)), as (functions,)."""
    ratio_u, ratio_v = _sigmoid(lobe[LOGIT_RATIO_U]), _sigmoid(lobe[LOGIT_RATIO_V])
    density = math.exp(lobe[LOG_POWER] - lobe[LOG_WIDTH_U] - lobe[LOG_WIDTH_V])
    amplitudes = np.empty(len(orders))
    for index in range(len(orders)):
        decay = ratio_u ** orders[index, 0] * ratio_v ** orders[index, 1]
        amplitudes[index] = math.sqrt(density * (1 - ratio_u) * (1 - ratio_v) * decay)
    return amplitudes


@njit(cache=True)
def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x))
