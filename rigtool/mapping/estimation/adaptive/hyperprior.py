"""The prior on a lobe's size and smoothness."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive import hermite

UNLIKE_SHARE = 0.15
"""The chance that is always left for a unit to be unlike all the others."""

_LOG_ASPECT_SD = 0.4  # Fields are roughly round.


@dataclass(frozen=True)
class ShapePrior:
    """The means and standard deviations of a lobe's mean log width, and of each logit ratio."""

    log_width: float
    log_width_sd: float
    logit_ratio: float
    logit_ratio_sd: float

    def in_samples(self, checks_per_sample: float) -> "ShapePrior":
        """Return it for a window that is fitted at a lower resolution."""
        return replace(self, log_width=self.log_width - math.log(checks_per_sample))

    def cost(self, parameters: Floats, one_row: bool) -> tuple[float, Floats]:
        """Return a lobe's negative log density, which is 0 at the generic peak, and its gradient.

        It is half the sum of the squared z-scores of the mean log width, the log aspect ratio and
        the two logit ratios, plus the log of each standard deviation over the generic one. On a
        grid of one row, only the u axis counts.
        """
        log_u, log_v = parameters[hermite.LOG_WIDTHS].tolist()
        logit_u, logit_v = parameters[hermite.LOGIT_RATIOS].tolist()
        axes = 2
        if one_row:
            axes, log_v, logit_v = 1, log_u, self.logit_ratio
        z_size = ((log_u + log_v) / 2 - self.log_width) / self.log_width_sd
        z_aspect = (log_u - log_v) / _LOG_ASPECT_SD
        z_u = (logit_u - self.logit_ratio) / self.logit_ratio_sd
        z_v = (logit_v - self.logit_ratio) / self.logit_ratio_sd
        d_size, d_aspect = z_size / self.log_width_sd / axes, z_aspect / _LOG_ASPECT_SD
        gradient = np.zeros(hermite.PARAMETER_COUNT)
        gradient[hermite.LOG_WIDTHS] = d_size + d_aspect, 0.0 if one_row else d_size - d_aspect
        gradient[hermite.LOGIT_RATIOS] = z_u / self.logit_ratio_sd, z_v / self.logit_ratio_sd
        cost = (z_size**2 + z_aspect**2 + z_u**2 + z_v**2) / 2
        cost += math.log(self.log_width_sd / GENERIC_SHAPE.log_width_sd)
        cost += axes * math.log(self.logit_ratio_sd / GENERIC_SHAPE.logit_ratio_sd)
        return cost, gradient


GENERIC_SHAPE = ShapePrior(0.6, 1.2, -0.3, 0.75)
"""A mild prior: a field is seldom either a bare Gaussian or white noise."""


def shape_cost(
    parameters: Floats, one_row: bool, shared: ShapePrior | None = None
) -> tuple[float, Floats]:
    """Return a lobe's `ShapePrior.cost`, and its gradient, under a mixture of two priors.

    The generic prior has UNLIKE_SHARE of the mixture, or all of it if none is `shared`.
    """
    cost, gradient = GENERIC_SHAPE.cost(parameters, one_row)
    if shared is None:
        return cost, gradient
    shared_cost, shared_gradient = shared.cost(parameters, one_row)
    log_unlike = math.log(UNLIKE_SHARE) - cost
    log_either = float(np.logaddexp(log_unlike, math.log1p(-UNLIKE_SHARE) - shared_cost))
    unlike = math.exp(log_unlike - log_either)
    return -log_either, unlike * gradient + (1 - unlike) * shared_gradient
