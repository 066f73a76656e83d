"""The true filters of model cells, as (lags, rows, cols), with all distances in checks."""

import math

import numpy as np

from rigtool.core.arrays import Floats

_PEAK_SD_S = 0.010
# The rebound's delay after the peak, its width, and its height as a fraction of the peak's.
_REBOUND_DELAY_S = 0.028
_REBOUND_SD_S = 0.013
_REBOUND_HEIGHT = 0.45
# A field's size grows with the grid's, up to a grid of this many checks. On a wider grid it keeps
# its size in checks, as a cell before a large screen would.
_MAX_SCALE_CHECKS = 20


def time_course(latency_s: float, frame_rate_hz: float, delay_s: float = 0.0) -> Floats:
    """Return the weight of each lag, (lags,), for a peak at the latency and then a rebound.

    With g(x, sd) = exp(-x^2 / (2 sd^2)) and s = t - latency_s - delay_s, the impulse response is

        h(t) = g(s, 10 ms) - 0.45 g(s - 28 ms, 13 ms)

    The frame at lag k was shown between k - 1 and k + 1 frames before the spike, most likely k. So
    h is summed under a triangle, over t in steps of 0.5 ms:

        weight[k] = sum_t max(0, 1 - |t * frame_rate_hz - k|) h(t)

    The weights are not normalised, and their number does not depend on `delay_s`.
    """
    end_s = latency_s + _REBOUND_DELAY_S + 3 * _REBOUND_SD_S
    times_s = np.arange(0, end_s, 0.0005)
    since_peak_s = times_s - latency_s - delay_s
    response = np.exp(-0.5 * (since_peak_s / _PEAK_SD_S) ** 2)
    since_rebound_s = since_peak_s - _REBOUND_DELAY_S
    response -= _REBOUND_HEIGHT * np.exp(-0.5 * (since_rebound_s / _REBOUND_SD_S) ** 2)
    lags = np.arange(math.ceil(end_s * frame_rate_hz) + 1)[:, np.newaxis]
    triangles = (1 - np.abs(times_s * frame_rate_hz - lags)).clip(0)
    return triangles @ response


def gabor(
    grid: tuple[int, int],
    centre: tuple[float, float],
    sd: float,
    period: float,
    orientation_deg: float,
    phase: float,
    elongation: float = 1.3,
) -> Floats:
    """Return a Gabor function, (rows, cols): stripes under a Gaussian envelope of height 1.

    At an offset from the centre of `along` the stripes and `across` them, it is

        exp(-((across / sd)^2 + (along / (sd * elongation))^2) / 2)
            * cos(2 pi across / period + phase)

    Args:
        grid: (rows, cols).
        centre: (row, col).
        sd, period: in checks.
        orientation_deg: that of the stripes, anticlockwise from horizontal.
        phase: in radians.
        elongation: the envelope's length along the stripes, over its width across them.
    """
    right, up = _offsets(grid, centre)
    angle = math.radians(orientation_deg)
    along = right * math.cos(angle) + up * math.sin(angle)
    across = right * math.sin(angle) - up * math.cos(angle)
    envelope = np.exp(-0.5 * ((across / sd) ** 2 + (along / (sd * elongation)) ** 2))
    return envelope * np.cos(2 * np.pi * across / period + phase)


def gaussian(grid: tuple[int, int], centre: tuple[float, float], sd: float) -> Floats:
    """Return a round Gaussian that sums to 1, (rows, cols), about a (row, col) centre."""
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
    """Draw one cell's filters, with a random place, size, period, phase and orientation.

    With `course` from `time_course`, the first filter of each kind of cell is

        simple, complex:  course * gabor
        centre-surround:  +/- (course * blob(0.55 sd) - 0.8 * course 8 ms later * blob(1.5 sd))
        ringach:          an odd gabor at the lag nearest the latency, and 0 at the others
        null:             0

    A complex cell's second filter is its first with the phase moved by 90 degrees. Any other cell's
    is 0.

    Returns:
        (2, lags, rows, cols), scaled so that the first filter has norm 1, unless it is 0.
    """
    is_bars = grid[0] == 1
    scale = min(grid[1] if is_bars else min(grid), _MAX_SCALE_CHECKS)
    row, col = ((side - 1) / 2 + random.uniform(-1, 1) * (side / 2 - 0.35 * scale) for side in grid)
    centre = (0.0 if is_bars else row, col)
    sd = max(0.8, scale * random.uniform(0.10, 0.14))
    period = sd * random.uniform(3.2, 4.5)
    phase = random.uniform(0, 2 * np.pi)
    orientation_deg = 90.0 if is_bars else random.uniform(0, 180)
    course = time_course(latency_s, frame_rate_hz)

    filters = np.zeros((2, len(course), *grid))
    if kind == "centre-surround":
        surround_course = time_course(latency_s, frame_rate_hz, delay_s=0.008)
        filters[0] = np.multiply.outer(course, gaussian(grid, centre, 0.55 * sd))
        filters[0] -= 0.8 * np.multiply.outer(surround_course, gaussian(grid, centre, 1.5 * sd))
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
    """Return how far each check is to the right of a (row, col) centre, and how far above it."""
    rows, cols = np.indices(grid)
    return cols - float(centre[1]), float(centre[0]) - rows
