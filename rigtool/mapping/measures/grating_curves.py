"""Summaries of tuning curves, measured or predicted (Talebi & Baker 2012, equations 1 to 3)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from rigtool.core.arrays import Floats

# The paper's ratio of the bandwidth to the width parameter a of exp(-(octaves / a)²).
_BANDWIDTH_PER_WIDTH = 1.65


@dataclass(frozen=True)
class GaussianTuning:
    """A frequency tuning curve that is a Gaussian in octaves, on a baseline (equation 1).

        response = baseline + amplitude * exp(-(1.65 log2(frequency / best) / bandwidth_octaves)²)

    Attributes:
        best: the frequency at the peak.
        bandwidth_octaves: the full width at half height.
    """

    best: float
    bandwidth_octaves: float
    amplitude: float
    baseline: float

    def __call__(self, frequencies: NDArray) -> Floats:
        """Return the response at each frequency."""
        distance = np.log2(frequencies / self.best) * _BANDWIDTH_PER_WIDTH / self.bandwidth_octaves
        return self.baseline + self.amplitude * np.exp(-np.square(distance))


def fit_gaussian_tuning(frequencies: NDArray, responses: NDArray) -> GaussianTuning:
    """Fit a `GaussianTuning` to (points,) responses at (points,) frequencies, by least squares.

    The best frequency stays within the range that was shown. The bandwidth's lower bound is about
    the spacing of the frequencies, kept between 0.3 and 1 octave.
    """
    lowest_octave, highest_octave = np.log2([frequencies.min(), frequencies.max()])
    scale = np.ptp(responses) or 1.0

    def curve(parameters: Floats) -> GaussianTuning:
        best_octave, bandwidth, amplitude, baseline = parameters
        return GaussianTuning(2**best_octave, bandwidth, amplitude * scale, baseline * scale)

    def residuals(parameters: Floats) -> Floats:
        return (curve(parameters)(frequencies) - responses) / scale

    start_baseline = responses.min() / scale
    start = [np.log2(frequencies[responses.argmax()]), 1.5, 1.0, start_baseline]
    min_baseline = min(0.0, start_baseline) - 1e-6
    min_bandwidth = min(1.0, max(0.3, (highest_octave - lowest_octave) / len(frequencies)))
    lower = [lowest_octave - 1e-6, min_bandwidth, 0, min_baseline]
    upper = [highest_octave + 1e-6, 8, 2, np.inf]
    return curve(least_squares(residuals, start, bounds=(lower, upper)).x)


def direction_measures(directions_deg: NDArray, responses: NDArray) -> dict[str, float]:
    """Summarise a direction tuning curve by equations 2 and 3, and Lau's direction index.

    For responses R to motion in directions θ:

        orientation vector = sum(R exp(2iθ)) / sum(R)
        direction vector   = sum(R exp(iθ)) / sum(R)
        direction index    = (best R - opposite R) / (best R + opposite R)

    Args:
        directions_deg: (points,).
        responses: (points,), above the spontaneous rate. Negative ones count as zero.

    Returns:
        "orientation_deg", of the stripes, which lie at right angles to their motion;
        "direction_deg"; the vectors' lengths, as "orientation_bias" and "direction_bias"; and
        "direction_index". It is empty if no response is positive.
    """
    responses = responses.clip(0)
    total = responses.sum()
    if total <= 0:
        return {}
    unit_vectors = np.exp(1j * np.radians(directions_deg))
    orientation_vector = responses @ unit_vectors**2 / total
    direction_vector = responses @ unit_vectors / total
    best = int(responses.argmax())
    opposite = np.interp(directions_deg[best] + 180, directions_deg, responses, period=360)
    return {
        "orientation_deg": (math.degrees(np.angle(orientation_vector)) / 2 + 90) % 180,
        "orientation_bias": float(abs(orientation_vector)),
        "direction_deg": math.degrees(np.angle(direction_vector)) % 360,
        "direction_bias": float(abs(direction_vector)),
        "direction_index": float((responses[best] - opposite) / (responses[best] + opposite)),
    }
