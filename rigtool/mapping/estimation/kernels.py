"""The compiled inner loops of recursive least squares."""

import numpy as np
from numba import njit

from rigtool.mapping.estimation.blas import Matrix, add_gram, add_product, times_symmetric


@njit(cache=True)
def rls_update(p: Matrix, weights: Matrix, x: Matrix, y: Matrix, keep: float) -> Matrix:
    """Update `p` and `weights` in place from a block, with the result of an RLS step per frame.

    With P = p / keep and W = weights, and ' for the transpose:

        S = I + X P X'
        E = Y - X W'
        W <- W + E' inv(S) X P
        p <- P - P X' inv(S) X P

    inv(S) is applied through the Cholesky factor of S, so that p stays symmetric.

    Args:
        p: (size, size), the inverse correlation matrix, in its lower triangle.
        weights: (units, size).
        x: (frames, size), the block's rows of the design matrix.
        y: (frames, units), the responses.
        keep: the weight left to everything before this block; 1 forgets nothing.

    Returns:
        (units,), the diagonal of E' inv(S) E. This is what the block adds to the loss: the sum of
        squared errors plus the prior's penalty.
    """
    gain = times_symmetric(x, p)
    gain /= keep
    error_covariance = x @ gain.T
    for frame in range(len(x)):
        error_covariance[frame, frame] += 1.0
    factor: Matrix = np.linalg.cholesky(error_covariance)  # type: ignore[assignment]
    errors = y - x @ weights.T
    _solve_lower(factor, gain)
    _solve_lower(factor, errors)
    add_product(weights, errors, gain)
    add_gram(p, gain, -1.0, 1.0 / keep)
    return (errors * errors).sum(axis=0)


@njit(cache=True, fastmath={"contract"})
def _solve_lower(factor: Matrix, rows: Matrix) -> None:
    """Replace `rows` with inv(factor) @ rows, for a lower triangular `factor`."""
    for i in range(len(factor)):
        row = rows[i]
        for j in range(i):
            coefficient = factor[i, j]
            solved_row = rows[j]
            for k in range(len(row)):
                row[k] -= coefficient * solved_row[k]
        row /= factor[i, i]


@njit(cache=True)
def remove_running_mean(rows: Matrix, mean: Matrix, rows_seen: int, min_share: float) -> None:
    """Subtract a running mean from each row, and update that mean, both in place.

    For the nth row since the start, with share = max(1 / n, min_share):

        deviation = row - mean
        mean <- mean + share * deviation
        row <- sqrt(1 - share) * deviation

    The scaling is Welford's: with `min_share` 0, products of the results sum to exactly those of
    rows centred on their final mean.

    Args:
        rows: (frames, size).
        mean: (size,).
        rows_seen: how many rows went into `mean` before these.
        min_share: the mean is a plain average until 1 / n falls to this, and then exponential.
    """
    for i in range(len(rows)):
        share = max(1.0 / (rows_seen + i + 1), min_share)
        scale = np.sqrt(1.0 - share)
        row = rows[i]
        for k in range(len(row)):
            deviation = row[k] - mean[k]
            mean[k] += share * deviation
            row[k] = scale * deviation


@njit(cache=True, fastmath={"reassoc", "contract"})
def squared_norm(symmetric: Matrix) -> float:
    """Return the sum of a symmetric matrix's squared elements, from its lower triangle."""
    total = 0.0
    for i in range(len(symmetric)):
        row = symmetric[i]
        off_diagonal = 0.0
        for j in range(i):
            off_diagonal += row[j] * row[j]
        total += 2 * off_diagonal + row[i] * row[i]
    return total


@njit(cache=True, fastmath={"reassoc", "contract"})
def invert_positive(precision: Matrix) -> tuple[Matrix, float]:
    """Return the inverse and the log determinant of a small symmetric (size, size) matrix.

    Its eigenvalues must be at least 1, so its Cholesky pivots are too. A pivot that rounding has
    taken below 1 is raised to 1, so this never fails.
    """
    size = len(precision)
    log_determinant = 0.0
    factor = np.zeros_like(precision)
    inverse_factor = np.eye(size)
    for i in range(size):
        row = factor[i]
        for j in range(i + 1):
            remainder = precision[i, j]
            earlier_row = factor[j]
            for k in range(j):
                remainder -= row[k] * earlier_row[k]
            row[j] = remainder / earlier_row[j] if j < i else np.sqrt(max(remainder, 1.0))
        log_determinant += 2 * np.log(row[i])
    _solve_lower(factor, inverse_factor)
    return inverse_factor.T @ inverse_factor, log_determinant
