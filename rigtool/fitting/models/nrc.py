"""Normalised reverse correlation (David & Gallant 2005)."""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.decorrelation import Decorrelation
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import fit_threshold
from rigtool.mapping.measures.prediction_scores import jackknife_error

_FOLDS = 20
_TOLERANCES = np.geomspace(0.1, 1e-5, 30)
_SHRINKAGES = np.linspace(0.8, 2.0, 7)


def shrink(jackknives: Floats, shrinkage: float) -> Floats:
    """Equation 7: the mean, with each weight scaled down by its own uncertainty."""
    mean = jackknives.mean(axis=0)
    noise = shrinkage * jackknife_error(jackknives) ** 2
    return np.sign(mean) * np.sqrt((mean**2 - noise).clip(0))


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    tolerance, jackknives = _jackknife(training, _TOLERANCES)
    fits = [_finish(training, jackknives, tolerance, shrinkage) for shrinkage in _SHRINKAGES]
    return min(fits, key=lambda f: regularisation.squared_error(f.predict(regularisation.inputs)))


def refit(everything: Samples, fitted: FittedModel) -> FittedModel:
    tolerance, jackknives = _jackknife(everything, np.array([fitted.chosen["tolerance"]]))
    return _finish(everything, jackknives, tolerance, fitted.chosen["shrinkage"])


def _jackknife(samples: Samples, tolerances: Floats) -> tuple[float, Floats]:
    """The tolerance that best predicts the folds left out, and its filter without each.

    A tolerance is the share of the stimulus' variance that the pseudo-inverse leaves out.
    """
    variances = samples.inputs.spectrum[0]
    kept = np.searchsorted(np.cumsum(variances) / variances.sum(), 1 - tolerances) + 1
    ranks, first = np.unique(kept.clip(1, len(variances)), return_index=True)
    solved, errors, filters = Decorrelation(samples, ranks), np.zeros(len(ranks)), []
    for fold in map(samples.take, samples.folds(_FOLDS)):
        filters.append(solved.without(fold))
        errors += fold.squared_error(solved.output(filters[-1], fold)) * fold.weight.sum()
    best = errors.argmin()
    return float(tolerances[first[best]]), np.stack([own[best] for own in filters])


def _finish(
    samples: Samples, jackknives: Floats, tolerance: float, shrinkage: float
) -> FittedModel:
    filters = shrink(jackknives, shrinkage)[np.newaxis]
    link = fit_threshold(samples.inputs.project(filters)[0], samples)
    chosen = {"tolerance": tolerance, "shrinkage": float(shrinkage)}
    return FittedModel(filters, link, chosen, jackknives=jackknives)


NRC = OfflineModel(
    "normalised reverse correlation (David & Gallant 2005), with the pseudo-inverse's tolerance "
    f"chosen from {len(_TOLERANCES)} by {_FOLDS} jackknives, a shrinkage filter chosen on the "
    "regularisation set, and a fitted threshold",
    fit,
    refit,
)
