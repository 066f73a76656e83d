"""The maximally informative dimension (Sharpee et al. 2008).

It is the filter whose output x = X @ w carries the most information per spike (their equation 1):

    I(w) = sum over bins of x of   P(x | spike) * log2(P(x | spike) / P(x))

The paper does not give its optimiser. This one is gradient ascent with momentum.
"""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.spike_triggered import (
    FOLDS,
    best_cutoff,
    fit_decorrelated_sta,
    fit_sta,
    with_nonlinearity,
)
from rigtool.fitting.models.stc import covariance_filters
from rigtool.fitting.samples import Samples
from rigtool.mapping.measures.information import binned_rates, information_bits

_STARTS = ("the RdSTA", "the STA", "the strongest STC filter")
_FROM_RDSTA, _FROM_STA, _FROM_STC = range(len(_STARTS))
_MAX_STEPS = 80
_PATIENCE = 12  # The ascent ends when no jackknife has had a new best for this many steps.
_FIRST_STEP = 0.15  # As a share of the whitened filter's length.
_MOMENTUM = 0.6


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    """Ascend from each start, and keep the filter most informative on the regularisation set."""
    cutoff = best_cutoff(training, regularisation)
    fits = [_fit_from(training, start, cutoff) for start in range(len(_STARTS))]
    outputs = regularisation.inputs.project(np.concatenate([fitted.filters for fitted in fits]))
    bits = [information_bits(x, regularisation.rate, regularisation.weight) for x in outputs]
    return fits[int(np.argmax(bits))]


def refit(all_samples: Samples, fitted: FittedModel) -> FittedModel:
    """Ascend on all the samples, from the kind of start that `fitted` chose."""
    return _fit_from(all_samples, int(fitted.chosen["start"]), fitted.chosen["cutoff"])


def _fit_from(samples: Samples, start: int, cutoff: float) -> FittedModel:
    """Return the mean of the jackknives that ascend from one of `_STARTS`."""
    if start == _FROM_RDSTA:
        filters = np.asarray(fit_decorrelated_sta(samples, cutoff).jackknives)
    elif start == _FROM_STA:
        filters = np.asarray(fit_sta(samples).jackknives)
    else:
        filters = covariance_filters(samples)[:1].repeat(FOLDS, axis=0)
    jackknives = _ascend(samples, filters, cutoff)
    # Information does not depend on a filter's sign, so they are aligned before being averaged.
    signs = np.where(np.tensordot(jackknives, jackknives[0], 2) < 0, -1, 1)
    jackknives *= signs[:, np.newaxis, np.newaxis]
    chosen = {"start": start, "cutoff": cutoff}
    return with_nonlinearity(jackknives.mean(axis=0), jackknives, samples, chosen)


def _ascend(samples: Samples, filters: Floats, cutoff: float) -> Floats:
    """Raise each filter's information on the samples outside its own fold.

    The gradient is whitened down to the variance `cutoff`, so that a natural stimulus' weak
    directions are reached as soon as they are worth reaching. A filter's step is halved whenever
    its information falls.

    Args:
        filters: (folds, lags, points), to start from.

    Returns:
        (folds, lags, points): each filter as it was when most informative on the fold left out.
    """
    inputs = samples.inputs
    folds = samples.folds(FOLDS)
    variances, axes = inputs.principal_axes
    # In whitened coordinates, a filter's length is the standard deviation of its output.
    white = filters.reshape(FOLDS, -1) @ axes * np.sqrt(variances)
    velocity = np.zeros_like(white)
    step = np.full(FOLDS, _FIRST_STEP)
    previous_information = np.full(FOLDS, -np.inf)
    best = filters.copy()
    best_held_out = np.full(FOLDS, -np.inf)
    steps_since_best = np.zeros(FOLDS)
    for _ in range(_MAX_STEPS):
        white /= np.linalg.norm(white, axis=1, keepdims=True) + 1e-300
        filters = ((white / np.sqrt(variances)).astype(np.float32) @ axes.T).reshape(best.shape)
        outputs = inputs.project(filters)
        by_output = np.empty_like(outputs)
        for index, fold in enumerate(folds):
            information, held_out, by_output[index] = _information(outputs[index], samples, fold)
            steps_since_best[index] += 1
            if held_out > best_held_out[index]:
                best[index] = filters[index]
                best_held_out[index] = held_out
                steps_since_best[index] = 0
            if information < previous_information[index]:
                step[index] /= 2
                velocity[index] = 0
            previous_information[index] = information
        if steps_since_best.min() >= _PATIENCE:
            break
        gradient = inputs.correlate(by_output).reshape(FOLDS, -1).astype(np.float32) @ axes
        uphill = gradient * np.sqrt(variances) / (variances + cutoff)
        uphill *= (step / (np.linalg.norm(uphill, axis=1) + 1e-300))[:, np.newaxis]
        velocity = _MOMENTUM * velocity + uphill
        white += velocity
    return best


def _information(output: NDArray, samples: Samples, fold: slice) -> tuple[float, float, Floats]:
    """Measure the information in one filter's (samples,) output, outside a fold and inside it.

    With f(x) the mean rate at output x, the gradient by a sample's output is
    n * (y - f(x)) * d log f(x) / dx.

    Returns:
        The information outside the fold, summed over spikes and in nats; the bits per spike inside
        it; and the (samples,) gradient of the first, which is zero inside the fold.
    """
    weight = samples.weight.copy()
    weight[fold] = 0
    levels, rates, frames = binned_rates(output, samples.rate, weight)
    mean_rate = frames @ rates / frames.sum() + 1e-30
    held_out = information_bits(output[fold], samples.rate[fold], samples.weight[fold])
    if len(levels) < 2:
        return 0.0, held_out, np.zeros(len(output))
    log_ratios = np.log(rates / mean_rate + 0.02)  # Finite even in a bin with no spikes.
    errors = weight * (samples.rate - np.interp(output, levels, rates))
    gradient = errors * np.interp(output, levels, np.gradient(log_ratios, levels))
    return float(frames * rates @ log_ratios), held_out, gradient


MID = OfflineModel(
    "the maximally informative dimension (Sharpee et al. 2008), as the mean of "
    f"{FOLDS} jackknives that each stopped at the most information in the data left out, "
    f"restarted from {', '.join(_STARTS)}, with an empirical nonlinearity",
    fit,
    refit,
)
