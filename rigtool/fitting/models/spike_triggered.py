"""The spike-triggered average: plain, decorrelated, and regularised (Sharpee et al. 2008)."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.decorrelation import Decorrelation
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import fit_table
from rigtool.mapping.measures.information import information_bits

FOLDS = 8
_CUTOFFS = 40


def with_nonlinearity(
    weights: Floats, jackknives: Floats, samples: Samples, chosen: dict[str, float]
) -> FittedModel:
    filters = weights[np.newaxis]
    link = fit_table(samples.inputs.project(filters)[0], samples)
    return FittedModel(filters, link, chosen, jackknives=jackknives)


def sta(samples: Samples, _: object = None) -> FittedModel:
    parts = [samples.take(fold) for fold in samples.folds(FOLDS)]
    sums = np.stack([part.inputs.correlate(np.stack([part.spikes, part.weight])) for part in parts])
    totals = np.array([[part.spikes.sum(), part.weight.sum()] for part in parts])

    def average(sums: Floats, totals: Floats) -> Floats:
        return sums[0] / max(totals[0], 1e-30) - sums[1] / totals[1]

    left_out = map(average, sums.sum(axis=0) - sums, totals.sum(axis=0) - totals)
    whole = average(sums.sum(axis=0), totals.sum(axis=0))
    return with_nonlinearity(whole, np.stack(list(left_out)), samples, {})


def decorrelated(samples: Samples, cutoff: float) -> FittedModel:
    """Keeps the eigenvectors whose variance is at least `cutoff`."""
    rank = max(1, int((samples.inputs.spectrum[0] >= cutoff).sum()))
    solved = Decorrelation(samples, np.array([rank]))
    jackknives = np.concatenate([solved.without(samples.take(f)) for f in samples.folds(FOLDS)])
    chosen = {"cutoff": cutoff, "dimensions": rank} if cutoff else {}
    return with_nonlinearity(solved.filters[0], jackknives, samples, chosen)


def best_cutoff(training: Samples, regularisation: Samples) -> float:
    """The one whose filter carries the most information about the regularisation set's spikes."""
    variances = training.inputs.spectrum[0]
    ranks = np.unique(np.geomspace(1, len(variances), _CUTOFFS).round().astype(int))
    outputs = regularisation.inputs.project(Decorrelation(training, ranks).filters)
    bits = [information_bits(x, regularisation.rate, regularisation.weight) for x in outputs]
    rank = ranks[np.argmax(bits)]
    return float(variances[rank - 1] if rank < len(variances) else variances[-1] / 2)


_ERRORS = f", with an empirical nonlinearity and errors from {FOLDS} jackknives"
STA = OfflineModel(f"the spike-triggered average{_ERRORS}", sta, sta, whole_grid=True)
DSTA = OfflineModel(
    f"the spike-triggered average times the inverse of the stimulus covariance{_ERRORS}",
    lambda training, _: decorrelated(training, 0.0),
    lambda everything, _: decorrelated(everything, 0.0),
)
RDSTA = OfflineModel(
    "the spike-triggered average times a pseudo-inverse of the stimulus covariance, whose cutoff "
    f"maximised information on the regularisation set (Sharpee et al. 2008){_ERRORS}",
    lambda training, other: decorrelated(training, best_cutoff(training, other)),
    lambda everything, fitted: decorrelated(everything, fitted.chosen["cutoff"]),
)
