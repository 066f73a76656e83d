"""Feature maps (after Ringach, Hawken & Shapley 2002): what a cell is taken to be linear in."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from rigtool.settings.features import FOURIER_POWER, parse_features

Maps = NDArray[np.float64]

# A frame darker than this, relative to the background, has no meaningful contrast of its own.
_DIMMEST_MEAN = 0.05


def luminance(frames: Maps) -> Maps:
    """Luminance against the background: the frames as they are."""
    return frames


def contrast(frames: Maps) -> Maps:
    """Luminance against each frame's own mean."""
    mean = frames.mean(axis=(1, 2), keepdims=True)
    return (frames - mean) / np.maximum(1 + mean, _DIMMEST_MEAN)


def edge(frames: Maps, blur: float = 0.0) -> Maps:
    """The size of the contrast gradient, whatever its sign or direction.

    A Gaussian `blur`, in checks, moves it to the coarser patterns that most cells prefer.
    """
    maps = contrast(frames)
    if blur > 0:
        maps = _blurring(maps.shape[1], blur) @ maps @ _blurring(maps.shape[2], blur).T
    rightward, upward = _gradient(maps)
    return np.sqrt(rightward * rightward + upward * upward)


def oriented_edge(frames: Maps, orientation_deg: float) -> Maps:
    """The size of the contrast gradient across edges of one orientation (90 is vertical)."""
    rightward, upward = _gradient(contrast(frames))
    angle = math.radians(orientation_deg)
    return np.abs(rightward * math.sin(angle) - upward * math.cos(angle))


def fourier_power(frames: Maps) -> Maps:
    """The power spectrum under a Hanning window (David & Gallant 2005), zero frequency central.

    A real image's spectrum is symmetric, so one of each mirrored pair is set to zero.
    """
    rows, cols = frames.shape[1:]
    taper = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(cols + 2)[1:-1])
    spectrum = np.fft.fftshift(np.fft.fft2(frames * (taper / np.linalg.norm(taper))), (1, 2))
    order = np.arange(rows * cols).reshape(rows, cols)
    return (spectrum.real**2 + spectrum.imag**2) * (order <= _mirrored(order))


def _mirrored(spectra: NDArray) -> NDArray:
    """Each frequency in the place of its negative."""
    rows, cols = spectra.shape[-2:]
    return np.roll(spectra[..., ::-1, ::-1], (1 - rows % 2, 1 - cols % 2), (-2, -1))


_FUNCTIONS: dict[str, Callable[..., Maps]] = {
    "luminance": luminance,
    "contrast": contrast,
    "edge": edge,
    "oriented-edge": oriented_edge,
    FOURIER_POWER: fourier_power,
}


class FeatureMap:
    """One feature, or several joined by "+", such as "luminance+oriented-edge:45"."""

    def __init__(self, name: str) -> None:
        self._features = parse_features(name)
        self.names = [feature.text for feature in self._features]

    def __call__(self, frames: NDArray[np.floating]) -> Maps:
        """(frames, rows, cols) to (frames, features, rows, cols)."""
        exact = np.asarray(frames, np.float64)
        maps = [_FUNCTIONS[kind](exact, *parameters) for _, kind, parameters in self._features]
        return np.stack(maps, axis=1)

    def unfold(self, filters: Maps) -> Maps:
        """(..., features, rows, cols), with a Fourier weight shared between its mirrored pair."""
        if FOURIER_POWER not in self.names:
            return filters
        spectral = np.equal(self.names, FOURIER_POWER)[:, np.newaxis, np.newaxis]
        return np.where(spectral, (filters + _mirrored(filters)) / 2, filters)


@lru_cache(16)
def _blurring(length: int, sd: float) -> Maps:
    offsets = np.subtract.outer(np.arange(length), np.arange(length)) / max(sd, 0.1)
    weights = np.exp(-0.5 * offsets**2) * (np.abs(offsets) < 5)
    return weights / weights.sum(axis=1, keepdims=True)


def _gradient(maps: Maps) -> tuple[Maps, Maps]:
    """Sobel's rightward and upward slopes, per check, with the border repeated outward."""
    padded = np.pad(maps, ((0, 0), (1, 1), (1, 1)), mode="edge")
    across = padded[:, :, 2:] - padded[:, :, :-2]
    up = padded[:, :-2] - padded[:, 2:]
    rightward = across[:, :-2] + 2 * across[:, 1:-1] + across[:, 2:]
    upward = up[:, :, :-2] + 2 * up[:, :, 1:-1] + up[:, :, 2:]
    return rightward / 8, upward / 8
