"""The table of screen levels that makes luminance linear in contrast."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError

Readings = Sequence[tuple[float, float]]
"""(level from 0 to 255, luminance in any unit)."""

LEVELS = np.arange(256)
# Readings may dip by this share of the range, as a photometer's do near black.
_LARGEST_DIP = 0.02


def table_for_gamma(gamma: float) -> list[int]:
    return table_for((LEVELS / 255) ** gamma)


def table_for(luminance: NDArray) -> list[int]:
    """Given each level's luminance, the nearest level to each of 256 even steps of luminance."""
    wanted = np.linspace(luminance[0], luminance[-1], 256)
    return np.abs(np.subtract.outer(wanted, luminance)).argmin(axis=1).tolist()


def table_for_readings(readings: Readings) -> list[int]:
    """Interpolates the readings with their gamma taken out, which leaves a nearly straight line."""
    levels, shares = _normalised(readings)
    gamma = fit_gamma(readings)
    return table_for(np.interp(LEVELS / 255, levels, shares ** (1 / gamma)) ** gamma)


def fit_gamma(readings: Readings) -> float:
    levels, shares = _normalised(readings)
    tried = np.arange(0.3, 5, 0.01)
    return float(tried[np.square(levels ** tried[:, np.newaxis] - shares).sum(axis=1).argmin()])


def _normalised(readings: Readings) -> tuple[NDArray, NDArray]:
    """Levels and luminances from 0 to 1, in order, with repeats averaged."""
    given = np.array(readings, float).reshape(-1, 2)
    levels, which = np.unique(given[:, 0], return_inverse=True)
    if len(levels) < 5:
        raise RigtoolError(f"there are readings at {len(levels)} level(s). Measure at least 5.")
    if (levels[0], levels[-1]) not in ((0, 255), (0, 1), (-1, 1)):
        raise RigtoolError(
            f"the levels run from {levels[0]:g} to {levels[-1]:g}. They must run from black to "
            "white: 0 to 255, 0 to 1 or -1 to 1. Put the level first and the luminance second."
        )
    luminance = np.bincount(which, given[:, 1]) / np.bincount(which)
    span, highest = luminance[-1] - luminance[0], np.maximum.accumulate(luminance)
    dips = highest - luminance
    if span <= 0 or dips.max() > _LARGEST_DIP * span:
        raise RigtoolError(
            f"the luminance does not rise at level {levels[max(1, int(dips.argmax()))]:g}. "
            "Measure there and at the level before it again."
        )
    shares = ((highest - luminance[0]) / span).clip(0, 1)
    return (levels - levels[0]) / (levels[-1] - levels[0]), shares
