"""A drifting sinusoidal grating in a round, cosine-tapered window (Talebi & Baker 2012)."""

import math

import numpy as np

from stimuli.base import Image, Stimulus, generator, quantise


class Grating(Stimulus):
    """Fills a square grid. The seed picks the phase of its first image.

    Args:
        cycles: across the whole width.
        direction_deg: where it moves to, anticlockwise from rightward.
        taper: the share of the window's radius over which its contrast falls to nothing.
    """

    def __init__(
        self,
        side: int,
        detail: int,
        seed: int,
        cycles: float,
        cycles_per_image: float,
        direction_deg: float,
        contrast: float = 1.0,
        taper: float = 0.25,
    ) -> None:
        super().__init__((side, side), detail)
        pixels = side * detail
        right = ((np.arange(pixels) + 0.5) / pixels - 0.5).astype(np.float32)
        up, angle = -right[:, np.newaxis], math.radians(direction_deg)
        inward = ((1 - 2 * np.hypot(right, up)) / max(taper, 1e-6)).clip(0, 1)
        window = contrast * (1 - np.cos(np.pi * inward)) / 2
        phases = 2 * np.pi * cycles * (right * math.cos(angle) + up * math.sin(angle))
        self._even, self._odd = window * np.cos(phases), window * np.sin(phases)
        self._start, self._step = float(generator(seed, 0).random()), cycles_per_image

    def image(self, index: int) -> Image:
        phase = 2 * math.pi * ((self._start + index * self._step) % 1)
        return quantise(math.cos(phase) * self._even + math.sin(phase) * self._odd)
