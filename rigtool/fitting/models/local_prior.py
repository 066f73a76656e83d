"""A Gaussian prior on a pyramid's weights that learns where they are, and which planes matter.

A *column* is one point of the pyramid, filtered by one time course. The columns' weights are
independent, with

    log variance = sum of the log gains of the column's groups - distance^2 / (2 * width^2)

where the distance is from the unit's centre, and the width is the unit's size widened by the
point's own reach. A column is in one group for each of: its time course, its kind, its kind and
period, and its kind, period and spacing. So planes that are alike share what they learn.

The gains, the centre and the size maximise the marginal likelihood, by MacKay's fixed point.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, lapack
from scipy.optimize import minimize

from rigtool.core.arrays import Floats
from rigtool.fitting.pyramid import Pyramid

# The log gains have Gaussian priors of these SDs: by time course, kind, period and spacing.
_GAIN_SDS = (4.0, 2.0, 1.5, 1.5)
_START_SHARE = 0.1  # Of the response's variance, that the prior first expects to be explained.
_MIN_SIZE = 0.5  # In checks.
_MAX_GAIN_STEP = 2.0  # The fixed point is trusted to move a log gain this far at once.
_MIN_SIGNAL_TO_NOISE = 0.003  # A column that the prior expects to add less is left out.


@dataclass(frozen=True)
class NormalEquations:
    """The sums that least squares needs, for centred columns Z and a centred response y.

    Attributes:
        columns: (columns,), their indices in the prior.
        gram: (columns, columns), Z.T @ diag(n) @ Z.
        cross: (columns,), Z.T @ (n * y).
        total: sum(n * y^2).
        samples: how many there are.
    """

    columns: NDArray[np.intp]
    gram: Floats
    cross: Floats
    total: float
    samples: int

    def solve(self, ratios: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean, given the (columns,) prior variances over the noise's.

        Returns:
            The (columns,) weights; and how far the data determine each, from 0 to 1.
        """
        weights, determined = np.zeros((2, len(ratios)))
        kept = np.flatnonzero(ratios * self.gram.diagonal() > _MIN_SIGNAL_TO_NOISE)
        if not len(kept):
            return weights, determined
        sd = np.sqrt(ratios[kept])
        precision = self.gram[kept][:, kept] * sd * sd[:, np.newaxis]
        # The Gram matrix was summed in single precision, which the second term allows for.
        precision.flat[:: len(kept) + 1] += 1 + 1e-5 * precision.diagonal()
        factor, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The posterior's precision is not positive definite.")
        weights[kept] = sd * cho_solve((factor, True), sd * self.cross[kept], check_finite=False)
        inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
        determined[kept] = (1 - np.einsum("ij,ij->j", inverse, inverse)).clip(0)
        return weights, determined


