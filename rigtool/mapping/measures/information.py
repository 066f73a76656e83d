"""Information and variance in a response, after Sharpee et al. (2008), equations 1 to 4."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, xlogy

from rigtool.core.arrays import Floats

# Bins have the shares that equal steps of a normal distribution have, so the tails are seen too.
_EDGES = ndtr(np.linspace(-2.8, 2.8, 17))
_SAMPLES_FOR_EDGES = 4096
_FEWEST_IN_A_BIN = 15
_BLOCKS = 20


def bin_numbers(output: NDArray) -> NDArray[np.intp]:
    some = np.sort(output[:: max(1, len(output) // _SAMPLES_FOR_EDGES)])
    ranks = (_EDGES * len(some)).clip(_FEWEST_IN_A_BIN, len(some) - _FEWEST_IN_A_BIN)
    return np.searchsorted(np.unique(some[ranks.astype(int).clip(0, len(some) - 1)]), output)


def binned_rates(output: NDArray, rate: NDArray, weight: NDArray) -> tuple[NDArray, ...]:
    """The mean output, the mean rate and the number of frames, at each level of an output."""
    bins = bin_numbers(output)
    frames = np.bincount(bins, weight)
    at, rates = (np.bincount(bins, weight * values)[frames > 0] for values in (output, rate))
    return at / frames[frames > 0], rates / frames[frames > 0], frames[frames > 0]


def information_bits(output: NDArray, rate: NDArray, weight: NDArray) -> float:
    """Equation 1, per spike, with its bias left in."""
    _, rates, frames = binned_rates(output, rate, weight)
    return float(_measures(rates * frames, frames)[0])


def filter_information(output: NDArray, rate: NDArray, weight: NDArray) -> Floats:
    """Equations 1 and 3: the bits per spike and the variance that an output accounts for."""
    bins = bin_numbers(output)
    size, blocks = bins.max() + 1, np.arange(len(bins)) * _BLOCKS // len(bins)
    spikes, frames = (
        np.bincount(blocks * size + bins, values, _BLOCKS * size).reshape(_BLOCKS, size)
        for values in (rate * weight, weight)
    )
    return _extrapolated(spikes, frames)


def response_information(trials: NDArray) -> Floats:
    """Equations 2 and 4: the same for (repeats, samples) counts, which no model can exceed."""
    return _extrapolated(trials, np.ones_like(trials))


def _measures(spikes: NDArray, frames: NDArray) -> Floats:
    if spikes.sum() <= 0:
        return np.zeros(2)
    shares = frames / frames.sum()
    ratios = spikes / spikes.sum() / np.maximum(shares, 1e-300)
    return np.array([shares @ xlogy(ratios, ratios) / np.log(2), shares @ ratios**2 - 1])


def _extrapolated(spikes: NDArray, frames: NDArray) -> Floats:
    """To infinite data, by a line through 80 to 100% of the parts along the first axis."""
    parts = len(spikes)
    left_out = np.unique(np.ceil(np.linspace(0, 0.2, 5) * parts - 1e-9).astype(int))
    starts = np.unique(np.linspace(0, parts, _BLOCKS, endpoint=False).astype(int))
    totals = spikes.sum(axis=0), frames.sum(axis=0)

    def without(rows: NDArray) -> Floats:
        return _measures((totals[0] - spikes[rows].sum(0)).clip(0), totals[1] - frames[rows].sum(0))

    means = [np.mean([without((s + np.arange(n)) % parts) for s in starts], 0) for n in left_out]
    return np.polyfit(1 / (parts - left_out), np.array(means), 1)[1]
