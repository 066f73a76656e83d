"""Noise: every frame is drawn independently."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stimuli.base import Image, Stimulus, generator, quantise


class BinaryNoise(Stimulus):
    """Dark and bright squares, equally likely.

    Squares of several checks lie at a new offset in each image. So they drive a cell as large
    checks do, and map it as finely as small ones. With a `cover` below 1 the noise comes in patches
    on grey, so that its local contrast varies, which is all that a complex cell can show.
    """

    _PATCH_SQUARES = 4

    def __init__(
        self,
        grid: tuple[int, int],
        seed: int,
        contrast: float = 1.0,
        square_checks: int = 1,
        cover: float = 1.0,
    ) -> None:
        super().__init__(grid)
        self._seed, self._contrast, self._side, self._cover = seed, contrast, square_checks, cover

    def image(self, index: int) -> Image:
        random = generator(self._seed, index)
        levels = quantise(np.array([-self._contrast, self._contrast]))
        image = self._tiled(random, self._side, lambda shape: levels[random.integers(0, 2, shape)])
        if self._cover < 1:
            side = self._PATCH_SQUARES * self._side
            image *= self._tiled(random, side, lambda shape: random.random(shape) < self._cover)
        return image

    def _tiled(
        self, random: np.random.Generator, side: int, draw: Callable[[list[int]], NDArray]
    ) -> NDArray:
        values = draw([(length - 2) // side + 2 for length in self.grid])
        rows, cols = ((np.arange(length) + random.integers(side)) // side for length in self.grid)
        return values[np.ix_(rows, cols)]


class GaussianNoise(Stimulus):
    """Checks from a normal distribution, clipped at black and white."""

    def __init__(self, grid: tuple[int, int], seed: int, rms_contrast: float = 0.33) -> None:
        super().__init__(grid)
        self._seed = seed
        self._rms_contrast = rms_contrast

    def image(self, index: int) -> Image:
        return quantise(generator(self._seed, index).normal(0, self._rms_contrast, self.grid))


class SparseNoise(Stimulus):
    """A few dark and bright checks on grey."""

    def __init__(self, grid: tuple[int, int], seed: int, dots: int, contrast: float = 1.0) -> None:
        super().__init__(grid)
        self._seed, self._contrast = seed, contrast
        self._dots = min(dots, grid[0] * grid[1])

    def image(self, index: int) -> Image:
        random, values = generator(self._seed, index), np.zeros(self.grid)
        places = random.choice(values.size, self._dots, replace=False)
        values.flat[places] = random.choice([-self._contrast, self._contrast], self._dots)
        return quantise(values)


class BandLimitedNoise(Stimulus):
    """Gaussian noise that holds one band of spatial frequencies in each frame (Sharpee 2008).

    The bands hold equally many frequencies, so together they are white.
    """

    def __init__(
        self, grid: tuple[int, int], seed: int, bands: int = 8, rms_contrast: float = 0.33
    ) -> None:
        super().__init__(grid)
        radii = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, grid), indexing="ij"))
        self._band = np.searchsorted(np.quantile(radii, np.arange(1, bands) / bands), radii)
        self._seed, self._bands, self._sd = seed, bands, rms_contrast * math.sqrt(bands)

    def image(self, index: int) -> Image:
        random = generator(self._seed, index)
        kept = self._band == random.integers(self._bands)
        return quantise(
            np.fft.ifft2(np.fft.fft2(random.normal(0, self._sd, self.grid)) * kept).real
        )


class FlashedGratings(Stimulus):
    """A new grating in each image, of random orientation, phase and frequency.

    All its contrast is at one frequency, so a complex cell's spectrum is quickly found.
    """

    _FINEST_CYCLES_PER_CHECK = 0.45

    def __init__(self, grid: tuple[int, int], seed: int, contrast: float = 1.0) -> None:
        super().__init__(grid)
        self._seed, self._contrast = seed, contrast

    def image(self, index: int) -> Image:
        share, angle, phase = generator(self._seed, index).random(3) * [1, np.pi, 2 * np.pi]
        rows, cols = np.indices(self.grid, sparse=True)
        cycles = (
            share * self._FINEST_CYCLES_PER_CHECK * (rows * np.sin(angle) + cols * np.cos(angle))
        )
        return quantise(self._contrast * np.cos(2 * np.pi * cycles + phase))
