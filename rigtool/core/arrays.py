"""Small helpers for the arrays that every package passes around."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_array

Floats = NDArray[np.float64]


def with_more_rows(array: NDArray, count: int, fill: float = 0.0) -> NDArray:
    """Return a copy of `array` with `count` rows of `fill` added at the end, as for new units."""
    return np.concatenate([array, np.full((count, *array.shape[1:]), fill, array.dtype)])


def with_lags(filters: Floats, lags: int) -> Floats:
    """Return (units, lags, rows, cols) filters, cut or padded with zeros to exactly `lags`."""
    missing_lags = max(0, lags - filters.shape[1])
    return np.pad(filters[:, :lags], ((0, 0), (0, missing_lags), (0, 0), (0, 0)))


def cosine(first: Floats, second: Floats) -> float:
    """Return the cosine similarity sum(a * b) / (|a| |b|) of two arrays, or 0 if either is zero."""
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return float((first * second).sum() / norms) if norms else 0.0


def finite_numbers(values: NDArray, name: str) -> Floats:
    """Return a float64 copy of `values`, refusing anything but finite real numbers.

    Args:
        name: the subject of the error message, in the plural, such as "The counts".
    """
    if values.dtype.kind not in "biuf":
        raise RigtoolError(f"{name} are not plain numbers ({values.dtype}). Save them as numbers.")
    bad = ~np.isfinite(values)
    if bad.any():
        raise RigtoolError(
            f"{name} hold {bad.sum()} NaN or infinite value(s), the first at index "
            f"{np.argwhere(bad)[0].tolist()}. Remove or replace them."
        )
    return np.array(values, np.float64)


def as_frames(stimulus: NDArray) -> NDArray:
    """Return a stimulus as (frames, rows, cols). One given as (frames, bars) becomes one row."""
    if stimulus.ndim not in (2, 3) or stimulus.size == 0:
        raise RigtoolError(
            f"The stimulus has shape {stimulus.shape}. It must be (frames, rows, cols), or "
            "(frames, bars). Average any colour axis first."
        )
    return stimulus[:, np.newaxis] if stimulus.ndim == 2 else stimulus


def as_counts(counts: NDArray, frames: int) -> Floats:
    """Return spike counts as (frames, units), given that shape, its transpose or (frames,).

    Raises:
        RigtoolError: the counts have another shape, or are too many, negative or not finite.
    """
    if counts.ndim == 1:
        counts = counts[:, np.newaxis]
    if counts.ndim == 2 and len(counts) != frames == counts.shape[1]:
        counts = counts.T
    if counts.ndim != 2 or len(counts) != frames or not counts.size:
        raise RigtoolError(
            f"The stimulus has {frames} frames, but the counts have shape {counts.shape}. They "
            "must be (frames,) or (frames, units). If they are spike times, give them as such."
        )
    check_array("The counts", counts.shape, item_bytes=8)
    values = finite_numbers(counts, "The counts")
    if values.min() < 0:
        raise RigtoolError("Some counts are negative. Give the number of spikes in each frame.")
    return values