class LocalPrior:
    """The prior of one unit. Column c is point c % points under time course c // points.

    Args:
        courses: how many time courses each point has.
        start: the row and column of the unit's centre, and its size, in checks.
        variance: the response's, weighted by the presentations; the noise's first value.
        presentations: the mean number for a sample.

    Attributes:
        noise: the variance of one presentation's count about the model.
    """

    def __init__(
        self,
        pyramid: Pyramid,
        courses: int,
        start: tuple[float, float, float],
        variance: float,
        presentations: float,
    ) -> None:
        self.noise = variance * presentations
        plane_index = np.tile(pyramid.plane, courses)
        self._places = np.tile([pyramid.row, pyramid.col], courses)
        self._reach = np.array([plane.reach for plane in pyramid.planes])[plane_index]
        traits = np.array([(plane.kind, plane.period, plane.spacing) for plane in pyramid.planes])
        course = np.arange(courses).repeat(len(pyramid.plane))
        labels = [2 * course + np.tile(pyramid.is_linear, courses)]
        for depth in (1, 2, 3):
            labels.append(
                np.unique(traits[:, :depth], axis=0, return_inverse=True)[1].ravel()[plane_index]
            )
        counts = [label.max() + 1 for label in labels]
        self._groups = np.array(labels) + (np.cumsum(counts) - counts)[:, np.newaxis]
        self._gain_precisions = np.repeat(_GAIN_SDS, counts) ** -2.0
        self._sides = pyramid.shape[1:]
        row, col, size = start
        self._parameters = np.append(np.zeros(sum(counts)), [row, col, math.log(size)])

        # At first each plane expects to explain as much as any other, and later courses less.
        self._offsets = np.zeros(len(plane_index))
        totals = np.bincount(plane_index, self.variances()) / courses
        share = _START_SHARE * variance / len(totals) * 0.2**course
        self._offsets = np.log(share / np.maximum(totals, 1)[plane_index])

    def variances(self) -> Floats:
        """Return every column's prior variance, as (columns,)."""
        return np.exp(self._log_variances(self._parameters, slice(None))[0])

    def weights(self, equations: NormalEquations, prior_weight: float = 1.0) -> Floats:
        """Return the posterior mean of the equations' columns, with the prior so much stronger."""
        return equations.solve(self.variances()[equations.columns] / self.noise / prior_weight)[0]

    def learn(self, equations: NormalEquations, steps: int) -> None:
        """Move the prior and the noise towards their greatest marginal likelihood.

        With w the posterior mean and g how far each weight is determined, a step minimises

            sum(g * log(variance) + w^2 / variance) / 2 - log(prior of the gains)

        which has the gradient of the negative log marginal likelihood at the present prior.
        """
        for _ in range(steps):
            ratios = self.variances()[equations.columns] / self.noise
            weights, determined = equations.solve(ratios)
            error = equations.total - weights @ (2 * equations.cross - equations.gram @ weights)
            freedom = max(1.0, equations.samples - 1 - determined.sum())
            self.noise = max(float(error), 1e-4 * equations.total) / freedom
            used = determined > 0
            self._parameters = minimize(
                self._cost,
                self._parameters,
                (equations.columns[used], weights[used] ** 2, determined[used]),
                jac=True,
                method="L-BFGS-B",
                bounds=self._bounds(),
                options={"maxiter": 15},
            ).x

    def _bounds(self) -> list[tuple[float, float]]:
        *gains, row, col, log_size = self._parameters
        bounds = [(gain - _MAX_GAIN_STEP, gain + _MAX_GAIN_STEP) for gain in gains]
        size = math.exp(log_size)
        for place, side in zip((row, col), self._sides, strict=True):
            bounds.append((max(-0.5, place - size), min(side - 0.5, place + size)))
        smallest, largest = max(_MIN_SIZE, size / 1.5), min(2 * max(self._sides), 1.5 * size)
        return [*bounds, (math.log(smallest), math.log(largest))]

    def _log_variances(self, parameters: Floats, columns: NDArray | slice) -> tuple[Floats, Floats]:
        """Return some (columns,) log variances, and their (3, columns) slopes.

        The slopes are with respect to the centre's row and column, and to the log of the size.
        """
        size_squared = math.exp(2 * parameters[-1])
        width_squared = size_squared + self._reach[columns] ** 2
        offsets = self._places[:, columns] - parameters[-3:-1, np.newaxis]
        distances = np.square(offsets).sum(axis=0) / width_squared
        gains = parameters[self._groups[:, columns]].sum(axis=0)
        slopes = np.vstack([offsets, distances * size_squared]) / width_squared
        return np.maximum(self._offsets[columns] + gains - distances / 2, -200), slopes

    def _cost(
        self, parameters: Floats, columns: NDArray, squares: Floats, determined: Floats
    ) -> tuple[float, Floats]:
        logs, slopes = self._log_variances(parameters, columns)
        surprise = squares * np.exp(-logs)
        by_log = (determined - surprise) / 2
        gains = parameters[:-3]
        pull = self._gain_precisions * gains
        groups = self._groups[:, columns]
        by_gain = np.bincount(groups.ravel(), np.tile(by_log, len(groups)), len(gains))
        cost = (determined @ logs + surprise.sum() + pull @ gains) / 2
        return float(cost), np.append(by_gain + pull, slopes @ by_log)
