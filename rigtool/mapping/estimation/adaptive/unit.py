"""One unit's filter: refitted now and then, and tracked by RLS in between."""

import math
from dataclasses import dataclass

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.adaptive.covariance import self_overlaps
from rigtool.mapping.estimation.adaptive.posterior import solve
from rigtool.mapping.estimation.adaptive.prior import LobePrior, PriorOptimiser, WindowRegression
from rigtool.mapping.estimation.adaptive.reduced_rls import ReducedRLS, Residuals
from rigtool.mapping.estimation.adaptive.repeats import RepeatNoise
from rigtool.mapping.estimation.adaptive.scan import strongest_spot
from rigtool.mapping.estimation.adaptive.search import WindowSearch
from rigtool.mapping.estimation.adaptive.statistics import Sources, SufficientStatistics
from rigtool.mapping.estimation.adaptive.window import FitWindow
from rigtool.mapping.estimation.base import FilterLayout

# The log evidence that noise gives about as often as a field does, on a 16 x 16 x 8 grid. A larger
# search adds the log of its size.
_EVEN_ODDS = 9.0
_USUAL_SIZE = 2048
_MULTIPLICATIONS_IN_A_SEARCH = 4e7
_ESTABLISHED_ABOVE = 3.0
_HINT_ABOVE = 1.0
_MOST_MOVES = 3

# Allowances in the accuracy; docs/methods.md says why each is there.
_UNSEEN_FREEDOM = 6.0
_TIMING_WEIGHT = 0.8
_DISPERSION_WEIGHT = 0.4
_WANDER_WEIGHT = 0.25
_FIRST_WANDER = 0.4
_SLOW_WEIGHT, _SLOW_ABOVE, _FULL_DISPERSION = 1.5, 0.8, 5.0


@dataclass(frozen=True)
class _Fit:
    """What the last refit found.

    Attributes:
        odds: the log odds that there is a field.
        explained: the share of the counts' variance that the filter should explain on new frames.
        noise: the variance per frame that it was fitted with.
        lobed_freedom, detail_error: the posterior's, kept at hand.
        slowness: from 0 to 1, as each frame's correlation with the last nears 1.
    """

    window: FitWindow
    prior: LobePrior
    tracker: ReducedRLS
    odds: float
    explained: float
    noise: float
    lobed_freedom: float
    detail_error: float
    slowness: float

    @property
    def chance(self) -> float:
        return 1 / (1 + math.exp(min(50.0, -self.odds)))


