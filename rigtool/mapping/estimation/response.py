"""One unit's spike counts over a set of stimulus samples."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats


@dataclass
class Response:
    """Attributes: rate, weight: (samples,), each one's mean count, and how often it was shown."""

    rate: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.rate)

    @cached_property
    def spikes(self) -> Floats:
        return self.rate * self.weight

    @cached_property
    def mean_rate(self) -> float:
        return float(self.spikes.sum() / self.weight.sum())

    @cached_property
    def excess(self) -> Floats:
        """Spikes beyond those that the mean rate gives."""
        return self.spikes - self.mean_rate * self.weight

    def folds(self, count: int) -> list[slice]:
        edges = np.linspace(0, len(self), count + 1).astype(int).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def squared_error(self, predicted: NDArray) -> Floats:
        """The mean, for (..., samples)."""
        return np.square(predicted - self.rate) @ self.weight / self.weight.sum()

    def log_likelihood(self, predicted: NDArray) -> float:
        """Poisson's, less what no model can change."""
        return float(self.spikes @ np.log(predicted + 1e-9) - self.weight @ predicted)
