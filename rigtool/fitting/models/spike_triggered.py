"""The spike-triggered average: plain, decorrelated, and regularised (Sharpee et al. 2008).

The three are called the STA, the dSTA and the RdSTA. Each predicts by looking up X @ w in a table
of mean rates.
"""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.decorrelation import Decorrelation
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import fit_table
from rigtool.mapping.measures.information import information_bits

FOLDS = 8
"""The number of jackknives. Each leaves out one run of consecutive samples."""

_CUTOFFS = 40  # Up to this many are tried, evenly spaced in the logarithm of the rank.


def with_nonlinearity(
    weights: Floats, jackknives: Floats, samples: Samples, chosen: dict[str, float]
) -> FittedModel:
    """Return the model of one (lags, points) filter with its empirical nonlinearity."""
    filters = weights[np.newaxis]
    link = fit_table(samples.inputs.project(filters)[0], samples)
    return FittedModel(filters, link, chosen, jackknives=jackknives)


def fit_sta(samples: Samples, _: object = None) -> FittedModel:
    """Fit the mean stimulus before a spike, less the mean stimulus.

        w = X.T @ (n * y) / sum(n * y) - X.T @ n / sum(n)

    There is nothing to choose, so the second argument of `fit` or `refit` is ignored.
    """
    folds = [samples.take(rows) for rows in samples.folds(FOLDS)]
    # Along the second axis of both: first over spikes, then over presentations.
    sums = np.stack([fold.inputs.correlate(np.stack([fold.spikes, fold.weight])) for fold in folds])
    totals = np.array([[fold.spikes.sum(), fold.weight.sum()] for fold in folds])

    def average(sums: Floats, totals: Floats) -> Floats:
        return sums[0] / max(totals[0], 1e-30) - sums[1] / totals[1]

    jackknives = list(map(average, sums.sum(axis=0) - sums, totals.sum(axis=0) - totals))
    weights = average(sums.sum(axis=0), totals.sum(axis=0))
    return with_nonlinearity(weights, np.stack(jackknives), samples, {})


def fit_decorrelated_sta(samples: Samples, cutoff: float) -> FittedModel:
    """Fit the STA times a pseudo-inverse of the stimulus covariance (see `Decorrelation`).

    The pseudo-inverse keeps the eigenvectors whose variance is at least `cutoff`.
    """
    variances, _ = samples.inputs.principal_axes
    rank = max(1, int((variances >= cutoff).sum()))
    solver = Decorrelation(samples, np.array([rank]))
    jackknives = np.concatenate(
        [solver.without_fold(samples.take(rows)) for rows in samples.folds(FOLDS)]
    )
    chosen = {"cutoff": cutoff, "dimensions": rank} if cutoff else {}
    return with_nonlinearity(solver.filters[0], jackknives, samples, chosen)


def best_cutoff(training: Samples, regularisation: Samples) -> float:
    """Return the cutoff whose filter is most informative about the regularisation set's spikes."""
    variances, _ = training.inputs.principal_axes
    ranks = np.unique(np.geomspace(1, len(variances), _CUTOFFS).round().astype(int))
    outputs = regularisation.inputs.project(Decorrelation(training, ranks).filters)
    bits = [information_bits(x, regularisation.rate, regularisation.weight) for x in outputs]
    rank = ranks[np.argmax(bits)]
    if rank < len(variances):
        return float(variances[rank - 1])
    # Full rank should stay full in the refit, whose eigenvalues differ a little.
    return float(variances[-1] / 2)


_METHOD_ENDING = f", with an empirical nonlinearity and errors from {FOLDS} jackknives"
STA = OfflineModel(
    f"the spike-triggered average{_METHOD_ENDING}", fit_sta, fit_sta, whole_grid=True
)
DSTA = OfflineModel(
    f"the spike-triggered average times the inverse of the stimulus covariance{_METHOD_ENDING}",
    lambda training, _: fit_decorrelated_sta(training, 0.0),
    lambda all_samples, _: fit_decorrelated_sta(all_samples, 0.0),
)
RDSTA = OfflineModel(
    "the spike-triggered average times a pseudo-inverse of the stimulus covariance, whose cutoff "
    f"maximised information on the regularisation set (Sharpee et al. 2008){_METHOD_ENDING}",
    lambda training, held_out: fit_decorrelated_sta(training, best_cutoff(training, held_out)),
    lambda all_samples, fitted: fit_decorrelated_sta(all_samples, fitted.chosen["cutoff"]),
)
