"""Summaries of tuning curves, measured or predicted (Talebi & Baker 2012, equations 1 to 3)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from rigtool.core.arrays import Floats

_BANDWIDTH_PER_WIDTH = 1.65


@dataclass(frozen=True)
class GaussianTuning:
    """A Gaussian in octaves, on a baseline. `bandwidth_octaves` is its width at half height."""

    best: float
    bandwidth_octaves: float
    amplitude: float
    baseline: float

    def __call__(self, frequencies: NDArray) -> Floats:
        octaves = np.log2(frequencies / self.best) * _BANDWIDTH_PER_WIDTH / self.bandwidth_octaves
        return self.baseline + self.amplitude * np.exp(-np.square(octaves))


def fit_gaussian_tuning(frequencies: NDArray, responses: NDArray) -> GaussianTuning:
    """Equation 1. The best frequency stays within those that were shown."""
    low, high, scale = *np.log2([frequencies.min(), frequencies.max()]), np.ptp(responses) or 1.0

    def bell(guess: Floats) -> GaussianTuning:
        return GaussianTuning(2 ** guess[0], guess[1], guess[2] * scale, guess[3] * scale)

    start = [np.log2(frequencies[responses.argmax()]), 1.5, 1.0, responses.min() / scale]
    floor = min(0.0, start[3]) - 1e-6
    narrowest = min(1.0, max(0.3, (high - low) / len(frequencies)))
    bounds = ([low - 1e-6, narrowest, 0, floor], [high + 1e-6, 8, 2, np.inf])
    return bell(
        least_squares(lambda g: (bell(g)(frequencies) - responses) / scale, start, bounds=bounds).x
    )


def direction_measures(directions_deg: NDArray, responses: NDArray) -> dict[str, float]:
    """Equations 2 and 3, and Lau's index, from responses above the spontaneous rate.

    Stripes lie at right angles to their direction of motion.
    """
    responses = responses.clip(0)
    if (total := responses.sum()) <= 0:
        return {}
    turns = np.exp(1j * np.radians(directions_deg))
    doubled, single = responses @ turns**2 / total, responses @ turns / total
    best = int(responses.argmax())
    opposite = np.interp(directions_deg[best] + 180, directions_deg, responses, period=360)
    return {
        "orientation_deg": (math.degrees(np.angle(doubled)) / 2 + 90) % 180,
        "orientation_bias": float(abs(doubled)),
        "direction_deg": math.degrees(np.angle(single)) % 360,
        "direction_bias": float(abs(single)),
        "direction_index": float((responses[best] - opposite) / (responses[best] + opposite)),
    }
