"""The lag convention: lag k weights the frame shown k frames before the one with the spike.

A *history* is a block of frames with the `lags - 1` frames before it in front.
"""

import numpy as np
from numpy.typing import NDArray


def at_lag(history: NDArray, lags: int, lag: int) -> NDArray:
    """A view of the frames that came `lag` before each frame of the block."""
    return history[lags - 1 - lag : len(history) - lag]


def design(history: NDArray, lags: int) -> NDArray[np.float64]:
    """One block of the design matrix, (frames, lags * values in a frame)."""
    flat = history.reshape(len(history), -1)
    return np.concatenate([at_lag(flat, lags, lag) for lag in range(lags)], 1, dtype=np.float64)


def filter_output(history: NDArray, filters: NDArray) -> NDArray:
    """The response of (units, lags, ...) filters to a history, as (frames, units)."""
    units, lags = filters.shape[:2]
    flat = history.reshape(len(history), -1)
    weights = filters.reshape(units, lags, flat.shape[1])
    output = at_lag(flat, lags, 0) @ weights[:, 0].T
    for lag in range(1, lags):
        output += at_lag(flat, lags, lag) @ weights[:, lag].T
    return output
