"""What the units whose fields are established say about another unit's field."""

import math
from dataclasses import dataclass

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive import hermite
from rigtool.mapping.estimation.adaptive.covariance import as_toeplitz
from rigtool.mapping.estimation.adaptive.hyperprior import GENERIC_SHAPE, UNLIKE_SHARE, ShapePrior
from rigtool.mapping.estimation.adaptive.prior import LobePrior, WindowRegression
from rigtool.mapping.estimation.adaptive.window import Box, FitWindow

_MIN_OTHER_UNITS = 2
# A lobe's fitted log width and logit ratio are themselves unsure by about this much.
_LOG_WIDTH_ERROR, _LOGIT_RATIO_ERROR = 0.15, 0.4
# Equal variance at every lag counts as this many units.
_FLAT_TIME_UNITS = 0.3
# The first fields to be found are the fastest, so this share of the variance in time is given to
# the courses' derivatives, which make them earlier or later.
_LATENCY_SHARE = 0.08


@dataclass(frozen=True)
class FieldSummary:
    """The parts of one unit's field that others may have in common with it.

    Attributes:
        time: (lags, lags), the second moment of its time courses, over the filter's power.
        net_course: (lags,), the filter summed over space, which tells ON from OFF.
        centre: (row, col), of its strongest lobe, in checks.
        log_width, logit_ratio: that lobe's, averaged over its axes. The width is in checks.
    """

    time: Floats
    net_course: Floats
    centre: tuple[float, float]
    log_width: float
    logit_ratio: float

    @classmethod
    def of(
        cls, window: FitWindow, regression: WindowRegression, prior: LobePrior, lobed: Floats
    ) -> "FieldSummary":
        """Summarise a fit whose filter is `lobed`, (lags, points)."""
        lobe = max((lobe.parameters for lobe in prior.lobes), key=lambda p: p[hermite.LOG_POWER])
        axes = 1 if window.rows == 1 else 2
        return cls(
            time=_time_moment(regression, lobed),
            net_course=lobed.sum(axis=1),
            centre=window.place_on_grid(lobe[hermite.ROW], lobe[hermite.COL]),
            log_width=lobe[hermite.LOG_WIDTHS][:axes].mean() + math.log(window.checks_per_sample),
            logit_ratio=lobe[hermite.LOGIT_RATIOS][:axes].mean(),
        )


@dataclass(frozen=True)
class SharedPrior:
    """What to expect of one unit's field, given the other units'.

    Attributes:
        courses: (lags, lags), orthonormal rows, the most usual first.
        course_shares: (lags,), the share of a field's power that each is expected to hold.
        positive_share: the chance that a field, summed over space, follows the first course and
            not its negative.
        shape: the size, in checks, and the smoothness of the main lobe.
        places: (rows, cols), the chance that it is centred on each check.
    """

    courses: Floats
    course_shares: Floats
    positive_share: float
    shape: ShapePrior
    places: Floats

    @property
    def time_basis(self) -> Floats:
        """The (lags, lags) basis of the covariance in time, basis.T @ basis, whose trace is 1."""
        return np.sqrt(self.course_shares)[:, np.newaxis] * self.courses


class Population:
    """Keeps a summary of each established field, and makes a unit's prior from the others'."""

    def __init__(self, grid: Box) -> None:
        self._grid = grid
        self._summaries: dict[int, FieldSummary] = {}

    def __len__(self) -> int:
        return len(self._summaries)

    def record(self, unit: int, summary: FieldSummary | None) -> None:
        """Replace a unit's summary. None stands for a unit that has no established field."""
        if summary is None:
            self._summaries.pop(unit, None)
        else:
            self._summaries[unit] = summary

    def prior_for(self, unit: int) -> SharedPrior | None:
        """Return a prior to which the unit's own fit adds nothing, or None if others are few."""
        others = [summary for index, summary in self._summaries.items() if index != unit]
        if len(others) < _MIN_OTHER_UNITS:
            return None
        shares, courses = np.linalg.eigh(_time_covariance([other.time for other in others]))
        positive = np.array([other.net_course for other in others]) @ courses[:, -1] > 0
        log_width, log_width_sd = _mean_and_sd(
            [other.log_width for other in others], GENERIC_SHAPE.log_width_sd, _LOG_WIDTH_ERROR
        )
        logit_ratio, logit_ratio_sd = _mean_and_sd(
            [other.logit_ratio for other in others],
            GENERIC_SHAPE.logit_ratio_sd,
            _LOGIT_RATIO_ERROR,
        )
        return SharedPrior(
            courses=courses.T[::-1],
            course_shares=shares[::-1].clip(0),
            positive_share=(positive.sum() + 1) / (len(others) + 2),
            shape=ShapePrior(log_width, log_width_sd, logit_ratio, logit_ratio_sd),
            places=self._places(np.array([other.centre for other in others]), math.exp(log_width)),
        )

    def _places(self, centres: Floats, width: float) -> Floats:
        """Return a kernel density of (units, 2) centres mixed with an even one, (rows, cols)."""
        bandwidths = np.maximum(centres.std(axis=0) * len(centres) ** (-1 / 6), max(width, 1.0))
        down, across = (
            np.exp(-0.5 * (np.subtract.outer(along, np.arange(side)) / bandwidth) ** 2)
            for along, side, bandwidth in zip(centres.T, self._grid.sides, bandwidths, strict=True)
        )
        density = down.T @ across
        even_share = max(UNLIKE_SHARE, 2 / (len(centres) + 2))
        return (1 - even_share) * density / density.sum() + even_share / density.size


def _time_moment(regression: WindowRegression, lobed: Floats) -> Floats:
    """Return lobed @ lobed.T over its trace, with the main map's course measured afresh.

    That course is fitted by least squares with next to no prior, and its noise's covariance is
    taken off. Otherwise, units that had learned from each other would grow ever more alike.
    """
    powers, courses = np.linalg.eigh(lobed @ lobed.T)
    power = powers.sum() + 1e-300
    main_map = courses[:, -1] @ lobed / math.sqrt(powers[-1] + 1e-300)
    rest = lobed - np.outer(lobed @ main_map, main_map)
    covariance, noise = regression.covariance, regression.noise
    gram = as_toeplitz(covariance.between_maps(main_map[np.newaxis])[:, 0, 0]) / noise
    inverse = np.linalg.inv(gram + np.eye(len(gram)) / power)
    course = inverse @ (regression.cross - covariance.times(rest)) @ main_map / noise
    moment = np.outer(course, course) + rest @ rest.T
    return (moment - inverse @ gram @ inverse) / (np.trace(moment) + 1e-300)


def _time_covariance(moments: list[Floats]) -> Floats:
    """Return the covariance of a further unit's time course, (lags, lags), with a trace of 1."""
    variances, courses = np.linalg.eigh(np.sum(moments, axis=0))
    variances = variances.clip(0) + _FLAT_TIME_UNITS / len(variances)
    basis = courses * np.sqrt(variances / variances.sum())
    if len(basis) > 2:
        slopes = np.gradient(basis, axis=0)
        slopes *= math.sqrt(_LATENCY_SHARE / (1 - _LATENCY_SHARE)) / np.linalg.norm(slopes)
        basis = np.hstack([basis, slopes])
    return basis @ basis.T / np.square(basis).sum()


def _mean_and_sd(values: list[float], generic_sd: float, error: float) -> tuple[float, float]:
    """Return the mean and the spread of a further unit's value. `generic_sd` counts as one unit."""
    variance = (len(values) * np.var(values) + generic_sd**2) / (len(values) + 1)
    return float(np.mean(values)), math.sqrt(variance + error**2)
