"""A drifting sinusoidal grating in a round, cosine-tapered window (Talebi & Baker 2012)."""

import math

import numpy as np

from stimuli.base import Image, Stimulus, generator, quantise


class Grating(Stimulus):
    """A drifting grating that fills a square grid. The seed picks the phase of its first image.

    With x the position along the direction of motion, in widths of the image:

        image = window * cos(2π * (cycles * x - start - index * cycles_per_image))

    Args:
        side: checks along one side.
        cycles: across the whole width.
        cycles_per_image: how far it drifts from one image to the next.
        direction_deg: where it moves to, anticlockwise from rightward.
        taper: the fraction of the window's radius over which its contrast falls to zero.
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
        up = -right[:, np.newaxis]
        # This runs from 0 at the window's rim to 1 at the inner edge of the taper.
        ramp = ((1 - 2 * np.hypot(right, up)) / max(taper, 1e-6)).clip(0, 1)
        window = contrast * (1 - np.cos(np.pi * ramp)) / 2
        angle = math.radians(direction_deg)
        phases = 2 * np.pi * cycles * (right * math.cos(angle) + up * math.sin(angle))
        self._cosine = window * np.cos(phases)
        self._sine = window * np.sin(phases)
        self._start_cycles = float(generator(seed, 0).random())
        self._cycles_per_image = cycles_per_image

    def image(self, index: int) -> Image:
        """Mix the cosine and sine gratings to give this image's phase."""
        phase = 2 * math.pi * ((self._start_cycles + index * self._cycles_per_image) % 1)
        return quantise(math.cos(phase) * self._cosine + math.sin(phase) * self._sine)
