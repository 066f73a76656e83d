"""Features: transforms of the stimulus in which a cell is taken to be linear.

Luminance, contrast and edges follow Ringach, Hawken & Shapley (2002). Each feature's function
takes (frames, rows, cols), in contrast against the grey background, and returns the same shape.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from rigtool.settings.features import FOURIER_POWER, parse_features

Maps = NDArray[np.float64]

# A frame whose mean luminance is below this share of the background's has no meaningful contrast.
_MIN_MEAN_LUMINANCE = 0.05


def luminance(frames: Maps) -> Maps:
    """Return the frames unchanged, since they already hold luminance against the background."""
    return frames


def contrast(frames: Maps) -> Maps:
    """Return luminance against each frame's mean: (frame - mean) / (1 + mean)."""
    mean = frames.mean(axis=(1, 2), keepdims=True)
    return (frames - mean) / np.maximum(1 + mean, _MIN_MEAN_LUMINANCE)


def bright(frames: Maps) -> Maps:
    """Return how much brighter each check is than the background: max(frame, 0)."""
    return np.maximum(frames, 0.0)


def dark(frames: Maps) -> Maps:
    """Return how much darker each check is than the background: max(-frame, 0)."""
    return np.maximum(-frames, 0.0)


def edge(frames: Maps, blur: float = 0.0) -> Maps:
    """Return the magnitude of the contrast gradient, whatever its sign or direction.

    Args:
        blur: the standard deviation, in checks, of a Gaussian blur that is applied first. It tunes
            the feature to the coarser patterns that most cells prefer.
    """
    maps = contrast(frames)
    if blur > 0:
        rows, cols = maps.shape[1:]
        maps = _blur_matrix(rows, blur) @ maps @ _blur_matrix(cols, blur).T
    rightward, upward = _gradient(maps)
    return np.sqrt(rightward * rightward + upward * upward)


def oriented_edge(frames: Maps, orientation_deg: float) -> Maps:
    """Return the magnitude of the contrast gradient across edges of one orientation.

    An orientation of 0 is horizontal, and 90 is vertical.
    """
    rightward, upward = _gradient(contrast(frames))
    angle = math.radians(orientation_deg)
    return np.abs(rightward * math.sin(angle) - upward * math.cos(angle))


def fourier_power(frames: Maps) -> Maps:
    """Return each frame's power spectrum under a Hanning window (David & Gallant 2005).

    Zero frequency is at the centre. A real image has the same power at a frequency and at its
    negative, so one of each such pair is set to zero.
    """
    rows, cols = frames.shape[1:]
    taper = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(cols + 2)[1:-1])
    spectrum = np.fft.fftshift(np.fft.fft2(frames * (taper / np.linalg.norm(taper))), (1, 2))
    index = np.arange(rows * cols).reshape(rows, cols)
    first_of_pair = index <= _mirrored(index)
    return (spectrum.real**2 + spectrum.imag**2) * first_of_pair


def _mirrored(spectra: NDArray) -> NDArray:
    """Swap each frequency with its negative, in centred (..., rows, cols) spectra."""
    rows, cols = spectra.shape[-2:]
    return np.roll(spectra[..., ::-1, ::-1], (1 - rows % 2, 1 - cols % 2), (-2, -1))


_FUNCTIONS: dict[str, Callable[..., Maps]] = {
    "luminance": luminance,
    "contrast": contrast,
    "on": bright,
    "off": dark,
    "edge": edge,
    "oriented-edge": oriented_edge,
    FOURIER_POWER: fourier_power,
}


class FeatureMap:
    """The transform from stimulus frames to one or more features.

    Args:
        name: one feature, or several joined by "+", such as "luminance+oriented-edge:45".

    Attributes:
        names: each feature's name, with its parameter, in the order of the features axis.
    """

    def __init__(self, name: str) -> None:
        self._features = parse_features(name)
        self.names = [feature.text for feature in self._features]

    def __call__(self, frames: NDArray[np.floating]) -> Maps:
        """Transform (frames, rows, cols) into (frames, features, rows, cols)."""
        doubles = np.asarray(frames, np.float64)
        maps = [_FUNCTIONS[kind](doubles, *parameters) for _, kind, parameters in self._features]
        return np.stack(maps, axis=1)

    def unfold(self, filters: Maps) -> Maps:
        """Spread each Fourier weight equally over its frequency and that frequency's negative.

        `fourier_power` keeps only half of the spectrum. The unfolded filter gives the same output
        from the whole spectrum. Other features are unchanged.

        Args:
            filters: (..., features, rows, cols), which is also the shape of the result.
        """
        if FOURIER_POWER not in self.names:
            return filters
        is_fourier = np.equal(self.names, FOURIER_POWER)[:, np.newaxis, np.newaxis]
        return np.where(is_fourier, (filters + _mirrored(filters)) / 2, filters)


@lru_cache(16)
def _blur_matrix(length: int, sd: float) -> Maps:
    """Return the (length, length) matrix of a Gaussian blur along one axis; its rows sum to 1."""
    offsets = np.subtract.outer(np.arange(length), np.arange(length)) / max(sd, 0.1)
    weights = np.exp(-0.5 * offsets**2) * (np.abs(offsets) < 5)
    return weights / weights.sum(axis=1, keepdims=True)


def _gradient(maps: Maps) -> tuple[Maps, Maps]:
    """Return Sobel's rightward and upward slopes, per check, with the border repeated outward."""
    padded = np.pad(maps, ((0, 0), (1, 1), (1, 1)), mode="edge")
    across = padded[:, :, 2:] - padded[:, :, :-2]
    up = padded[:, :-2] - padded[:, 2:]
    rightward = across[:, :-2] + 2 * across[:, 1:-1] + across[:, 2:]
    upward = up[:, :, :-2] + 2 * up[:, :, 1:-1] + up[:, :, 2:]
    return rightward / 8, upward / 8
