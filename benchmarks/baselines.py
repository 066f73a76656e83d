"""The usual estimators, in batch, at a series of recording lengths."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from benchmarks.cells import cosines
from rigtool.mapping.estimation.lags import design_matrix

_FRAMES_AT_ONCE = 4096


def _sums(
    frames: NDArray, counts: NDArray, lags: int, ends: Sequence[int], with_gram: bool
) -> Iterator[tuple[NDArray, NDArray]]:
    """The centred X.T @ X and y.T @ X of the frames before each end."""
    size, start = lags * frames[0].size, lags - 1
    gram, cross = np.zeros((size, size) if with_gram else 0), np.zeros((counts.shape[1], size))
    total = np.zeros(size)
    for end in ends:
        for first in range(start, end, _FRAMES_AT_ONCE):
            last = min(end, first + _FRAMES_AT_ONCE)
            x = design_matrix(frames[first + 1 - lags : last], lags).astype(np.float32)
            cross += counts[first:last].T.astype(np.float32) @ x
            total += x.sum(axis=0)
            if with_gram:
                gram += x.T @ x
        start, rows = end, end + 1 - lags
        centred = cross - np.outer(counts[lags - 1 : end].mean(axis=0), total)
        yield (gram - np.outer(total, total) / rows if with_gram else gram), centred


def sta(frames: NDArray, counts: NDArray, lags: int, ends: Sequence[int]) -> Iterator[NDArray]:
    for _, cross in _sums(frames, counts, lags, ends, with_gram=False):
        yield cross.reshape(-1, lags, *frames.shape[1:])


def best_ridge_cosines(
    frames: NDArray, counts: NDArray, filters: NDArray, ends: Sequence[int]
) -> NDArray:
    """(ends, units). Each cell gets, at each length, the ridge that comes closest to its truth."""
    best = []
    for gram, cross in _sums(frames, counts, filters.shape[1], ends, with_gram=True):
        values, axes = np.linalg.eigh(gram)
        scores, truth = cross @ axes, filters.reshape(len(filters), -1) @ axes
        ridges = values.mean() * np.geomspace(1e-3, 1e3, 25)
        best.append(np.max([cosines(scores / (values + r), truth) for r in ridges], axis=0))
    return np.array(best)
