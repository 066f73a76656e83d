"""Products with the lagged design matrix X, which is never built whole."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view
from numpy.typing import NDArray

from rigtool.core.arrays import Floats

Singles = NDArray[np.float32]

_RUN_FRAMES = 2048
_BLOCK_VALUES = 1 << 21


class Design:
    """Some frames of a stimulus, each with its history. One such frame is a *sample*.

    Attributes:
        frames: (frames, points).
        at: (samples,), each one's row of `frames`; at least `lags - 1`.
    """

    def __init__(self, frames: Singles, at: NDArray[np.intp], lags: int) -> None:
        self.frames, self.at, self.lags = frames, at, lags

    def __len__(self) -> int:
        return len(self.at)

    @property
    def shape(self) -> tuple[int, int]:
        """Of one filter: (lags, points)."""
        return self.lags, self.frames.shape[1]

    def project(self, filters: NDArray) -> Singles:
        """X @ w: from (filters, lags, points) to (filters, samples)."""
        count, lags = len(filters), self.lags
        weights = np.ascontiguousarray(filters[:, ::-1], np.float32).reshape(-1, self.shape[1])
        outputs = np.empty((count, len(self)), np.float32)
        for samples, history in self._runs:
            by_lag = weights @ history.T
            row, step = by_lag.strides
            shape = (count, lags, len(history) - lags + 1)
            as_strided(by_lag, shape, (lags * row, row + step, step)).sum(
                1, out=outputs[:, samples]
            )
        return outputs

    def correlate(self, values: NDArray) -> Floats:
        """X.T @ v: from (rows, samples) to (rows, lags, points)."""
        count, lead = len(values), self.lags - 1
        total = np.zeros((count * self.lags, self.shape[1]))
        for samples, history in self._runs:
            padded = np.zeros((count, len(history) + lead), np.float32)
            padded[:, lead : len(history)] = values[:, samples]
            shifted = np.ascontiguousarray(sliding_window_view(padded, len(history), axis=1))
            total += shifted.reshape(-1, len(history)) @ history
        return total.reshape(count, *self.shape)

    def blocks(self) -> Iterator[tuple[slice, Singles]]:
        """X itself, a few samples at a time, as (samples, lags * points)."""
        step = max(256, _BLOCK_VALUES // (self.lags * self.shape[1]))
        for start in range(0, len(self), step):
            rows = self.at[start : start + step, np.newaxis] - np.arange(self.lags)
            yield slice(start, start + len(rows)), self.frames[rows].reshape(len(rows), -1)

    def gram(self, weights: NDArray, basis: NDArray | None = None) -> Floats:
        """X.T @ diag(weights) @ X, for X @ basis if that is given."""
        total: Floats = np.zeros((1, 1))
        weights, basis = weights.astype(np.float32), basis if basis is None else basis.astype("f4")
        for samples, x in self.blocks():
            x, own = x if basis is None else x @ basis, weights[samples, np.newaxis]
            if own.min() >= 0:  # BLAS does a symmetric product in half the time.
                x *= np.sqrt(own)
                total = total + x.T @ x
            else:
                total = total + x.T @ (x * own)
        return total

    def stretches(self, longest: int) -> Iterator[tuple[slice, Singles]]:
        """Runs of consecutive samples, each with its (lags - 1 + samples, points) history."""
        edges = [0, *(np.flatnonzero(np.diff(self.at) != 1) + 1).tolist(), len(self)]
        for first, last in itertools.pairwise(edges):
            for start in range(first, last, longest):
                stop = min(last, start + longest)
                history = self.frames[self.at[start] - self.lags + 1 : self.at[stop - 1] + 1]
                yield slice(start, stop), history

    @cached_property
    def _runs(self) -> list[tuple[slice, Singles]]:
        return list(self.stretches(_RUN_FRAMES))
