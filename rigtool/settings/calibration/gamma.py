"""Gamma tables: the 256 screen levels that give even steps of luminance from black to white."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError

Readings = Sequence[tuple[float, float]]
"""Photometer readings, each as (level from 0 to 255, luminance in any unit)."""

LEVELS = np.arange(256)
# Readings may dip by this fraction of the range, as a photometer's do near black.
_MAX_DIP = 0.02


def table_for_gamma(gamma: float) -> list[int]:
    """Return the gamma table of a monitor whose luminance is (level / 255) ** gamma."""
    return table_for_luminance((LEVELS / 255) ** gamma)


def table_for_luminance(luminance: NDArray) -> list[int]:
    """Return the gamma table of a monitor, given the luminance of each of its levels, (256,).

    Entry i is the level whose luminance is nearest to i / 255 of the way from black to white.
    """
    targets = np.linspace(luminance[0], luminance[-1], 256)
    return np.abs(np.subtract.outer(targets, luminance)).argmin(axis=1).tolist()


def table_for_readings(readings: Readings) -> list[int]:
    """Return the gamma table of a monitor from photometer readings.

    What is interpolated between the readings is luminance ** (1 / gamma), for the fitted gamma,
    because that is nearly a straight line.
    """
    levels, luminance = _normalised(readings)
    gamma = fit_gamma(readings)
    return table_for_luminance(np.interp(LEVELS / 255, levels, luminance ** (1 / gamma)) ** gamma)


def fit_gamma(readings: Readings) -> float:
    """Return the gamma, from 0.3 to 5 in steps of 0.01, that fits the readings best.

    It minimises sum((level ** gamma - luminance) ** 2), with both scaled to run from 0 to 1.
    """
    levels, luminance = _normalised(readings)
    gammas = np.arange(0.3, 5, 0.01)
    squared_errors = np.square(levels ** gammas[:, np.newaxis] - luminance).sum(axis=1)
    return float(gammas[squared_errors.argmin()])


def _normalised(readings: Readings) -> tuple[NDArray, NDArray]:
    """Return levels and luminances scaled from 0 to 1, in order, with repeats averaged."""
    pairs = np.array(readings, float).reshape(-1, 2)
    levels, level_index = np.unique(pairs[:, 0], return_inverse=True)
    if len(levels) < 5:
        raise RigtoolError(f"there are readings at {len(levels)} level(s). Measure at least 5.")
    if (levels[0], levels[-1]) not in ((0, 255), (0, 1), (-1, 1)):
        raise RigtoolError(
            f"the levels run from {levels[0]:g} to {levels[-1]:g}. They must run from black to "
            "white: 0 to 255, 0 to 1 or -1 to 1. Put the level first and the luminance second."
        )
    luminance = np.bincount(level_index, pairs[:, 1]) / np.bincount(level_index)
    span = luminance[-1] - luminance[0]
    running_max = np.maximum.accumulate(luminance)
    dips = running_max - luminance
    if span <= 0 or dips.max() > _MAX_DIP * span:
        raise RigtoolError(
            f"the luminance does not rise at level {levels[max(1, int(dips.argmax()))]:g}. "
            "Measure there and at the level before it again."
        )
    scaled_levels = (levels - levels[0]) / (levels[-1] - levels[0])
    scaled_luminance = ((running_max - luminance[0]) / span).clip(0, 1)
    return scaled_levels, scaled_luminance
