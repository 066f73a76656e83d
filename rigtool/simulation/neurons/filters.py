"""The true filters of model cells. Space is in checks; every filter is (lags, rows, cols)."""

import math

import numpy as np

from rigtool.core.arrays import Floats

_PEAK_SD_S = 0.010
_REBOUND_S, _REBOUND_SD_S, _REBOUND_SIZE = 0.028, 0.013, 0.45
# On a grid wider than this a field keeps its size in checks, as a cell on a large screen would.
_WIDEST_SCALE = 20


def time_course(latency_s: float, frame_rate_hz: float, delay_s: float = 0.0) -> Floats:
    """A peak at the latency and then a rebound, as the weight of each lag.

    The frame at lag k was shown between k - 1 and k + 1 frames before the spike, most likely k.
    """
    end_s = latency_s + _REBOUND_S + 3 * _REBOUND_SD_S
    times_s = np.arange(0, end_s, 0.0005)
    since_peak_s = times_s - latency_s - delay_s
    response = np.exp(-0.5 * (since_peak_s / _PEAK_SD_S) ** 2)
    response -= _REBOUND_SIZE * np.exp(-0.5 * ((since_peak_s - _REBOUND_S) / _REBOUND_SD_S) ** 2)
    lags = np.arange(math.ceil(end_s * frame_rate_hz) + 1)[:, np.newaxis]
    return (1 - np.abs(times_s * frame_rate_hz - lags)).clip(0) @ response


def gabor(
    grid: tuple[int, int],
    centre: tuple[float, float],
    sd: float,
    period: float,
    orientation_deg: float,
    phase: float,
    elongation: float = 1.3,
) -> Floats:
    """Stripes under a Gaussian, (rows, cols). The orientation is that of the stripes."""
    right, up = _offsets(grid, centre)
    angle = math.radians(orientation_deg)
    along = right * math.cos(angle) + up * math.sin(angle)
    across = right * math.sin(angle) - up * math.cos(angle)
    envelope = np.exp(-0.5 * ((across / sd) ** 2 + (along / (sd * elongation)) ** 2))
    return envelope * np.cos(2 * np.pi * across / period + phase)


def blob(grid: tuple[int, int], centre: tuple[float, float], sd: float) -> Floats:
    """A round Gaussian that sums to 1, (rows, cols)."""
    right, up = _offsets(grid, centre)
    height = np.exp(-0.5 * (right**2 + up**2) / sd**2)
    return height / height.sum()


def random_filters(
    kind: str,
    grid: tuple[int, int],
    frame_rate_hz: float,
    latency_s: float,
    random: np.random.Generator,
) -> Floats:
    """One cell's filters, (2, lags, rows, cols). Only a complex cell uses the second."""
    bars = grid[0] == 1
    scale = min(grid[1] if bars else min(grid), _WIDEST_SCALE)
    row, col = ((side - 1) / 2 + random.uniform(-1, 1) * (side / 2 - 0.35 * scale) for side in grid)
    centre = (0.0 if bars else row, col)
    sd = max(0.8, scale * random.uniform(0.10, 0.14))
    period, phase = sd * random.uniform(3.2, 4.5), random.uniform(0, 2 * np.pi)
    orientation_deg = 90.0 if bars else random.uniform(0, 180)
    course = time_course(latency_s, frame_rate_hz)

    filters = np.zeros((2, len(course), *grid))
    if kind == "centre-surround":
        later = time_course(latency_s, frame_rate_hz, delay_s=0.008)
        filters[0] = np.multiply.outer(course, blob(grid, centre, 0.55 * sd))
        filters[0] -= 0.8 * np.multiply.outer(later, blob(grid, centre, 1.5 * sd))
        filters *= random.choice([-1, 1])
    elif kind == "ringach":  # Two subfields, one of each sign, at a single delay.
        odd = gabor(grid, centre, sd, 5 * sd, orientation_deg, np.pi / 2, elongation=1.6)
        filters[0, round(latency_s * frame_rate_hz)] = odd
    elif kind != "null":
        for index in range(2 if kind == "complex" else 1):
            stripes = gabor(grid, centre, sd, period, orientation_deg, phase + index * np.pi / 2)
            filters[index] = np.multiply.outer(course, stripes)
    return filters / max(float(np.linalg.norm(filters[0])), 1e-300)


def _offsets(grid: tuple[int, int], centre: tuple[float, float]) -> tuple[Floats, Floats]:
    rows, cols = np.indices(grid)
    return cols - float(centre[1]), float(centre[0]) - rows
