"""Normalised reverse correlation (David & Gallant 2005).

    rate = max(0, base + gain * max(0, X @ w - threshold))

The filter is found by least squares through a pseudo-inverse (see `Decorrelation`), once for each
jackknife, and their mean is then shrunk. A *tolerance* is the share of the stimulus' variance that
the pseudo-inverse leaves out.
"""

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.decorrelation import Decorrelation
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import fit_threshold
from rigtool.mapping.measures.prediction_scores import jackknife_error

_FOLDS = 20
_TOLERANCES = np.geomspace(0.1, 1e-5, 30)
_SHRINKAGES = np.linspace(0.8, 2.0, 7)  # The paper's values of gamma.


def shrink(jackknives: Floats, shrinkage: float) -> Floats:
    """Return the jackknives' mean, with each weight scaled down by its own uncertainty.

    This is the paper's equation 7, where se is the jackknife standard error:

        w = mean * sqrt(max(0, 1 - shrinkage * se^2 / mean^2))

    `jackknives` is (folds, lags, points), and the result is (lags, points).
    """
    mean = jackknives.mean(axis=0)
    noise = shrinkage * jackknife_error(jackknives) ** 2
    return np.sign(mean) * np.sqrt((mean**2 - noise).clip(0))


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    """Choose the tolerance by jackknife, and the shrinkage by the regularisation set's error."""

    def held_out_error(fitted: FittedModel) -> float:
        return float(regularisation.squared_error(fitted.predict(regularisation.inputs)))

    tolerance, jackknives = _jackknife(training, _TOLERANCES)
    fits = [_to_model(training, jackknives, tolerance, shrinkage) for shrinkage in _SHRINKAGES]
    return min(fits, key=held_out_error)


def refit(all_samples: Samples, fitted: FittedModel) -> FittedModel:
    """Fit all the samples with the tolerance and the shrinkage that `fitted` chose."""
    tolerance, jackknives = _jackknife(all_samples, np.array([fitted.chosen["tolerance"]]))
    return _to_model(all_samples, jackknives, tolerance, fitted.chosen["shrinkage"])


def _jackknife(samples: Samples, tolerances: Floats) -> tuple[float, Floats]:
    """Find the tolerance whose filters best predict the folds that they leave out.

    Returns:
        That tolerance, and its (folds, lags, points) filters with each fold left out.
    """
    variances, _ = samples.inputs.principal_axes
    kept = np.searchsorted(np.cumsum(variances) / variances.sum(), 1 - tolerances) + 1
    ranks, tolerance_index = np.unique(kept.clip(1, len(variances)), return_index=True)
    solver = Decorrelation(samples, ranks)
    errors = np.zeros(len(ranks))
    filters_by_fold = []
    for fold in map(samples.take, samples.folds(_FOLDS)):
        filters = solver.without_fold(fold)
        errors += fold.squared_error(solver.predict(filters, fold)) * fold.weight.sum()
        filters_by_fold.append(filters)
    best = errors.argmin()
    jackknives = np.stack([filters[best] for filters in filters_by_fold])
    return float(tolerances[tolerance_index[best]]), jackknives


def _to_model(
    samples: Samples, jackknives: Floats, tolerance: float, shrinkage: float
) -> FittedModel:
    """Shrink the jackknives to one filter, and fit its threshold."""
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
