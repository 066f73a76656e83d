"""What every model is, and what its fit gives."""

from collections.abc import Callable
from dataclasses import dataclass, field

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design
from rigtool.fitting.samples import Samples
from rigtool.mapping.estimation.links import Link, apply_link


@dataclass(frozen=True)
class FittedModel:
    """Linear filters, and a link from their outputs to spikes per frame.

    Attributes:
        filters: (filters, lags, points).
        chosen: what the fit decided, such as a tolerance; `refit` keeps to it.
        components: like `filters`, where others tell more of the cell than they do.
        jackknives: (folds, lags, points), the first filter with each fold left out.
    """

    filters: Floats
    link: Link
    chosen: dict[str, float] = field(default_factory=dict)
    components: Floats | None = None
    jackknives: Floats | None = None

    def predict(self, design: Design) -> Floats:
        return apply_link(self.link, design.project(self.filters))


@dataclass(frozen=True)
class OfflineModel:
    """Attributes:
    method: what it does, as a report's methods paragraph says it.
    fit: takes the training set, which sets the weights, and the regularisation set, which only
        chooses between fits.
    refit: takes all the data, and that fit.
    whole_grid: it needs no window, however large the grid.
    """

    method: str
    fit: Callable[[Samples, Samples], FittedModel]
    refit: Callable[[Samples, FittedModel], FittedModel]
    whole_grid: bool = False
