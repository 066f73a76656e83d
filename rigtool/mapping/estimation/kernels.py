"""The compiled inner loops of recursive least squares."""

import numpy as np
from numba import njit

from rigtool.mapping.estimation.blas import Matrix, add_gram, add_product, times_symmetric


@njit(cache=True)
def rls_update(p: Matrix, weights: Matrix, x: Matrix, y: Matrix, keep: float) -> Matrix:
    """Learn from a block of frames, in place, with the result of one RLS step for each.

    Args:
        p: (weights, weights), the inverse correlation matrix, in its lower triangle.
        weights: (units, weights).
        x: (frames, weights).
        y: (frames, units).
        keep: the weight left to everything before this block; 1 forgets nothing.

    Returns:
        (units,): what the block adds to the sum of squared errors plus the prior's penalty.
    """
    gain = times_symmetric(x, p)
    gain /= keep
    spread = x @ gain.T
    for frame in range(len(x)):
        spread[frame, frame] += 1.0
    root: Matrix = np.linalg.cholesky(spread)  # type: ignore[assignment]
    errors = y - x @ weights.T
    _solve_lower(root, gain)
    _solve_lower(root, errors)
    add_product(weights, errors, gain)
    add_gram(p, gain, -1.0, 1.0 / keep)
    return (errors * errors).sum(axis=0)


@njit(cache=True, fastmath={"contract"})
def _solve_lower(root: Matrix, rows: Matrix) -> None:
    for i in range(len(root)):
        row = rows[i]
        for j in range(i):
            factor, earlier = root[i, j], rows[j]
            for k in range(len(row)):
                row[k] -= factor * earlier[k]
        row /= root[i, i]


@njit(cache=True)
def remove_running_mean(rows: Matrix, mean: Matrix, seen: int, slowest: float) -> None:
    """Centre rows in place on a running mean, and update that mean.

    The mean is of all `seen` rows so far, until a new row's share would fall below `slowest`.
    The scaling is Welford's: with `slowest` 0, products of the results sum to exactly those of
    rows centred on their final mean.
    """
    for i in range(len(rows)):
        share = max(1.0 / (seen + i + 1), slowest)
        scale = np.sqrt(1.0 - share)
        row = rows[i]
        for k in range(len(row)):
            step = row[k] - mean[k]
            mean[k] += share * step
            row[k] = scale * step


@njit(cache=True, fastmath={"reassoc", "contract"})
def squared_norm(symmetric: Matrix) -> float:
    """The sum of squares of a symmetric matrix, from its lower triangle."""
    total = 0.0
    for i in range(len(symmetric)):
        row = symmetric[i]
        below = 0.0
        for j in range(i):
            below += row[j] * row[j]
        total += 2 * below + row[i] * row[i]
    return total


@njit(cache=True, fastmath={"reassoc", "contract"})
def invert_positive(precision: Matrix) -> tuple[Matrix, float]:
    """The inverse and log determinant of a small matrix whose eigenvalues are at least 1.

    Pivots that rounding has taken below 1 are put back, so this never fails.
    """
    size, log_determinant = len(precision), 0.0
    root, inverse_root = np.zeros_like(precision), np.eye(len(precision))
    for i in range(size):
        row = root[i]
        for j in range(i + 1):
            rest, earlier = precision[i, j], root[j]
            for k in range(j):
                rest -= row[k] * earlier[k]
            row[j] = rest / earlier[j] if j < i else np.sqrt(max(rest, 1.0))
        log_determinant += 2 * np.log(row[i])
    _solve_lower(root, inverse_root)
    return inverse_root.T @ inverse_root, log_determinant
