"""The lag convention: lag k weights the frame shown k frames before the one with the spike.

A *history* is a block of frames with the `lags - 1` frames before it in front.
"""

import numpy as np
from numpy.typing import NDArray


def at_lag(history: NDArray, lags: int, lag: int) -> NDArray:
    """Return a view of the frames that came `lag` frames before each frame of the block.

    `history` is (lags - 1 + frames, ...), and the view is (frames, ...).
    """
    return history[lags - 1 - lag : len(history) - lag]


def design_matrix(history: NDArray, lags: int) -> NDArray[np.float64]:
    """Return one block of the design matrix: row t holds frames t, t - 1, ..., t - lags + 1.

    Args:
        history: (lags - 1 + frames, ...).

    Returns:
        (frames, lags * values in a frame).
    """
    flat = history.reshape(len(history), -1)
    return np.concatenate([at_lag(flat, lags, lag) for lag in range(lags)], 1, dtype=np.float64)


def filter_output(history: NDArray, filters: NDArray) -> NDArray:
    """Apply each unit's linear filter to a block of frames.

        output[t, unit] = sum over k of filters[unit, k] . frame[t - k]

    Args:
        history: (lags - 1 + frames, ...).
        filters: (units, lags, ...), with the same trailing dimensions.

    Returns:
        (frames, units).
    """
    units, lags = filters.shape[:2]
    flat = history.reshape(len(history), -1)
    weights = filters.reshape(units, lags, flat.shape[1])
    output = at_lag(flat, lags, 0) @ weights[:, 0].T
    for lag in range(1, lags):
        output += at_lag(flat, lags, lag) @ weights[:, lag].T
    return output
