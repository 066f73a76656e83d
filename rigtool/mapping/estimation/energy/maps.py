"""What an energy model's weights mean on the screen: its subfields, envelope and tuning."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.energy.modes import LINEAR, TUNING, Modes
from rigtool.mapping.estimation.location.filter_bank import (
    CARRIER,
    ORIENTATIONS,
    FilterBank,
    hermite_functions,
)

_MARGIN = 2.5  # The maps reach this many sizes beyond the outermost place that is pooled.
_ANGLES = np.pi * np.arange(24) / 24
_FREQUENCIES_PER_OCTAVE = 6


@dataclass(frozen=True)
class ModeMaps:
    """Each weighted sum's meaning in space and in spatial frequency.

    Attributes:
        top, left: the maps' first check on the grid.
        maps: (sums, rows, cols). For a first-order sum it is the filter. For a second-order one it
            is how much of the sum's mean is due to the contrast at each check.
        spectra: (sums, angles, frequencies), how a second-order sum grows with the stimulus' power
            at each spatial frequency.
        angles: (angles,), of the frequency vector: 0 is along a row, and pi / 2 down a column.
        frequencies: (frequencies,), in radians per check.
    """

    top: int
    left: int
    maps: NDArray[np.float32]
    spectra: NDArray[np.float32]
    angles: Floats
    frequencies: Floats


def mode_maps(bank: FilterBank, modes: Modes, means: Floats) -> ModeMaps:
    """Work out the maps and spectra of a unit's sums, given its columns' (columns,) means.

    A second-order feature is homogeneous of degree 1 in the stimulus, so its mean divides among
    the checks in proportion to the square of its envelope. It is the root of an energy, so it grows
    with the power at a frequency as its filters' squared gain there, over its mean.
    """
    filters = bank.filters[modes.columns]
    rows, cols, widths = filters["row"], filters["col"], filters["envelope"]
    carriers, tuned_angles = filters["carrier"], filters["angle"]
    down_orders, across_orders = filters["orders"].T
    is_linear = down_orders >= 0
    is_central = widths <= 1.2 * modes.level.size
    reach = _MARGIN * modes.level.size
    profiles = []
    starts = []
    for centres, orders, length in zip(
        (rows, cols), (down_orders, across_orders), bank.grid, strict=True
    ):
        start = max(0, math.floor(centres[is_central].min() - reach))
        stop = min(length, math.ceil(centres[is_central].max() + reach) + 1)
        offsets = np.subtract.outer(np.arange(start, stop), centres).T / widths[:, np.newaxis]
        functions = hermite_functions(offsets)
        squared = functions[0] ** 2
        squared /= squared.sum(axis=1, keepdims=True) + 1e-30
        linear = functions[orders.clip(0), np.arange(len(centres))]
        profiles.append(np.where(is_linear[:, np.newaxis], linear, squared))
        starts.append(start)
    weights = modes.weights * np.where(is_linear, 1.0, means)[:, np.newaxis]
    maps = np.zeros((weights.shape[1], profiles[0].shape[1], profiles[1].shape[1]))
    for total, column_weights in zip(maps, weights.T, strict=True):
        used = np.flatnonzero(column_weights)
        total[:] = (profiles[0][used].T * column_weights[used]) @ profiles[1][used]

    angles = _ANGLES
    if bank.is_bars:
        angles = np.array([0.0 if bank.grid[0] == 1 else np.pi / 2])
    octaves = np.arange(-2.5, 2.01, 1 / _FREQUENCIES_PER_OCTAVE)
    frequencies = CARRIER / modes.level.size * 2**octaves
    frequencies = frequencies[frequencies <= np.pi]
    spectra = np.zeros((weights.shape[1], len(angles), len(frequencies)))
    # A feature's squared gain, summed over all frequencies, is its square under white noise.
    growth = bank.white_noise_means[modes.columns] ** 2 / (np.abs(means) + 1e-30)
    weights = modes.weights * growth[:, np.newaxis]
    for carrier, angle in np.unique([carriers[carriers > 0], tuned_angles[carriers > 0]], axis=1).T:
        alike = (carriers == carrier) & (tuned_angles == angle)
        gain = _power_gain(carrier, angle, tuple(angles), tuple(frequencies))
        spectra += np.multiply.outer(weights[alike].sum(axis=0), gain)
    top, left = starts
    return ModeMaps(top, left, maps.astype("f4"), spectra.astype("f4"), angles, frequencies)


def parts(modes: Modes, maps: ModeMaps, weights: Floats) -> Floats:
    """Return the first-order and second-order filters of (..., modes) unscaled weights.

    Returns:
        (..., lags, 2, rows, cols).
    """
    second_order = modes.groups != LINEAR
    by_order = np.stack([~second_order, second_order & (modes.groups != TUNING)])
    mixing = weights[..., None, None, :] * modes.courses.T[:, np.newaxis] * by_order
    return np.tensordot(mixing, maps.maps[modes.sums], 1)


def grating_response(modes: Modes, maps: ModeMaps, weights: Floats) -> Floats:
    """Return the (..., angles, frequencies) response to power, of (..., modes) unscaled weights."""
    return np.tensordot(weights * modes.courses.sum(axis=1), maps.spectra[modes.sums], 1)


@lru_cache(256)
def _power_gain(
    carrier: float, angle: float, angles: tuple[float, ...], frequencies: tuple[float, ...]
) -> Floats:
    """Return a Gabor feature's (angles, frequencies) squared gain, scaled to a fixed integral.

    `angle` is that of its frequency vector, or -1 if it sums over orientations.
    """
    is_bars = len(angles) == 1
    tuned_to = np.array(angles if is_bars else [angle])
    if angle < 0 and not is_bars:
        tuned_to = np.pi * np.arange(ORIENTATIONS) / ORIENTATIONS
    size = CARRIER / carrier
    vectors = np.multiply.outer(np.exp(1j * np.array(angles)), frequencies)
    peaks = carrier * np.exp(1j * np.append(tuned_to, tuned_to + np.pi))
    gain = np.exp(-((size * np.abs(np.subtract.outer(vectors, peaks))) ** 2)).mean(axis=2)
    return gain * size ** (1 if is_bars else 2)
