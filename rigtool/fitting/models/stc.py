"""Spike-triggered covariance, with a nested test of its filters against shifted spike trains.

The first filter is the spike-triggered average. The others are eigenvectors of

    change = covariance of the stimulus before a spike - covariance of the stimulus

in a smooth, whitened basis. With x_i = X @ w_i, they are combined as

    rate = gain * softplus(offset + sum(a_i * x_i) + sum(b_i * x_i^2)) ** exponent

where the average has no squared term.
"""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.kronecker import KroneckerPrior
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import fit_softplus

_SHIFTS = 39  # Chance passes them all, in one direction or the other, one time in twenty.
_MAX_FILTERS = 10  # Besides the average.
# The basis holds this share of a filter's dimensions, the smoothest, within these limits.
_SMOOTH_SHARE = 0.6
_MIN_DIMENSIONS, _MAX_DIMENSIONS = 32, 300
_SOFTENING = 0.01  # This share of the mean variance is added to each one before whitening.


def covariance_filters(samples: Samples) -> Floats:
    """Return every eigenvector as (filters, lags, points), the largest change in variance first."""
    basis, _, changes = _spike_triggered_moments(samples, shifts=0)
    values, vectors = np.linalg.eigh(changes[0])
    return (basis @ vectors[:, np.argsort(-np.abs(values))]).T.reshape(-1, *samples.inputs.shape)


def fit(samples: Samples, _: object = None) -> FittedModel:
    """Find the significant filters, and combine them by Poisson likelihood.

    The largest or smallest eigenvalue is significant if it lies beyond that of every shifted spike
    train. Its eigenvector is then projected out, and the test is repeated on what remains. Nothing
    is chosen on other data, so the second argument of `fit` or `refit` is ignored.
    """
    basis, average, changes = _spike_triggered_moments(samples, _SHIFTS)
    directions = [average]
    signs = [0.0]
    subspace = np.eye(len(average))
    while len(directions) <= min(_MAX_FILTERS, len(average) - 1):
        projected = subspace.T @ changes @ subspace
        values, vectors = np.linalg.eigh(projected[0])
        chance = np.linalg.eigvalsh(projected[1:])
        margin_above = values[-1] - chance[:, -1].max()
        margin_below = chance[:, 0].min() - values[0]
        if max(margin_above, margin_below) <= 0:
            break
        index = 0 if margin_below > margin_above else -1
        directions.append(subspace @ vectors[:, index])
        signs.append(np.sign(values[index]))
        subspace = subspace @ np.delete(vectors, index, axis=1)
    filters = (np.array(directions) @ basis.T).reshape(-1, *samples.inputs.shape)
    outputs = samples.inputs.project(filters)
    weights, link = fit_softplus(np.concatenate([outputs, outputs[1:] ** 2]), samples)
    link |= {"linear": weights[: len(filters)], "squared": np.append(0, weights[len(filters) :])}
    chosen: dict[str, float] = {"excitatory": signs.count(1), "suppressive": signs.count(-1)}
    return FittedModel(filters, link, chosen)


def _spike_triggered_moments(samples: Samples, shifts: int) -> tuple[Floats, Floats, Floats]:
    """Measure the mean and the covariance of the stimulus before a spike.

    Args:
        shifts: how many circularly shifted copies of the spike train to measure as well.

    Returns:
        basis: (lags * points, dimensions), smooth patterns in which the stimulus is nearly white.
        average: (dimensions,), the spike-triggered average in that basis.
        changes: (1 + shifts, dimensions, dimensions), the spike-triggered covariance less the
            stimulus', for the true spike train and then for each shifted one.
    """
    inputs, weight = samples.inputs, samples.weight
    dimensions = min(_MAX_DIMENSIONS, max(_MIN_DIMENSIONS, int(_SMOOTH_SHARE * inputs.mean.size)))
    basis = np.linalg.qr(KroneckerPrior.smooth(inputs).strongest_modes(dimensions))[0]
    mean = inputs.mean.ravel() @ basis
    covariance = inputs.gram(weight, basis) / weight.sum() - np.outer(mean, mean)
    variances, axes = np.linalg.eigh(covariance)
    whitening = axes / np.sqrt(variances.clip(0) + _SOFTENING * variances.mean() + 1e-30)
    basis = basis @ whitening
    mean = mean @ whitening

    offsets = np.append(0, np.linspace(0.05, 0.95, shifts) * len(samples)).astype(int)
    single_basis = basis.astype(np.float32)
    moments = np.zeros((len(offsets), len(mean) + 1, len(mean) + 1))
    for rows, x in inputs.blocks():
        # With a column of ones, one product also sums the stimulus and counts the spikes.
        centred = x @ single_basis - mean.astype(np.float32)
        augmented = np.column_stack([centred, np.ones(len(x), np.float32)])
        for moment, offset in zip(moments, offsets, strict=True):
            spikes = samples.rate[np.arange(rows.start, rows.stop) - offset] * weight[rows]
            fired = spikes > 0
            weighted = augmented[fired] * np.sqrt(spikes[fired, np.newaxis], dtype=np.float32)
            moment += weighted.T @ weighted
    moments /= moments[:, -1:, -1:]
    averages = moments[:, -1, :-1]
    triggered = moments[:, :-1, :-1] - averages[:, :, np.newaxis] * averages[:, np.newaxis]
    return basis, averages[0], triggered - whitening.T @ covariance @ whitening


STC = OfflineModel(
    "the spike-triggered average and covariance in a smooth, whitened basis, keeping filters whose "
    f"eigenvalues lay beyond those of all {_SHIFTS} time-shifted spike trains in a nested test "
    "(p < 0.05), combined by Poisson likelihood",
    fit,
    fit,
)
