"""The interface that every offline model offers, and the result of fitting one."""

from collections.abc import Callable
from dataclasses import dataclass, field

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import Link, apply_link


@dataclass(frozen=True)
class FittedModel:
    """Linear filters, and a link from their outputs to spikes per frame.

        rate = link(X @ w_1, ..., X @ w_k)

    Saved fits store the fields by name.

    Attributes:
        filters: (filters, lags, points).
        link: the output nonlinearity and its parameters.
        chosen: what the fit decided, such as a tolerance. `OfflineModel.refit` reuses it.
        components: (components, lags, points), shown in place of `filters` if those say little
            about the cell, as a network's hidden units do.
        jackknives: (folds, lags, points), the first filter with each fold left out.
    """

    filters: Floats
    link: Link
    chosen: dict[str, float] = field(default_factory=dict)
    components: Floats | None = None
    jackknives: Floats | None = None

    def predict(self, design: Design) -> Floats:
        """Return the spikes per frame for each sample, as (samples,)."""
        return apply_link(self.link, design.project(self.filters))


@dataclass(frozen=True)
class OfflineModel:
    """One kind of model, as the functions that fit it.

    Attributes:
        method: what the model is, worded for a report's methods paragraph.
        fit: takes the training set, which sets the weights, and the regularisation set, which only
            chooses between fits.
        refit: takes all the samples and the result of `fit`, and fits again with the same choices.
        whole_grid: whether it can use every check, however large the grid, and needs no window.
        pyramid: whether its points are those of a `Pyramid`, and not the checks themselves.
    """

    method: str
    fit: Callable[[Samples, Samples], FittedModel]
    refit: Callable[[Samples, FittedModel], FittedModel]
    whole_grid: bool = False
    pyramid: bool = False
