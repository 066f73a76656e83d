"""One unit's spike counts over a set of stimulus samples."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats


@dataclass
class Response:
    """One unit's mean response to each sample of a stimulus.

    Attributes:
        rate: (samples,), the mean count, in spikes per frame.
        weight: (samples,), how many times the sample was shown.
    """

    rate: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.rate)

    @cached_property
    def spikes(self) -> Floats:
        """Each sample's count, summed over its presentations, (samples,)."""
        return self.rate * self.weight

    @cached_property
    def mean_rate(self) -> float:
        """The spikes per frame over all presentations."""
        return float(self.spikes.sum() / self.weight.sum())

    @cached_property
    def excess(self) -> Floats:
        """Each sample's spikes beyond those that the mean rate would give, (samples,)."""
        return self.spikes - self.mean_rate * self.weight

    def folds(self, count: int) -> list[slice]:
        """Cut the samples into `count` consecutive folds of nearly equal length."""
        edges = np.linspace(0, len(self), count + 1).astype(int).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def squared_error(self, predicted: NDArray) -> Floats:
        """Return the weighted mean squared error of (..., samples) predicted rates, as (...)."""
        return np.square(predicted - self.rate) @ self.weight / self.weight.sum()

    def log_likelihood(self, predicted: NDArray) -> float:
        """Return the Poisson log likelihood of (samples,) predicted rates.

            sum of spikes * log(predicted) - weight * predicted

        The terms that do not depend on the prediction are left out.
        """
        return float(self.spikes @ np.log(predicted + 1e-9) - self.weight @ predicted)