class UnitEstimate:
    """Attributes: fit: None until there is a hint of a field."""

    def __init__(
        self, index: int, layout: FilterLayout, sums: SufficientStatistics, repeats: RepeatNoise
    ) -> None:
        self.fit: _Fit | None = None
        self._index, self._layout, self._sums, self._repeats = index, layout, sums, repeats
        self._residuals = Residuals(layout.frame_rate_hz)
        self._even_odds = _EVEN_ODDS + math.log(max(layout.size / _USUAL_SIZE, 0.1))
        self._earlier: list[tuple[float, Patch]] = []
        self._wander = 0.0
        self._seeker = WindowSearch(sums, index)

    @property
    def established(self) -> bool:
        return self.fit is not None and self.fit.odds > _ESTABLISHED_ABOVE

    def refit(self, thorough: bool) -> float:
        """Learn the prior again and restart the RLS. Returns the cost, in 16 x 16 x 8 searches.

        Unless `thorough`, a unit whose correlations show no hint of a field is left without one.
        """
        sums = self._sums
        if not sums.can_search or sums.squares[self._index] <= 0:
            return 0.0
        self._residuals.fade()
        cross = sums.cross(self._index)
        if not sums.windowed:
            return self._fit_in(sums.whole, cross, thorough)
        search_cost, cost, seeker = self._layout.size / _USUAL_SIZE / 3, 0.0, self._seeker
        window = self.fit.window if self.fit and self.established else None
        if window is None:
            least_score, cost = self._even_odds + _HINT_ABOVE, search_cost
            window = seeker.first_window(cross, self._noise(0.0), least_score)
        if window is None:
            self.fit = None
            return cost
        for _ in range(_MOST_MOVES):
            cost += self._fit_in(window, cross, True)
            if not self.established:
                break
            cost += search_cost
            better = seeker.better_window(window, self.patch(), cross, self._noise(0.0))
            if better == window:
                break
            window = better
        return cost

    def patch(self) -> Patch:
        """The posterior mean, which is near zero while the fit is more likely to be of noise."""
        if self.fit is None:
            return Patch(np.zeros((self._layout.lags, self._layout.features, 1, 1)))
        return self._as_patch(self.fit, self.fit.chance * self.fit.tracker.weights())

    def accuracy(self, weights: Floats) -> float:
        """Of the present `weights`: the expected cosine if there is a field, times its chance."""
        fit = self.fit
        if fit is None or not (power := float(np.vdot(weights, weights)) / fit.chance**2):
            return 0.0
        wander = _WANDER_WEIGHT * self._wander * self._for_bias(fit)
        error = sum(self._errors(fit)) + (wander + self._seeker.missed) * power
        return math.sqrt(power / (power + error)) * fit.chance

    def standard_error(self) -> Patch:
        if self.fit is None:
            return self.patch()
        fit, posterior = self.fit, self.fit.tracker.posterior
        maps = np.square(fit.window.spread(posterior.space))
        variance = np.tensordot(np.square(posterior.time).T @ fit.tracker.variance(), maps, 1)
        counted, unseen = self._errors(fit)
        variance *= counted / max(variance.sum(), 1e-300)
        # What may be missing is most likely near the field, but may be anywhere.
        near = variance / max(counted, 1e-300)
        variance += unseen * (near + 1 / near.size) / 2
        return Patch(np.sqrt(variance), fit.window.box.top, fit.window.box.left)

    def draws(self, count: int, random: np.random.Generator) -> Patch:
        """From the posterior, widened by the same allowances as the accuracy."""
        if self.fit is None:
            return Patch(np.zeros((count, *self.patch().weights.shape)))
        fit, posterior, variance = self.fit, self.fit.tracker.posterior, self.fit.tracker.variance()
        widening = sum(self._errors(fit)) / (fit.tracker.error() + 1e-300)
        moved = random.standard_normal((count, *variance.shape)) * np.sqrt(widening * variance)
        return self._as_patch(
            fit, fit.tracker.weights() + posterior.time.T @ moved @ posterior.space
        )

    def _as_patch(self, fit: _Fit, weights: Floats) -> Patch:
        return Patch(fit.window.spread(weights), fit.window.box.top, fit.window.box.left)

    def _errors(self, fit: _Fit) -> tuple[float, float]:
        """The posterior's expected squared error, and an allowance for what it leaves out."""
        tracker, lobed = fit.tracker, fit.tracker.error()
        timing = tracker.posterior.timing_error * lobed / (tracker.first_error + 1e-300)
        unseen = _UNSEEN_FREEDOM * lobed / fit.lobed_freedom + _TIMING_WEIGHT * timing
        unseen *= 1 + _DISPERSION_WEIGHT * math.log(self._residuals.dispersion())
        noisier = max(1.0, self._noise(fit.explained) / fit.noise)
        noisier *= self._for_bias(fit)
        return noisier * (lobed + fit.detail_error), noisier * unseen

    def _for_bias(self, fit: _Fit) -> float:
        """Under a slow movie a few scenes decide the fit, and what it misses in them is bias."""
        uneven = min(1.0, math.log(self._residuals.dispersion(), _FULL_DISPERSION))
        return 1 + _SLOW_WEIGHT * fit.slowness * uneven

    def _fit_in(self, window: FitWindow, cross: Floats, thorough: bool) -> float:
        sums, old = self._sums, self.fit if self.established else None
        sources = sums.sources(window)
        cost = sums.windowed * sums.work_behind(sources) / _MULTIPLICATIONS_IN_A_SEARCH
        problem = self._problem(window, sources, cross, old.explained if old else 0.0)
        if not problem.covariance.products[0].any():
            return cost
        breadth = problem.cross.shape[1] / 256
        cost += problem.covariance.needs_spectrum * 5 * breadth**3
        if old and old.window == window:
            learner = PriorOptimiser(problem, old.prior, old.tracker.posterior.lobed)
        else:
            white = problem.whiten(problem.cross)
            spot = strongest_spot(white)
            if not thorough and spot.score < self._even_odds + _HINT_ABOVE:
                self.fit = None
                return cost + 1
            learner = PriorOptimiser.from_spot(problem, spot, white)
        learner.improve()
        self._start(window, problem, learner.prior)
        return cost + 4 + breadth * (5 * problem.cross.size / _USUAL_SIZE + 0.35 * learner.work)

    def _variance(self) -> float:
        return float(self._sums.squares[self._index] / self._sums.frames[self._index])

    def _noise(self, explained: float) -> float:
        variance = self._variance()
        repeated = self._repeats.added_noise(self._index, explained * variance)
        return self._residuals.dispersion() * ((1 - explained) * variance + repeated)

    def _problem(
        self, window: FitWindow, sources: Sources, cross: Floats, explained: float
    ) -> WindowRegression:
        """A unit that came late, or a window that did, has not seen the other's every frame.

        The correlations are then scaled to the covariance's frames, and the mismatch is noise,
        as is that of a covariance from other places.
        """
        covariance = self._sums.covariance(sources)
        scale = covariance.frames / self._sums.frames[self._index]
        noise = scale * self._noise(explained)
        dispersion = self._residuals.dispersion()
        mismatch = abs(1 - scale) if len(sources) == 1 else scale + 1 / len(sources)
        if self.fit:  # That noise has the response's own time course, so it counts for more.
            overlaps = self_overlaps(self.fit.prior.time.basis[:1])[0]
            mismatch *= 1 + float(np.square(overlaps[1:] / overlaps[0]).sum()) / 2
        noise += mismatch * explained * self._variance() * dispersion
        cross = scale * window.take(cross)
        shape = (self._layout.features, window.rows, window.cols)
        return WindowRegression(shape, covariance, cross, noise, dispersion)

    def _start(self, window: FitWindow, problem: WindowRegression, prior: LobePrior) -> None:
        posterior, precision = solve(problem, prior, self.established)
        frames, seen = problem.covariance.frames, self._sums.frames[self._index]
        before = self._noise(self.fit.explained if self.fit and self.established else 0.0)
        odds, signal = posterior.evidence - self._even_odds, max(0.0, posterior.explained) / frames
        left = (1 - signal / self._variance()) / max(0.5, 1 - posterior.freedom / seen)
        spread = math.sqrt(signal) if odds > _ESTABLISHED_ABOVE else 0.0
        tracker = ReducedRLS(posterior, precision, self._residuals, before, spread)
        freedom = max(1.0, float((1 - posterior.variance).sum()))
        detail = float(posterior.detail_variance.sum()) * posterior.detail.shape[1]
        explained = float(np.clip(1 - left, 0, 0.98))
        now, then = np.trace(problem.covariance.products[:2], axis1=1, axis2=2)[[0, -1]]
        slow = (then / now - _SLOW_ABOVE) / (1 - _SLOW_ABOVE) if self._layout.lags > 1 else 0.0
        slowness = float(np.clip(slow, 0, 1))
        self.fit = _Fit(window, prior, tracker, odds, explained, before, freedom, detail, slowness)
        self._measure_wander()

    def _measure_wander(self) -> None:
        """Compare with the filter from half the data.

        Their difference should be about as large as the present error. It is larger when the
        model is wrong in a way that the posterior cannot know.
        """
        frames, now = float(self._sums.frames[self._index]), self.patch()
        unit_length = Patch(now.weights / (np.linalg.norm(now.weights) + 1e-300), now.top, now.left)
        while len(self._earlier) > 1 and self._earlier[1][0] <= 0.6 * frames:
            self._earlier.pop(0)
        self._wander = _FIRST_WANDER
        if self._earlier and self._earlier[0][0] <= 0.8 * frames:
            then_frames, then = self._earlier[0]
            self._wander = unit_length.change_from(then) ** 2 * then_frames / (frames - then_frames)
        if not self._earlier or frames > 1.1 * self._earlier[-1][0]:
            self._earlier.append((frames, unit_length))
