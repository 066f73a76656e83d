"""How a filter is laid out for the eye. The viewer and the result picture share this."""

import math
from dataclasses import dataclass

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.stopping import COMPLEX, CONVERGED, LOST, NO_RF, UNDECIDED
from rigtool.views.snapshot.data import Snapshot, brightness

# From the most negative to the most positive. Zero is dark, to spare dark-adapted eyes.
DIVERGING = ("#b8f0ff", "#2b7bff", "#101014", "#f0402a", "#ffe9a0")
BACKGROUND, INK = "#1b1c21", "#e6e6e6"
GREEN, AMBER, BLUE, GREY = "#35d07f", "#ffb020", "#5aa9ff", "#9a9ca5"
VIOLET, RED = "#c792ff", "#ff4d4d"
STATE_COLOURS = {CONVERGED: GREEN, COMPLEX: VIOLET, UNDECIDED: AMBER, LOST: RED, NO_RF: GREY}

# Noise alone reaches a z of about 4 somewhere in a map; it should not look like a field.
_SMALLEST_Z_LIMIT = 6.0


@dataclass(frozen=True)
class FilterImage:
    """One titled filter, (lags, rows, cols), with the value at the ends of its colour scale."""

    title: str
    values: Floats
    limit: float


def maps(snapshot: Snapshot, as_z: bool) -> list[FilterImage]:
    """The model's maps, all on one scale, and then the truth if it is known."""
    values, sure = snapshot.z if as_z else snapshot.rf, snapshot.predicts[snapshot.model]
    limit = max(float(np.abs(values).max()), _SMALLEST_Z_LIMIT * as_z) or 1.0
    limit /= 1.0 if as_z else brightness(sure, snapshot.accuracy)
    ending = ", z" * as_z + ("" if sure else " (may be noise)")
    found = [
        FilterImage(name + ending, values[:, i], limit) for i, name in enumerate(snapshot.maps)
    ]
    if snapshot.truth is not None:
        found.append(
            FilterImage("true filter", snapshot.truth, max(np.abs(snapshot.truth).max(), 1e-12))
        )
    return found


def peak(rf: Floats) -> tuple[int, int, int]:
    """The (lag, row, col) of the largest weight in the strongest lag."""
    lag = int(np.square(rf).sum(axis=(1, 2)).argmax())
    row, col = np.unravel_index(np.abs(rf[lag]).argmax(), rf.shape[1:])
    return lag, int(row), int(col)


def time_courses(snapshot: Snapshot) -> tuple[Floats, Floats | None]:
    """The estimate at its peak's check, and the truth there, scaled to the same norm."""
    rf = snapshot.rf[:, 0]
    _, row, col = peak(rf)
    if snapshot.truth is None or snapshot.model:
        return rf[:, row, col], None
    estimate, truth = rf[:, row, col], snapshot.truth[:, row, col]
    return estimate, truth * np.linalg.norm(estimate) / (np.linalg.norm(truth) + 1e-12)


def lags_ms(snapshot: Snapshot) -> Floats:
    return 1000 * np.arange(len(snapshot.rf)) / snapshot.frame_rate_hz


def tiled(rf: Floats, aspect: float) -> tuple[Floats, list[tuple[int, int]]]:
    """The lags in reading order, in one image that best fills a box `aspect` times as wide as high.

    NaN lies between them. Also returns each lag's first (row, col).
    """
    lags, rows, cols = rf.shape
    gap = max(1, cols // 16)

    def zoom(across: int) -> float:
        return min(aspect / (across * (cols + gap)), 1 / (math.ceil(lags / across) * (rows + gap)))

    across = max(range(1, lags + 1), key=zoom)
    corners = [(lag // across * (rows + gap), lag % across * (cols + gap)) for lag in range(lags)]
    image = np.full((corners[-1][0] + rows, across * (cols + gap) - gap), np.nan)
    for (top, left), frame in zip(corners, rf, strict=True):
        image[top : top + rows, left : left + cols] = frame
    return image, corners
