"""The maximally informative dimension (Sharpee et al. 2008)."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.spike_triggered import (
    FOLDS,
    best_cutoff,
    decorrelated,
    sta,
    with_nonlinearity,
)
from rigtool.fitting.models.stc import covariance_filters
from rigtool.fitting.samples import Samples
from rigtool.mapping.measures.information import binned_rates, information_bits

_STARTS = ("the RdSTA", "the STA", "the strongest STC filter")
_MOST_STEPS, _PATIENCE = 80, 12
_FIRST_STEP, _MOMENTUM = 0.15, 0.6


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    cutoff = best_cutoff(training, regularisation)
    fits = [_from_start(training, start, cutoff) for start in range(len(_STARTS))]
    outputs = regularisation.inputs.project(np.concatenate([each.filters for each in fits]))
    bits = [information_bits(x, regularisation.rate, regularisation.weight) for x in outputs]
    return fits[int(np.argmax(bits))]


def refit(everything: Samples, fitted: FittedModel) -> FittedModel:
    return _from_start(everything, int(fitted.chosen["start"]), fitted.chosen["cutoff"])


def _from_start(samples: Samples, start: int, cutoff: float) -> FittedModel:
    if start == 2:
        filters = covariance_filters(samples)[:1].repeat(FOLDS, axis=0)
    else:
        filters = np.asarray((sta(samples) if start else decorrelated(samples, cutoff)).jackknives)
    jackknives = _climb(samples, filters, cutoff)
    jackknives *= np.where(np.tensordot(jackknives, jackknives[0], 2) < 0, -1, 1)[:, None, None]
    chosen = {"start": start, "cutoff": cutoff}
    return with_nonlinearity(jackknives.mean(axis=0), jackknives, samples, chosen)


def _climb(samples: Samples, filters: Floats, cutoff: float) -> Floats:
    """Each filter climbs without one fold, and is kept as it was when that fold liked it best.

    The gradient is whitened down to the variance `cutoff`, so that a natural stimulus' weak
    directions are reached as soon as they are worth reaching.
    """
    inputs, folds = samples.inputs, samples.folds(FOLDS)
    variances, axes = inputs.spectrum
    position = filters.reshape(FOLDS, -1) @ axes * np.sqrt(variances)  # Its length is the SD.
    best, most = filters.copy(), np.full(FOLDS, -np.inf)
    speed, last, waited = np.zeros_like(position), np.full(FOLDS, -np.inf), np.zeros(FOLDS)
    step = np.full(FOLDS, _FIRST_STEP)
    for _ in range(_MOST_STEPS):
        position /= np.linalg.norm(position, axis=1, keepdims=True) + 1e-300
        filters = ((position / np.sqrt(variances)).astype(np.float32) @ axes.T).reshape(best.shape)
        outputs = inputs.project(filters)
        for index, fold in enumerate(folds):
            bits, held_out, outputs[index] = _slopes(outputs[index], samples, fold)
            waited[index] += 1
            if held_out > most[index]:
                best[index], most[index], waited[index] = filters[index], held_out, 0
            if bits < last[index]:
                step[index], speed[index] = step[index] / 2, 0
            last[index] = bits
        if waited.min() >= _PATIENCE:
            break
        gradient = inputs.correlate(outputs).reshape(FOLDS, -1).astype(np.float32) @ axes
        uphill = gradient * np.sqrt(variances) / (variances + cutoff)
        uphill *= (step / (np.linalg.norm(uphill, axis=1) + 1e-300))[:, np.newaxis]
        speed = _MOMENTUM * speed + uphill
        position += speed
    return best


def _slopes(output: NDArray, samples: Samples, fold: slice) -> tuple[float, float, Floats]:
    """The information outside a fold and in it, and the first one's slope by each output."""
    weight = samples.weight.copy()
    weight[fold] = 0
    at, rates, frames = binned_rates(output, samples.rate, weight)
    mean = frames @ rates / frames.sum() + 1e-30
    held_out = information_bits(output[fold], samples.rate[fold], samples.weight[fold])
    if len(at) < 2:
        return 0.0, held_out, np.zeros(len(output))
    logs = np.log(rates / mean + 0.02)
    surprise = weight * (samples.rate - np.interp(output, at, rates))
    slopes = surprise * np.interp(output, at, np.gradient(logs, at))
    return float(frames * rates @ logs), held_out, slopes


MID = OfflineModel(
    "the maximally informative dimension (Sharpee et al. 2008), as the mean of "
    f"{FOLDS} jackknives that each stopped at the most information in the data left out, "
    f"restarted from {', '.join(_STARTS)}, with an empirical nonlinearity",
    fit,
    refit,
)
