"""A set of samples as every model is given it: the stimulus, and one unit's response."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design, Singles
from rigtool.mapping.estimation.adaptive.covariance import as_toeplitz, lag_products
from rigtool.mapping.estimation.response import Response

_MIN_VARIANCE = 1e-6  # An eigenvalue below this share of the largest is taken to be zero.
_MAX_COVARIANCE_FRAMES = 20_000  # The covariance in space is estimated from this many at most.


class Inputs(Design):
    """The stimulus of a set of samples, with statistics that units on one window can share.

    Attributes:
        weight: (samples,), how often each sample was presented.
        frame_shape: (features, rows, cols), how a frame's points are laid out; or, if they are a
            pyramid's, the shape of the maps that it was made from.
    """

    def __init__(
        self,
        frames: Singles,
        frame_index: NDArray[np.intp],
        lags: int,
        weight: Floats,
        frame_shape: tuple[int, int, int],
        frame_rate_hz: float,
    ) -> None:
        super().__init__(frames, frame_index, lags)
        self.weight = weight
        self.frame_shape = frame_shape
        self.frame_rate_hz = frame_rate_hz

    def take(self, which: NDArray | slice) -> "Inputs":
        """Return some of the samples. The frames are shared, not copied."""
        index, weight = self.frame_index[which], self.weight[which]
        return Inputs(self.frames, index, self.lags, weight, self.frame_shape, self.frame_rate_hz)

    @cached_property
    def mean(self) -> Floats:
        """The mean sample, X.T @ weight / sum(weight), as (lags, points)."""
        return self.correlate(self.weight[np.newaxis])[0] / self.weight.sum()

    @cached_property
    def principal_axes(self) -> tuple[Floats, Singles]:
        """The eigenvalues and eigenvectors of the samples' covariance.

            covariance = X.T @ diag(weight) @ X / sum(weight) - outer(mean, mean)

        The (rank,) eigenvalues are those that are not zero, largest first. The eigenvectors are
        (lags * points, rank). For the models that need them, they cost more than the rest of a fit.
        """
        mean = self.mean.ravel()
        covariance = self.gram(self.weight) / self.weight.sum() - np.outer(mean, mean)
        variances, axes = eigh(covariance.astype(np.float32), driver="evd", overwrite_a=True)
        rank = max(1, int((variances > _MIN_VARIANCE * variances[-1]).sum()))
        variances = variances[::-1][:rank].astype(np.float64).clip(1e-30)
        return variances, np.ascontiguousarray(axes[:, ::-1][:, :rank])

    @cached_property
    def separable_covariance(self) -> tuple[Floats, Floats]:
        """A cheap approximation of the samples' covariance, as kron(in_time, in_space).

        `in_time` is a (lags, lags) correlation, and `in_space` is a (points, points) covariance.
        Neither is weighted, and the frames are taken to have a mean of zero.
        """
        step = math.ceil(len(self) / _MAX_COVARIANCE_FRAMES)
        frames = self.frames[self.frame_index[::step]]
        in_space = (frames.T @ frames).astype(np.float64) / len(frames)
        by_run = [lag_products(history, self.lags).sum(1) for _, history in self.runs(4096)]
        by_lag = np.array(by_run, np.float64).sum(axis=0) + 1e-30
        # The slight taper keeps the matrix from being singular if the stimulus hardly changes.
        in_time = as_toeplitz(by_lag / by_lag[0] * (1 - np.arange(self.lags) / 1000))
        return in_time, in_space


class Samples(Response):
    """A set of samples with one unit's response to them.

    Attributes:
        inputs: the stimulus.
        rate: (samples,), the mean spike count over each sample's presentations.
    """

    def __init__(self, inputs: Inputs, rate: Floats) -> None:
        super().__init__(rate, inputs.weight)
        self.inputs = inputs

    def take(self, which: NDArray | slice) -> "Samples":
        """Return some of the samples."""
        return Samples(self.inputs.take(which), self.rate[which])
