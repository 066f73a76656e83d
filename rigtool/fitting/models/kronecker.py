"""Gaussian priors on filters, whose covariance is one in time times one in space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from rigtool.core.arrays import Floats
from rigtool.fitting.samples import Inputs
from rigtool.mapping.estimation.adaptive.evidence import diagonalise

Likelihood = Callable[[NDArray, float], tuple[float, NDArray, float]]
"""Takes the filters' (filters, samples) outputs and an offset. Returns the log likelihood, its
(filters, samples) gradient by the outputs, and its derivative by the offset."""

# This share of a covariance's mean variance is added to its diagonal, so that it can be factored.
_JITTER = 1e-4


def smooth_in_time(lags: int, length: float) -> Floats:
    """Return the (lags, lags) covariance exp(-(i - j)^2 / (2 * length^2))."""
    return np.exp(-0.5 * (np.subtract.outer(np.arange(lags), np.arange(lags)) / length) ** 2)


def smooth_in_space(frame_shape: tuple[int, int, int], length: float) -> Floats:
    """Return the (points, points) covariance exp(-distance^2 / (2 * length^2)).

    `frame_shape` is (features, rows, cols). Different features are independent.
    """
    features, rows, cols = frame_shape
    one_map = np.kron(smooth_in_time(rows, length), smooth_in_time(cols, length))
    return np.kron(np.eye(features), one_map)


@dataclass(frozen=True)
class KroneckerPrior:
    """A Gaussian prior on a (lags, points) filter, as a sum of separable modes.

        w = time.T @ z @ space,   where each z[i, j] is independent, with variance 1

    The modes are rotated so that their outputs under the stimulus are nearly uncorrelated. Each
    coefficient then acts nearly on its own, which makes optimisation fast.

    Attributes:
        time: (lags, lags), with one time course in each row.
        space: (points, points), with one spatial pattern in each row.
        gains: (lags, points), like z: the variance of each mode's output under the stimulus.
    """

    time: Floats
    space: Floats
    gains: NDArray

    @classmethod
    def from_covariances(
        cls, in_time: Floats, in_space: Floats, inputs: Inputs
    ) -> "KroneckerPrior":
        """Return the prior with a (lags, lags) and a (points, points) covariance."""
        factors = []
        for covariance, stimulus_covariance in zip(
            (in_time, in_space), inputs.separable_covariance, strict=True
        ):
            jitter = (_JITTER * np.trace(covariance) + 1e-30) / len(covariance)
            root = np.linalg.cholesky(covariance + jitter * np.eye(len(covariance))).T
            factors.append(diagonalise(root, stimulus_covariance))
        time, space = factors
        return cls(time.basis, space.basis, np.outer(time.gains, space.gains))

    @classmethod
    def smooth(cls, inputs: Inputs) -> "KroneckerPrior":
        """Return a prior for a filter of which nothing is known yet.

        It is smooth over one frame, and over 1.2 checks or 0.7 bars, with 2% of its variance free.
        """
        is_bars = inputs.frame_shape[1] == 1
        in_time = smooth_in_time(inputs.lags, 1.0)
        in_space = smooth_in_space(inputs.frame_shape, 0.7 if is_bars else 1.2)
        return cls.from_covariances(
            in_time + 0.02 * np.eye(inputs.lags), in_space + 0.02 * np.eye(len(in_space)), inputs
        )

    def strongest_modes(self, count: int) -> Floats:
        """Return up to `count` modes, the largest gain first, as (lags * points, modes)."""
        order = np.argsort(-self.gains, axis=None, kind="stable")[:count]
        course, pattern = np.unravel_index(order, self.gains.shape)
        modes = self.time[course, :, np.newaxis] * self.space[pattern, np.newaxis]
        return modes.reshape(len(order), -1).T

    def maximise_posterior(
        self,
        inputs: Inputs,
        likelihood: Likelihood,
        start: tuple[Floats, float],
        penalties: Floats,
        curvature: float,
        steps: int,
    ) -> tuple[Floats, float]:
        """Find the most probable filters and offset, by L-BFGS.

            maximise   likelihood(X @ w_1, ..., X @ w_k, offset) - sum(penalty_i * |z_i|^2) / 2

        Args:
            start: the (filters, lags, points) filters and the offset to start from.
            penalties: (filters,), what the prior's precision is multiplied by for each filter.
            curvature: about how sharply the log likelihood falls with an output's variance. It
                only scales the variables, so that the cost curves about equally along each.
            steps: the most iterations to take.

        Returns:
            The (filters, lags, points) filters, and the offset.
        """
        penalties = penalties[:, np.newaxis, np.newaxis]
        scale = (curvature * self.gains + penalties) ** -0.5
        offset_scale = curvature**-0.5

        def unpack(variables: Floats) -> tuple[Floats, Floats, float]:
            z = variables[:-1].reshape(scale.shape) * scale
            return z, self.time.T @ z @ self.space, variables[-1] * offset_scale

        def cost(variables: Floats) -> tuple[float, Floats]:
            z, filters, offset = unpack(variables)
            log_likelihood, by_output, by_offset = likelihood(inputs.project(filters), offset)
            by_z = penalties * z - self.time @ inputs.correlate(by_output) @ self.space.T
            gradient = np.append(by_z * scale, -by_offset * offset_scale)
            return 0.5 * float((penalties * z * z).sum()) - log_likelihood, gradient

        start_filters, start_offset = start
        start_z = np.linalg.inv(self.time.T) @ start_filters @ np.linalg.inv(self.space)
        variables = np.append(start_z / scale, start_offset / offset_scale)
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7}
        result = minimize(cost, variables, jac=True, method="L-BFGS-B", options=options)
        _, filters, offset = unpack(result.x)
        return filters, offset


def softplus_and_slope(drive: NDArray) -> tuple[NDArray, NDArray]:
    """Return log(1 + exp(drive)) + 1e-6, whose logarithm is finite, and its derivative."""
    decay = np.exp(-np.abs(drive))
    softplus = np.maximum(drive, 0) + np.log1p(decay) + np.float32(1e-6)
    return softplus, np.where(drive > 0, 1, decay) / (1 + decay)
