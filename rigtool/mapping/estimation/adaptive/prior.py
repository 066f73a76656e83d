"""Learning one unit's prior: lobes in space, times a covariance in time."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive.covariance import LagCovariance, as_toeplitz, whitened
from rigtool.mapping.estimation.adaptive.evidence import (
    Lobe,
    LobeFit,
    Modes,
    Side,
    diagonalise,
    round_lobe,
)
from rigtool.mapping.estimation.adaptive.scan import Spot, strongest_spot

MOST_LOBES = 4
# In log evidence: what a further lobe must earn, and what a spot must show for one to be tried.
_LOBE_COST = 5.0
_WORTH_A_LOBE = 7.0
_ANY_TIME_COST = 3.0
# The smooth prior in time counts as this many observed time courses.
_SMOOTH_TIME_WEIGHT = 0.7
_TIME_ROUNDS = 3
_ANY_LAG = 0.05
# Each side is fitted to the other's strongest modes: at most so many, down to this share.
_MOST_COURSES, _MOST_MAPS, _WEAKEST_COURSE, _WEAKEST_MAP = 3, 16, 0.1, 0.01
_STEPS = 10


@dataclass(frozen=True)
class WindowRegression:
    """One unit's regression in one window.

    Attributes:
        shape: (planes, rows, cols) of the window.
        cross: X.T @ y, as (lags, points).
        noise: the variance of the response about its linear prediction, as it bears on `cross`.
        dispersion: the factor in `noise` that is due to errors being uneven or correlated.
    """

    shape: tuple[int, int, int]
    covariance: LagCovariance
    cross: Floats
    noise: float
    dispersion: float = 1.0

    def whiten(self, cross: Floats) -> Floats:
        """A correlation with the response, with its noise made white, as (lags, *shape)."""
        spectrum = self.covariance.spectrum()
        white = whitened(cross @ spectrum.patterns, spectrum.products * self.noise)
        return (white @ spectrum.patterns.T).reshape(len(cross), *self.shape)


@dataclass(frozen=True)
class LobePrior:
    """A filter's covariance: that of `time` times that of `space`.

    Attributes:
        lobes: what `space` is made of.
        span: the lobe in time, which `time` follows until the data show time courses of their own.
        time: all the lags' modes, whose variances sum to 1.
    """

    lobes: list[Lobe]
    span: Lobe
    time: Modes
    space: Modes


class PriorOptimiser:
    """Improves a prior by turns in time and in space.

    Each of the other side's modes is treated as a regression of its own, with what the rest
    explained of the last filter taken out. Under any stimulus that costs little, and the error is
    bounded, which is not so for a separable stand-in for X.T @ X.

    Attributes:
        work: how many evaluations of the evidence it has taken.
    """

    def __init__(self, problem: WindowRegression, prior: LobePrior, weights: Floats) -> None:
        self.prior = prior
        self.work = 0
        self._problem = problem
        self._weights = weights
        self._residual = problem.cross
        if weights.any():
            self._residual = problem.cross - problem.covariance.times(weights)
        self._evidence = 0.0
        self._side = self._space_side()

    @classmethod
    def from_spot(cls, problem: WindowRegression, spot: Spot, white: Floats) -> "PriorOptimiser":
        """Start afresh, at a spot of the whitened correlations."""
        lags, (planes, rows, cols) = len(white), problem.shape
        span, lobe = round_lobe(0, 0, spot.lag, max(0.6, spot.duration)), _lobe_at(spot, white)
        unseen = Side((1, 1, lags), np.zeros((1, 1, 1)), np.zeros((1, lags)), np.ones(lags, bool))
        smooth = _with_every_lag(LobeFit(unseen, [span]).basis())
        in_time = as_toeplitz(np.trace(problem.covariance.products, axis1=1, axis2=2))
        time = diagonalise(smooth / np.linalg.norm(smooth), in_time)
        space = Modes(np.zeros((0, planes * rows * cols)), np.zeros(0))
        learner = cls(problem, LobePrior([lobe], span, time, space), np.zeros_like(problem.cross))
        learner.fit_space(_STEPS // 3)
        return learner

    def improve(self) -> None:
        self.fit_time()
        self.fit_space()
        for _ in range(MOST_LOBES - 1):
            if not self.change_lobes():
                break

    def fit_space(self, steps: int = _STEPS) -> None:
        self._adopt(*self._fitted(self.prior.lobes, steps))

    def fit_time(self) -> None:
        """Fit the smooth lobe, then lean from it towards the time courses that the data show."""
        side = self._time_side()
        fit = LobeFit(side, [self.prior.span])
        fit.rescale()
        fit.improve(_STEPS)
        basis = _with_every_lag(fit.basis())
        smooth = _SMOOTH_TIME_WEIGHT * basis.T @ basis
        for _ in range(_TIME_ROUNDS):
            courses = side.means(basis)
            leading = np.linalg.eigvalsh(basis @ side.grams @ basis.T)[:, -1]
            measured = leading / (1 + leading)
            time = (courses.T @ courses + smooth) / (measured.sum() + _SMOOTH_TIME_WEIGHT)
            basis = np.linalg.cholesky(time + 1e-12 * np.trace(time) * np.eye(len(time))).T
        in_time = np.tensordot(measured / (leading + 1e-200), side.grams, 1)
        modes = diagonalise(basis / np.linalg.norm(basis), in_time)
        self.prior = replace(self.prior, span=fit.lobes[0], time=modes)
        self._side = self._space_side()

    def change_lobes(self) -> bool:
        """Drop a lobe that no longer earns its place, or add one that does and return True."""
        lobes = self.prior.lobes
        for index in range(len(lobes) if len(lobes) > 1 else 0):
            fit = LobeFit(self._side, lobes[:index] + lobes[index + 1 :])
            self.work += 1
            if (evidence := fit.log_posterior()[0]) > self._evidence - _LOBE_COST / 2:
                self._adopt(fit, evidence)
                return False
        if len(lobes) < MOST_LOBES and (lobe := self._missing_lobe()):
            fit, evidence = self._fitted([*lobes, lobe], 3 * _STEPS // 2)
            if evidence > self._evidence + _LOBE_COST:
                self._adopt(fit, evidence)
                return True
        return False

    def _missing_lobe(self) -> Lobe | None:
        """Search what the lobes leave unexplained, at the field's own time course and at any."""
        problem, side = self._problem, self._side
        maps = side.means(self.prior.space.basis)
        courses = self.prior.time.basis[: len(maps)]
        explained = problem.covariance.times(courses.T @ maps)
        white = problem.whiten(problem.cross - explained)
        field = problem.whiten(explained).reshape(len(white), -1)
        alike = np.tensordot(np.linalg.eigh(field @ field.T)[1][:, -1:].T, white, 1)
        spot, any_time = strongest_spot(alike), strongest_spot(white)
        if any_time.score - _ANY_TIME_COST > max(spot.score, _WORTH_A_LOBE + _ANY_TIME_COST):
            spot, alike = any_time, white
        if spot.score < _WORTH_A_LOBE:
            return None
        left = side.cross - (side.grams @ maps[..., np.newaxis])[..., 0]
        alone = LobeFit(replace(side, cross=left), [_lobe_at(spot, alike)])
        alone.rescale()
        return alone.lobes[0]

    def _fitted(self, lobes: list[Lobe], steps: int) -> tuple[LobeFit, float]:
        fit = LobeFit(self._side, lobes)
        fit.rescale()
        evidence = fit.improve(steps)
        self.work += fit.evaluations
        return fit, evidence

    def _adopt(self, fit: LobeFit, evidence: float) -> None:
        space = diagonalise(fit.basis(), self._side.grams[0])
        self.prior, self._evidence = replace(self.prior, lobes=fit.lobes, space=space), evidence

    def _space_side(self) -> Side:
        problem, time = self._problem, self.prior.time
        count = _strongest(time.gains, _WEAKEST_COURSE, _MOST_COURSES)
        courses = time.basis[:count]
        grams = problem.covariance.at_courses(courses / math.sqrt(problem.noise))
        own = np.linalg.solve(time.basis.T, self._weights)[:count, :, np.newaxis]
        cross = courses @ self._residual / problem.noise + (grams @ own)[..., 0]
        return Side(problem.shape, grams, cross, problem.covariance.products[0].diagonal() > 0)

    def _time_side(self) -> Side:
        problem, gram, lags = self._problem, self._side.grams[0], len(self._weights)
        space = diagonalise(self.prior.space.basis, gram)
        count = _strongest(space.gains / (1 + space.gains), _WEAKEST_MAP, _MOST_MAPS)
        maps = space.basis[:count]
        products = problem.covariance.between(maps).diagonal(axis1=1, axis2=2)
        grams = as_toeplitz(products.T / problem.noise)
        own = (maps @ gram @ self._weights.T) / (space.gains[:count, np.newaxis] + 1e-200)
        cross = maps @ self._residual.T / problem.noise + (grams @ own[..., np.newaxis])[..., 0]
        return Side((1, 1, lags), grams, cross, np.ones(lags, bool))


