"""Gaussian priors on filters that are a covariance in time times one in space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from rigtool.core.arrays import Floats
from rigtool.fitting.samples import Inputs
from rigtool.mapping.estimation.adaptive.evidence import diagonalise

Likelihood = Callable[[NDArray, float], tuple[float, NDArray, float]]
"""From (filters, samples) outputs and an offset, to the log likelihood and its slope by each."""

_FLOOR = 1e-4


def smooth_in_time(lags: int, length: float) -> Floats:
    return np.exp(-0.5 * (np.subtract.outer(np.arange(lags), np.arange(lags)) / length) ** 2)


def smooth_in_space(planes: tuple[int, int, int], length: float) -> Floats:
    features, rows, cols = planes
    one_map = np.kron(smooth_in_time(rows, length), smooth_in_time(cols, length))
    return np.kron(np.eye(features), one_map)


@dataclass(frozen=True)
class KroneckerPrior:
    """A filter is time.T @ z @ space, where each z has variance 1 and acts nearly on its own.

    Attributes:
        gains: like z; the variance of the output that each gives under the stimulus.
    """

    time: Floats
    space: Floats
    gains: NDArray

    @classmethod
    def of(cls, in_time: Floats, in_space: Floats, inputs: Inputs) -> "KroneckerPrior":
        sides = []
        for covariance, stimulus in zip((in_time, in_space), inputs.separable, strict=True):
            floor = (_FLOOR * np.trace(covariance) + 1e-30) / len(covariance)
            root = np.linalg.cholesky(covariance + floor * np.eye(len(covariance))).T
            sides.append(diagonalise(root, stimulus))
        return cls(sides[0].basis, sides[1].basis, np.outer(sides[0].gains, sides[1].gains))

    @classmethod
    def smooth(cls, inputs: Inputs) -> "KroneckerPrior":
        """For a filter of which nothing is known yet."""
        length = 0.7 if inputs.planes[1] == 1 else 1.2
        in_time, in_space = smooth_in_time(inputs.lags, 1.0), smooth_in_space(inputs.planes, length)
        return cls.of(
            in_time + 0.02 * np.eye(inputs.lags), in_space + 0.02 * np.eye(len(in_space)), inputs
        )

    def strongest(self, count: int) -> Floats:
        """The modes with the most gain, as (lags * points, modes)."""
        order = np.argsort(-self.gains, axis=None, kind="stable")[:count]
        course, pattern = np.unravel_index(order, self.gains.shape)
        modes = self.time[course, :, np.newaxis] * self.space[pattern, np.newaxis]
        return modes.reshape(len(order), -1).T

    def maximise(
        self,
        inputs: Inputs,
        likelihood: Likelihood,
        start: tuple[Floats, float],
        penalties: Floats,
        curvature: float,
        steps: int,
    ) -> tuple[Floats, float]:
        """The filters and offset of greatest posterior, by L-BFGS from `start`.

        Args:
            penalties: (filters,), what the prior's precision is multiplied by for each.
            curvature: about how sharply the log likelihood falls with an output's variance.
        """
        penalties = penalties[:, np.newaxis, np.newaxis]
        scale, offset_scale = (curvature * self.gains + penalties) ** -0.5, curvature**-0.5

        def unpacked(guess: Floats) -> tuple[Floats, Floats, float]:
            z = guess[:-1].reshape(scale.shape) * scale
            return z, self.time.T @ z @ self.space, guess[-1] * offset_scale

        def cost(guess: Floats) -> tuple[float, Floats]:
            z, filters, offset = unpacked(guess)
            value, by_output, by_offset = likelihood(inputs.project(filters), offset)
            by_z = penalties * z - self.time @ inputs.correlate(by_output) @ self.space.T
            gradient = np.append(by_z * scale, -by_offset * offset_scale)
            return 0.5 * float((penalties * z * z).sum()) - value, gradient

        z = np.linalg.inv(self.time.T) @ start[0] @ np.linalg.inv(self.space)
        guess = np.append(z / scale, start[1] / offset_scale)
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7}
        return unpacked(minimize(cost, guess, jac=True, method="L-BFGS-B", options=options).x)[1:]


def soft_and_slope(drive: NDArray) -> tuple[NDArray, NDArray]:
    """softplus(drive), kept above zero, and its derivative."""
    small = np.exp(-np.abs(drive))
    soft = np.maximum(drive, 0) + np.log1p(small) + np.float32(1e-6)
    return soft, np.where(drive > 0, 1, small) / (1 + small)
