"""One set of a unit's data, as every model is given it."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design, Singles
from rigtool.mapping.estimation.adaptive.covariance import as_toeplitz, lag_products
from rigtool.mapping.estimation.response import Response

_WEAKEST_VARIANCE = 1e-6
_FRAMES_FOR_A_COVARIANCE = 20_000


class Inputs(Design):
    """The stimulus' side of a set, which units with the same window share.

    Attributes:
        weight: (samples,), how often each was shown.
        planes: (features, rows, cols) of a frame's points.
    """

    def __init__(
        self,
        frames: Singles,
        at: NDArray[np.intp],
        lags: int,
        weight: Floats,
        planes: tuple[int, int, int],
        frame_rate_hz: float,
    ) -> None:
        super().__init__(frames, at, lags)
        self.weight, self.planes, self.frame_rate_hz = weight, planes, frame_rate_hz

    def take(self, which: NDArray | slice) -> "Inputs":
        at, weight = self.at[which], self.weight[which]
        return Inputs(self.frames, at, self.lags, weight, self.planes, self.frame_rate_hz)

    @cached_property
    def mean(self) -> Floats:
        """(lags, points)."""
        return self.correlate(self.weight[np.newaxis])[0] / self.weight.sum()

    @cached_property
    def spectrum(self) -> tuple[Floats, Singles]:
        """The covariance's eigenvalues that are not zero, largest first; and its eigenvectors."""
        mean = self.mean.ravel()
        covariance = self.gram(self.weight) / self.weight.sum() - np.outer(mean, mean)
        variances, axes = eigh(covariance.astype(np.float32), driver="evd", overwrite_a=True)
        rank = max(1, int((variances > _WEAKEST_VARIANCE * variances[-1]).sum()))
        variances = variances[::-1][:rank].astype(np.float64).clip(1e-30)
        return variances, np.ascontiguousarray(axes[:, ::-1][:, :rank])

    @cached_property
    def separable(self) -> tuple[Floats, Floats]:
        """The covariance as the product of a correlation in time and a covariance in space."""
        some = self.frames[self.at[:: -(-len(self) // _FRAMES_FOR_A_COVARIANCE)]]
        parts = [lag_products(history, self.lags).sum(1) for _, history in self.stretches(4096)]
        products = np.array(parts, np.float64).sum(axis=0) + 1e-30
        in_time = as_toeplitz(products / products[0] * (1 - np.arange(self.lags) / 1000))
        return in_time, (some.T @ some).astype(np.float64) / len(some)


class Samples(Response):
    def __init__(self, inputs: Inputs, rate: Floats) -> None:
        super().__init__(rate, inputs.weight)
        self.inputs = inputs

    def take(self, which: NDArray | slice) -> "Samples":
        return Samples(self.inputs.take(which), self.rate[which])
