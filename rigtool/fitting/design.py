"""Products with the lagged design matrix X, which is never built whole."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view
from numpy.typing import NDArray

from rigtool.core.arrays import Floats

Singles = NDArray[np.float32]

# These bound the temporary arrays: the samples in one product, and the values in one block of X.
_MAX_RUN_SAMPLES = 2048
_BLOCK_VALUES = 1 << 21


class Design:
    """The design matrix of some frames of a stimulus.

    A frame with its history is a *sample*, and is one row of the (samples, lags * points) matrix:

        X[sample, lag * points + point] = frames[frame_index[sample] - lag, point]

    Attributes:
        frames: (frames, points).
        frame_index: (samples,), each sample's row of `frames`; at least `lags - 1`.
    """

    def __init__(self, frames: Singles, frame_index: NDArray[np.intp], lags: int) -> None:
        self.frames = frames
        self.frame_index = frame_index
        self.lags = lags

    def __len__(self) -> int:
        return len(self.frame_index)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one filter: (lags, points)."""
        return self.lags, self.frames.shape[1]

    def project(self, filters: NDArray) -> Singles:
        """Return X @ w for each filter: from (filters, lags, points) to (filters, samples)."""
        count, lags = len(filters), self.lags
        weights = np.ascontiguousarray(filters[:, ::-1], np.float32).reshape(-1, self.shape[1])
        outputs = np.empty((count, len(self)), np.float32)
        for rows, history in self._runs:
            # Every lag of every filter meets every frame. An output is a sum along a diagonal.
            by_lag = weights @ history.T
            row_stride, frame_stride = by_lag.strides
            diagonals = as_strided(
                by_lag,
                shape=(count, lags, len(history) - lags + 1),
                strides=(lags * row_stride, row_stride + frame_stride, frame_stride),
            )
            diagonals.sum(axis=1, out=outputs[:, rows])
        return outputs

    def correlate(self, values: NDArray) -> Floats:
        """Return X.T @ v for each vector: from (vectors, samples) to (vectors, lags, points)."""
        count, lead = len(values), self.lags - 1
        total = np.zeros((count * self.lags, self.shape[1]))
        for rows, history in self._runs:
            padded = np.zeros((count, len(history) + lead), np.float32)
            padded[:, lead : len(history)] = values[:, rows]
            shifted = np.ascontiguousarray(sliding_window_view(padded, len(history), axis=1))
            total += shifted.reshape(-1, len(history)) @ history
        return total.reshape(count, *self.shape)

    def blocks(self) -> Iterator[tuple[slice, Singles]]:
        """Yield X a few rows at a time, as their slice and a (samples, lags * points) copy."""
        step = max(256, _BLOCK_VALUES // (self.lags * self.shape[1]))
        for start in range(0, len(self), step):
            index = self.frame_index[start : start + step, np.newaxis] - np.arange(self.lags)
            yield slice(start, start + len(index)), self.frames[index].reshape(len(index), -1)

    def gram(self, weights: NDArray, basis: NDArray | None = None) -> Floats:
        """Return X.T @ diag(weights) @ X.

        Args:
            weights: (samples,), of either sign.
            basis: (lags * points, dimensions). If it is given, X @ basis takes the place of X.

        Returns:
            (lags * points, lags * points), or (dimensions, dimensions).
        """
        weights = weights.astype(np.float32)
        if basis is not None:
            basis = basis.astype(np.float32)
        total: Floats = np.zeros((1, 1))
        for rows, x in self.blocks():
            if basis is not None:
                x = x @ basis
            row_weights = weights[rows, np.newaxis]
            if row_weights.min() >= 0:  # BLAS does a symmetric product in half the time.
                x *= np.sqrt(row_weights)
                total = total + x.T @ x
            else:
                total = total + x.T @ (x * row_weights)
        return total

    def runs(self, max_samples: int) -> Iterator[tuple[slice, Singles]]:
        """Yield runs of samples at consecutive frames, each of `max_samples` at most.

        A run is its slice of the samples, and the (lags - 1 + samples, points) frames behind them.
        """
        index = self.frame_index
        edges = [0, *(np.flatnonzero(np.diff(index) != 1) + 1).tolist(), len(self)]
        for first, last in itertools.pairwise(edges):
            for start in range(first, last, max_samples):
                stop = min(last, start + max_samples)
                history = self.frames[index[start] - self.lags + 1 : index[stop - 1] + 1]
                yield slice(start, stop), history

    @cached_property
    def _runs(self) -> list[tuple[slice, Singles]]:
        return list(self.runs(_MAX_RUN_SAMPLES))
