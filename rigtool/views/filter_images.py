"""Filters arranged as images and curves, for the viewer, the result picture and the report."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.views.snapshot.data import THUMBNAIL_LIMIT, Extent, Snapshot, brightness

# The colour scale of z-scores reaches at least this far. Noise alone gives a z of about 4
# somewhere in a map, and that should not look like a field.
_MIN_Z_LIMIT = 6.0
_ENVELOPE_BLACK, _ENVELOPE_RANGE = 16, 160  # In levels of 255.


@dataclass(frozen=True)
class FilterImage:
    """One filter, with its title and colour scale.

    Attributes:
        values: (lags, rows, cols), weights or z-scores.
        limit: the colour scale runs from -limit to +limit.
    """

    title: str
    values: Floats
    limit: float


def snapshot_images(snapshot: Snapshot, as_z: bool) -> list[FilterImage]:
    """Return the model's maps, all on one colour scale, and then the true filter if it is known."""
    predicts = snapshot.predicts[snapshot.model]
    if as_z:
        values = snapshot.z
        limit = max(float(np.abs(values).max()), _MIN_Z_LIMIT)
        suffix = ", z"
    else:
        values = snapshot.rf
        largest = float(np.abs(values).max()) or 1.0
        limit = largest / brightness(predicts, snapshot.accuracy)
        suffix = ""
    if not predicts:
        suffix += " (may be noise)"
    images = [
        FilterImage(name + suffix, values[:, index], limit)
        for index, name in enumerate(snapshot.maps)
    ]
    if snapshot.truth is not None:
        true_limit = max(np.abs(snapshot.truth).max(), 1e-12)
        images.append(FilterImage("true filter", snapshot.truth, true_limit))
    return images


def envelope_greys(thumbnails: NDArray) -> NDArray[np.uint8]:
    """Return envelopes' thumbnails as (..., 3) RGB, in greys that cannot be taken for ON or OFF."""
    levels = _ENVELOPE_BLACK + _ENVELOPE_RANGE * (thumbnails.clip(0) / THUMBNAIL_LIMIT)
    return np.repeat(levels[..., np.newaxis], 3, axis=-1).astype(np.uint8)


def strongest_lag(rf: Floats) -> int:
    """Return the lag at which a (lags, rows, cols) filter has the largest sum of squares."""
    return int(np.square(rf).sum(axis=(1, 2)).argmax())


def time_courses(snapshot: Snapshot) -> tuple[Floats, Floats | None]:
    """Return the first map's weights at its peak check, and the true filter's at that check.

    The peak check has the largest absolute weight in the strongest lag.

    Returns:
        The estimate, (lags,), and the truth, scaled to the same norm. The truth is None unless it
        is known and the main model is the one shown.
    """
    rf = snapshot.rf[:, 0]
    row, col = np.unravel_index(np.abs(rf[strongest_lag(rf)]).argmax(), rf.shape[1:])
    estimate = rf[:, row, col]
    if snapshot.truth is None or snapshot.model != 0:
        return estimate, None
    truth = snapshot.truth[:, row, col]
    return estimate, truth * np.linalg.norm(estimate) / (np.linalg.norm(truth) + 1e-12)


def lag_times_ms(lags: int, frame_rate_hz: float) -> Floats:
    """Return how long before the spike's frame each lag is, as (lags,)."""
    return 1000 * np.arange(lags) / frame_rate_hz


def x_t_edges(extent: Extent, lags: int, frame_rate_hz: float) -> tuple[float, float, float, float]:
    """Return an x-t plot's (left, right, bottom, top), with each row centred on its lag in ms."""
    half_frame_ms = 500 / frame_rate_hz
    last_lag_ms = lag_times_ms(lags, frame_rate_hz)[-1]
    return extent.left, extent.right, -half_frame_ms, last_lag_ms + half_frame_ms


def tile_lags(rf: Floats, aspect: float) -> tuple[Floats, list[tuple[int, int]]]:
    """Lay a filter's lags out in one image, in reading order, with NaN between them.

    Args:
        rf: (lags, rows, cols).
        aspect: the width over the height of the space that the image should best fill.

    Returns:
        The image, and the (row, col) in it of each lag's top left corner.
    """
    lags, rows, cols = rf.shape
    gap = max(1, cols // 16)
    tile_height, tile_width = rows + gap, cols + gap

    def zoom(per_row: int) -> float:
        return min(aspect / (per_row * tile_width), 1 / (math.ceil(lags / per_row) * tile_height))

    per_row = max(range(1, lags + 1), key=zoom)
    corners = [(lag // per_row * tile_height, lag % per_row * tile_width) for lag in range(lags)]
    last_top, _ = corners[-1]
    image = np.full((last_top + rows, per_row * tile_width - gap), np.nan)
    for (top, left), frame in zip(corners, rf, strict=True):
        image[top : top + rows, left : left + cols] = frame
    return image, corners
