"""A model probe in mouse cortex: weak multi-unit channels that share a slowly changing gain."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import lfilter

from rigtool.simulation.neurons.filters import gabor

RATE_HZ, LAGS, GRID = 20.0, 5, (18, 28)
PITCH_UM = 20.0
_CELLS_PER_CHANNEL = 5
_BACKGROUND_HZ = 10.0


def noise(kind: str, frames: int, seed: int, grid: tuple[int, int] = GRID) -> NDArray:
    """Return "dense" binary noise, or "sparse" noise in which 5% of the checks are lit or dark."""
    random = np.random.default_rng([seed, 0])
    signs = random.choice(np.float32([-1, 1]), (frames, *grid))
    return signs if kind == "dense" else signs * (random.random(signs.shape) < 0.05)


def respond(stimulus: NDArray, centres: NDArray, seed: int, rate_hz: float = RATE_HZ) -> NDArray:
    """Return (frames, channels) counts. A channel whose (row, col) centre is NaN has no field.

    Each live channel has five cells near its centre, which fire about 1.8 spikes/s each over a
    background of 10. A third are simple cells, and the rest sum the energy of a quadrature pair.
    The log of the gain has a standard deviation of 0.45, and changes over a few seconds.
    """
    random = np.random.default_rng([seed, 1])
    flat = stimulus.reshape(len(stimulus), -1)
    rates_hz = np.full((len(stimulus), len(centres)), _BACKGROUND_HZ)
    for channel in np.flatnonzero(np.isfinite(centres[:, 0])):
        for _ in range(_CELLS_PER_CHANNEL):
            shape = (
                tuple(centres[channel] + random.normal(0, 0.6, 2)),
                random.uniform(1.0, 1.8),
                2 * np.pi / random.uniform(0.7, 1.4),
                random.uniform(0, 180),
            )
            phase = random.uniform(0, 2 * np.pi)
            pair = [gabor(stimulus.shape[1:], *shape, phase + q, 1.0) for q in (0, np.pi / 2)]
            course = [0, random.uniform(0.5, 1), 1, 0.3, -0.15]
            outputs = lfilter(course, 1, flat @ np.reshape(pair, (2, -1)).T.astype("f4"), axis=0)
            is_simple = random.random() < 1 / 3
            drive = outputs[:, 0].clip(0) ** 2 if is_simple else np.square(outputs).sum(axis=1)
            saturated = drive / (8 * drive.mean() + drive)
            rates_hz[:, channel] += random.lognormal(0.4, 0.6) * saturated / saturated.mean()
    log_gain = gaussian_filter1d(random.normal(size=len(stimulus)), 1.5 * rate_hz)
    gain = np.exp(0.45 * log_gain / log_gain.std())
    return random.poisson(rates_hz * gain[:, np.newaxis] / rate_hz)


def smoothed_average_peaks(stimulus: NDArray, counts: NDArray) -> NDArray:
    """Return each channel's (row, col) by the usual method for sparse noise, which has no test.

    It is the peak of the smoothed average of bright and dark dots alike, at the true latency.
    """
    dots = np.abs(stimulus) - np.abs(stimulus).mean(axis=0)
    excess = counts - gaussian_filter1d(counts.astype(float), RATE_HZ, axis=0)
    average = np.tensordot(0.7 * excess[1:-1].T + excess[2:].T, dots[:-2], 1)
    smoothed = gaussian_filter(average, (0, 1.3, 1.3), mode="constant").reshape(len(average), -1)
    return np.column_stack(np.unravel_index(smoothed.argmax(axis=1), stimulus.shape[1:]))
