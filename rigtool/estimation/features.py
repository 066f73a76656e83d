"""Feature maps (Ringach, Hawken & Shapley 2002): what the cell is taken to be linear in."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rigtool.errors import RigtoolError, nearest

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


def edge(frames: Maps) -> Maps:
    """The size of the contrast gradient, whatever its sign or direction."""
    return np.hypot(*_gradient(contrast(frames)))


def oriented_edge(frames: Maps, orientation_deg: float) -> Maps:
    """The size of the contrast gradient across edges of one orientation (90 is vertical)."""
    rightward, upward = _gradient(contrast(frames))
    angle = math.radians(orientation_deg)
    return np.abs(rightward * math.sin(angle) - upward * math.cos(angle))


_PLAIN: dict[str, Callable[[Maps], Maps]] = {
    "luminance": luminance,
    "contrast": contrast,
    "edge": edge,
}


class FeatureMap:
    """One feature, or several joined by "+", such as "luminance+oriented-edge:45"."""

    def __init__(self, name: str) -> None:
        self.names = [part.strip() for part in name.split("+")]
        self._parts = [_parse(part) for part in self.names]

    def __call__(self, frames: NDArray[np.floating]) -> Maps:
        """(frames, rows, cols) to (frames, features, rows, cols)."""
        exact = np.asarray(frames, np.float64)
        return np.stack([part(exact) for part in self._parts], axis=1)


def _parse(name: str) -> Callable[[Maps], Maps]:
    if name in _PLAIN:
        return _PLAIN[name]
    kind, _, angle = name.partition(":")
    if kind != "oriented-edge":
        choices = [*_PLAIN, "oriented-edge:DEGREES"]
        raise RigtoolError(f"There is no feature {name!r}. {nearest(name, choices)}")
    try:
        orientation_deg = float(angle)
    except ValueError:
        orientation_deg = math.nan
    if not math.isfinite(orientation_deg):
        raise RigtoolError(f"{name!r} needs an orientation in degrees, as in oriented-edge:90.")
    return partial(oriented_edge, orientation_deg=orientation_deg)


def _gradient(maps: Maps) -> tuple[Maps, Maps]:
    """Sobel's rightward and upward slopes, per check, with the border repeated outward."""
    padded = np.pad(maps, ((0, 0), (1, 1), (1, 1)), mode="edge")
    across = padded[:, :, 2:] - padded[:, :, :-2]
    up = padded[:, :-2] - padded[:, 2:]
    rightward = across[:, :-2] + 2 * across[:, 1:-1] + across[:, 2:]
    upward = up[:, :, :-2] + 2 * up[:, :, 1:-1] + up[:, :, 2:]
    return rightward / 8, upward / 8
