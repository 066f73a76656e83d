"""Giving one ensemble the mean luminance and contrast of another (Sharpee et al. 2008)."""

import numpy as np

from stimuli.base import WHITE, Image, Stimulus, StimulusError, quantise

_SAMPLE_IMAGES, _SPACING = 100, 401
_LEVELS = np.arange(256).astype(np.int8) / WHITE  # By each level's byte.


def level_shares(stimulus: Stimulus) -> np.ndarray:
    """How often each level is shown, in images from all over the stimulus."""
    images = (stimulus.image(number * _SPACING) for number in range(_SAMPLE_IMAGES))
    counts = np.sum([np.bincount(each.view(np.uint8).ravel(), minlength=256) for each in images], 0)
    return counts / counts.sum()


def mean_and_rms(shares: np.ndarray, levels: np.ndarray = _LEVELS) -> tuple[float, float]:
    mean = float(shares @ levels)
    return mean, float(np.sqrt(shares @ (levels - mean) ** 2))


class Matched(Stimulus):
    """A stimulus, shifted and scaled as a whole. What is then clipped is allowed for."""

    def __init__(self, source: Stimulus, mean: float | None, rms: float | None) -> None:
        super().__init__(source.grid, source.detail)
        shares = level_shares(source)
        own_mean, own_rms = mean_and_rms(shares)
        mean, rms = own_mean if mean is None else mean, rms or own_rms
        shift, gain = mean, 1.0
        for _ in range(200):
            levels = (shift + gain * (_LEVELS - own_mean)).clip(-1, 1)
            now_mean, now_rms = mean_and_rms(shares, levels)
            shift, gain = shift + (mean - now_mean) / 2, min(1e3, gain * rms / max(now_rms, 1e-3))
        if abs(now_rms - rms) > 0.02 * rms:
            raise StimulusError(
                f"This stimulus cannot reach an RMS contrast of {rms:.2f}; its own is "
                f"{own_rms:.2f}. Match the ensembles the other way round."
            )
        self._source, self._table = source, quantise(levels)

    def image(self, index: int) -> Image:
        return self._table.take(self._source.image(index).view(np.uint8))
