"""Information and variance in a response, after Sharpee et al. (2008), equations 1 to 4.

Frames are put into bins: by a filter's output (equations 1 and 3), or by their time in a repeated
stimulus (equations 2 and 4). With P a bin's share of the frames, and g its mean rate over the
overall mean rate:

    information = sum(P g log2(g))      in bits per spike
    variance    = sum(P g²) - 1         in units of the squared mean rate

Throughout, three arguments are (samples,): `output` is a filter's output, `rate` is the mean spikes
per frame, and `weight` is how many times each sample was shown.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, xlogy

from rigtool.core.arrays import Floats

# The bins' edges are at the quantiles of equal steps along a normal distribution, so that the tails
# are resolved too.
_EDGE_QUANTILES = ndtr(np.linspace(-2.8, 2.8, 17))
# The edges are found from a subset of about this many samples.
_SAMPLES_FOR_EDGES = 4096
# Each outermost bin holds at least this many of that subset.
_MIN_SAMPLES_IN_TAIL = 15
# To extrapolate to infinite data, a recording is cut into this many blocks.
_BLOCKS = 20


def bin_numbers(output: NDArray) -> NDArray[np.intp]:
    """Return the index of the bin that each sample of an output falls into, (samples,)."""
    stride = max(1, len(output) // _SAMPLES_FOR_EDGES)
    subset = np.sort(output[::stride])
    count = len(subset)
    ranks = (_EDGE_QUANTILES * count).clip(_MIN_SAMPLES_IN_TAIL, count - _MIN_SAMPLES_IN_TAIL)
    edges = np.unique(subset[ranks.astype(int).clip(0, count - 1)])
    return np.searchsorted(edges, output)


def binned_rates(output: NDArray, rate: NDArray, weight: NDArray) -> tuple[NDArray, ...]:
    """Bin the samples by a filter's output, which gives the empirical nonlinearity.

    Returns:
        The mean output, the mean rate and the number of frames in each bin, all (bins,). Empty
        bins are left out.
    """
    bins = bin_numbers(output)
    frames = np.bincount(bins, weight)
    occupied = frames > 0
    frames = frames[occupied]
    mean_outputs = np.bincount(bins, weight * output)[occupied] / frames
    mean_rates = np.bincount(bins, weight * rate)[occupied] / frames
    return mean_outputs, mean_rates, frames


def information_bits(output: NDArray, rate: NDArray, weight: NDArray) -> float:
    """Return the bits per spike that an output accounts for, with no correction for bias."""
    _, rates, frames = binned_rates(output, rate, weight)
    bits, _ = _information_and_variance(rates * frames, frames)
    return float(bits)


def filter_information(output: NDArray, rate: NDArray, weight: NDArray) -> Floats:
    """Return the information and the variance that an output accounts for (equations 1 and 3).

    Returns:
        (2,): both values, extrapolated to infinite data to remove their upward bias.
    """
    bins = bin_numbers(output)
    bin_count = bins.max() + 1
    blocks = np.arange(len(bins)) * _BLOCKS // len(bins)

    def sum_by_block_and_bin(values: NDArray) -> NDArray:
        sums = np.bincount(blocks * bin_count + bins, values, _BLOCKS * bin_count)
        return sums.reshape(_BLOCKS, bin_count)

    return _extrapolate(sum_by_block_and_bin(rate * weight), sum_by_block_and_bin(weight))


def response_information(trials: NDArray) -> Floats:
    """Return the information and the variance in a response itself (equations 2 and 4).

    No model can account for more than these.

    Args:
        trials: (repeats, samples), the counts in each repeat of one stimulus.

    Returns:
        (2,): both values, extrapolated to infinite repeats to remove their upward bias.
    """
    return _extrapolate(trials, np.ones_like(trials))


def _information_and_variance(spikes: NDArray, frames: NDArray) -> Floats:
    """Apply the module's two equations to (bins,) totals; both are zero without spikes."""
    if spikes.sum() <= 0:
        return np.zeros(2)
    frame_shares = frames / frames.sum()
    relative_rates = spikes / spikes.sum() / np.maximum(frame_shares, 1e-300)
    information = frame_shares @ xlogy(relative_rates, relative_rates) / np.log(2)
    variance = frame_shares @ relative_rates**2 - 1
    return np.array([information, variance])


def _extrapolate(spikes: NDArray, frames: NDArray) -> Floats:
    """Extrapolate `_information_and_variance` to infinite data, from (parts, bins) totals.

    Both values are measured on 80 to 100% of the parts, averaging over which consecutive parts are
    left out. The result is the intercept of a line through them, against 1 / the parts used.
    """
    parts = len(spikes)
    left_out_counts = np.unique(np.ceil(np.linspace(0, 0.2, 5) * parts - 1e-9).astype(int))
    starts = np.unique(np.linspace(0, parts, _BLOCKS, endpoint=False).astype(int))
    total_spikes = spikes.sum(axis=0)
    total_frames = frames.sum(axis=0)

    def measure_without(start: int, count: int) -> Floats:
        left_out = (start + np.arange(count)) % parts
        kept_spikes = (total_spikes - spikes[left_out].sum(0)).clip(0)
        return _information_and_variance(kept_spikes, total_frames - frames[left_out].sum(0))

    means = [
        np.mean([measure_without(start, count) for start in starts], axis=0)
        for count in left_out_counts
    ]
    _, intercepts = np.polyfit(1 / (parts - left_out_counts), np.array(means), 1)
    return intercepts
