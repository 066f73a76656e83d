"""White noise: every check of every frame is drawn independently."""

from stimuli.base import Image, Stimulus, generator, quantise


class BinaryNoise(Stimulus):
    """Dark and bright checks, equally likely."""

    def __init__(self, grid: tuple[int, int], seed: int, contrast: float = 1.0) -> None:
        super().__init__(grid)
        self._seed = seed
        self._contrast = contrast

    def image(self, index: int) -> Image:
        bits = generator(self._seed, index).integers(0, 2, self.grid)
        return quantise((2.0 * bits - 1) * self._contrast)


class GaussianNoise(Stimulus):
    """Checks from a normal distribution, clipped at black and white."""

    def __init__(self, grid: tuple[int, int], seed: int, rms_contrast: float = 0.33) -> None:
        super().__init__(grid)
        self._seed = seed
        self._rms_contrast = rms_contrast

    def image(self, index: int) -> Image:
        return quantise(generator(self._seed, index).normal(0, self._rms_contrast, self.grid))
