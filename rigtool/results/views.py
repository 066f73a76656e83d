"""How a filter is laid out for the eye. The viewer and the result picture share this."""

from dataclasses import dataclass

import numpy as np

from rigtool.engine.snapshot import Snapshot
from rigtool.estimation.base import Floats
from rigtool.estimation.stopping import CONVERGED, UNDECIDED
from rigtool.session.header import Geometry

# From the most negative to the most positive. Zero is dark, to spare dark-adapted eyes.
DIVERGING = ("#b8f0ff", "#2b7bff", "#101014", "#f0402a", "#ffe9a0")
BACKGROUND, INK = "#1b1c21", "#e6e6e6"
GREEN, AMBER, BLUE, GREY = "#35d07f", "#ffb020", "#5aa9ff", "#9a9ca5"
VERDICT_COLOURS = {CONVERGED: GREEN, UNDECIDED: AMBER}

# Noise alone reaches a z of about 4 somewhere in a map; it should not look like a field.
_SMALLEST_Z_LIMIT = 6.0


@dataclass(frozen=True)
class Extent:
    """The edges of a frame. For bars, left and right run across them, from the field's centre."""

    left: float
    right: float
    bottom: float
    top: float
    unit: str


def extent(geometry: Geometry) -> Extent:
    if geometry.size_deg is None:
        return Extent(0, geometry.cols, 0, geometry.rows, "checks")
    width, height = geometry.size_deg
    x, y = (0.0, 0.0) if geometry.rows == 1 else geometry.centre_deg
    return Extent(x - width / 2, x + width / 2, y - height / 2, y + height / 2, "deg")


@dataclass(frozen=True)
class Map:
    """One titled filter, (lags, rows, cols), with the value at the ends of its colour scale."""

    title: str
    values: Floats
    limit: float


def maps(snapshot: Snapshot, as_z: bool) -> list[Map]:
    """One map for each feature, all on one scale, and then the truth if it is known."""
    values = snapshot.z if as_z else snapshot.rf
    limit = max(float(np.abs(values).max()), _SMALLEST_Z_LIMIT if as_z else 1e-12)
    found = [Map(name, values[:, index], limit) for index, name in enumerate(snapshot.features)]
    if snapshot.truth is not None:
        found.append(Map("true filter", snapshot.truth, max(np.abs(snapshot.truth).max(), 1e-12)))
    return found


def peak(rf: Floats) -> tuple[int, int, int]:
    """The (lag, row, col) of the largest weight in the strongest lag."""
    lag = int(np.square(rf).sum(axis=(1, 2)).argmax())
    row, col = np.unravel_index(np.abs(rf[lag]).argmax(), rf.shape[1:])
    return lag, int(row), int(col)


def thumbnail(rf: Floats) -> Floats:
    """The strongest lag, or for bars the whole x-t plot with lag 0 at the bottom."""
    return rf[::-1, 0] if rf.shape[1] == 1 else rf[peak(rf)[0]]


def time_courses(snapshot: Snapshot) -> tuple[Floats, Floats | None]:
    """The estimate at its peak's check, and the truth there, scaled to the same norm."""
    rf = snapshot.rf[:, 0]
    _, row, col = peak(rf)
    if snapshot.truth is None:
        return rf[:, row, col], None
    estimate, truth = rf[:, row, col], snapshot.truth[:, row, col]
    return estimate, truth * np.linalg.norm(estimate) / (np.linalg.norm(truth) + 1e-12)


def lags_ms(snapshot: Snapshot) -> Floats:
    return 1000 * np.arange(len(snapshot.rf)) / snapshot.frame_rate_hz


def side_by_side(rf: Floats) -> tuple[Floats, int]:
    """The lags in one image with NaN between them, and the columns from one lag to the next."""
    _, rows, cols = rf.shape
    gap = max(1, cols // 16)
    padded = np.pad(rf, ((0, 0), (0, 0), (0, gap)), constant_values=np.nan)
    return padded.transpose(1, 0, 2).reshape(rows, -1)[:, :-gap], cols + gap


def cosine(first: Floats, second: Floats) -> float:
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return float((first * second).sum() / norms) if norms else 0.0
