"""Spike-triggered covariance, with a nested test of its filters against shifted spike trains."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.kronecker import KroneckerPrior
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import fit_softplus

_SHIFTS = 39  # Chance passes them all, in one direction or the other, one time in twenty.
_MOST_FILTERS = 10
_MOST_DIMENSIONS, _SMOOTH_SHARE = 300, 0.6
_SOFTENING = 0.01


def covariance_filters(samples: Samples) -> Floats:
    """(filters, lags, points): every eigenvector, by the size of its change in variance."""
    basis, _, changes = _differences(samples, 0)
    values, vectors = np.linalg.eigh(changes[0])
    return (basis @ vectors[:, np.argsort(-np.abs(values))]).T.reshape(-1, *samples.inputs.shape)


def fit(samples: Samples, _: object = None) -> FittedModel:
    basis, average, changes = _differences(samples, _SHIFTS)
    found, signs, rest = [average], [0.0], np.eye(len(average))
    while len(found) <= min(_MOST_FILTERS, len(average) - 1):
        inside = rest.T @ changes @ rest
        values, vectors = np.linalg.eigh(inside[0])
        chance = np.linalg.eigvalsh(inside[1:])
        beyond = {-1: values[-1] - chance[:, -1].max(), 0: chance[:, 0].min() - values[0]}
        if beyond[end := max(beyond, key=beyond.__getitem__)] <= 0:
            break
        found.append(rest @ vectors[:, end])
        signs.append(np.sign(values[end]))
        rest = rest @ np.delete(vectors, end, axis=1)
    filters = (np.array(found) @ basis.T).reshape(-1, *samples.inputs.shape)
    outputs = samples.inputs.project(filters)
    weights, link = fit_softplus(np.concatenate([outputs, outputs[1:] ** 2]), samples)
    link |= {"linear": weights[: len(found)], "squared": np.append(0, weights[len(found) :])}
    return FittedModel(
        filters, link, {"excitatory": signs.count(1), "suppressive": signs.count(-1)}
    )


def _differences(samples: Samples, shifts: int) -> tuple[Floats, Floats, Floats]:
    """A smooth basis in which the stimulus is white, (lags * points, dimensions); the STA in it;
    and how spikes change the covariance there, for the true train and then for shifted ones."""
    inputs, weight = samples.inputs, samples.weight
    size = inputs.mean.size
    basis = KroneckerPrior.smooth(inputs).strongest(
        min(_MOST_DIMENSIONS, max(32, int(_SMOOTH_SHARE * size)))
    )
    basis = np.linalg.qr(basis)[0]
    mean = inputs.mean.ravel() @ basis
    covariance = inputs.gram(weight, basis) / weight.sum() - np.outer(mean, mean)
    variances, axes = np.linalg.eigh(covariance)
    whitening = axes / np.sqrt(variances.clip(0) + _SOFTENING * variances.mean() + 1e-30)
    basis, mean = basis @ whitening, mean @ whitening

    steps = np.append(0, np.linspace(0.05, 0.95, shifts) * len(samples)).astype(int)
    sums, totals = np.zeros((len(steps), len(mean) + 1, len(mean) + 1)), basis.astype(np.float32)
    for part, x in inputs.blocks():
        x = np.column_stack([x @ totals - mean.astype(np.float32), np.ones(len(x), np.float32)])
        for total, step in zip(sums, steps, strict=True):
            spikes = samples.rate[np.arange(part.start, part.stop) - step] * weight[part]
            fired = x[spikes > 0] * np.sqrt(spikes[spikes > 0, np.newaxis], dtype=np.float32)
            total += fired.T @ fired
    sums /= sums[:, -1:, -1:]
    averages = sums[:, -1, :-1]
    triggered = sums[:, :-1, :-1] - averages[:, :, np.newaxis] * averages[:, np.newaxis]
    return basis, averages[0], triggered - whitening.T @ covariance @ whitening


STC = OfflineModel(
    "the spike-triggered average and covariance in a smooth, whitened basis, keeping filters whose "
    f"eigenvalues lay beyond those of all {_SHIFTS} time-shifted spike trains in a nested test "
    "(p < 0.05), combined by Poisson likelihood",
    fit,
    fit,
)