def _strongest(gains: Floats, weakest: float, most: int) -> int:
    return min(most, int((gains >= weakest * gains[0]).sum()))


def _with_every_lag(basis: Floats) -> Floats:
    """A square basis for a lobe in time, with a little variance added at every lag."""
    time = basis.T @ basis
    floor = (_ANY_LAG * np.trace(time) + 1e-200) / len(time)
    return np.linalg.cholesky(time + floor * np.eye(len(time))).T


def _lobe_at(spot: Spot, white: Floats) -> Lobe:
    """A round lobe, turned so that its first axis crosses any stripes there are."""
    near, angle = white[:, spot.plane], 0.0
    if min(near.shape[1:]) > 1:
        lags, rows, cols = np.indices(near.shape, sparse=True)
        distance = ((rows - spot.row) ** 2 + (cols - spot.col) ** 2) / spot.width**2
        near = near * np.exp(-0.25 * (distance + ((lags - spot.lag) / spot.duration) ** 2))
        near = gaussian_filter(near, (0.7, spot.width / 2.5, spot.width / 2.5), mode="constant")
        down, right = np.gradient(near, axis=(1, 2))
        angle = 0.5 * float(np.angle(np.square(right + 1j * down).sum()))
    return round_lobe(spot.plane, spot.row, spot.col, max(0.6, 0.9 * spot.width), angle)
