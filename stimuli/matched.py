"""Giving one ensemble the mean luminance and contrast of another (Sharpee et al. 2008)."""

import numpy as np

from stimuli.base import WHITE, Image, Stimulus, StimulusError, quantise

# An ensemble is measured on this many images, this far apart.
_SAMPLE_IMAGES = 100
_SAMPLE_SPACING = 401
# The contrast of each level of an image, indexed by the level's byte read as unsigned.
_CONTRASTS = np.arange(256).astype(np.int8) / WHITE

_ITERATIONS = 200
# The RMS contrast that is reached may miss its target by this fraction.
_RMS_TOLERANCE = 0.02


def level_histogram(stimulus: Stimulus) -> np.ndarray:
    """Return the fraction of pixels at each level, in images from all over the stimulus.

    The result is (256,), indexed by the level's byte read as unsigned.
    """
    images = (stimulus.image(number * _SAMPLE_SPACING) for number in range(_SAMPLE_IMAGES))
    per_image = [np.bincount(image.view(np.uint8).ravel(), minlength=256) for image in images]
    counts = np.sum(per_image, axis=0)
    return counts / counts.sum()


def mean_and_rms(histogram: np.ndarray, contrasts: np.ndarray = _CONTRASTS) -> tuple[float, float]:
    """Return the mean and standard deviation of contrast, from a `level_histogram`.

    Args:
        contrasts: (256,), the contrast at which each level is shown.
    """
    mean = float(histogram @ contrasts)
    return mean, float(np.sqrt(histogram @ (contrasts - mean) ** 2))


class MatchedStimulus(Stimulus):
    """Another stimulus, shifted and scaled as a whole to a given mean and RMS contrast.

        image = clip(shift + gain * (source image - source mean), -1, 1)

    Clipping changes both statistics, so the shift and the gain are found by iteration.

    Args:
        mean, rms: the targets. None keeps the source's value.
    """

    def __init__(self, source: Stimulus, mean: float | None, rms: float | None) -> None:
        super().__init__(source.grid, source.detail)
        histogram = level_histogram(source)
        source_mean, source_rms = mean_and_rms(histogram)
        if mean is None:
            mean = source_mean
        rms = rms or source_rms
        shift, gain = mean, 1.0
        for _ in range(_ITERATIONS):
            contrasts = (shift + gain * (_CONTRASTS - source_mean)).clip(-1, 1)
            reached_mean, reached_rms = mean_and_rms(histogram, contrasts)
            shift += (mean - reached_mean) / 2
            gain = min(1e3, gain * rms / max(reached_rms, 1e-3))
        if abs(reached_rms - rms) > _RMS_TOLERANCE * rms:
            raise StimulusError(
                f"This stimulus cannot reach an RMS contrast of {rms:.2f}; its own is "
                f"{source_rms:.2f}. Match the ensembles the other way round."
            )
        self._source = source
        self._lookup_table = quantise(contrasts)

    def image(self, index: int) -> Image:
        """Return the source's image with each level replaced by its matched one."""
        return self._lookup_table.take(self._source.image(index).view(np.uint8))
