"""The `adaptive` estimator: shared statistics, a fit for each unit, and whose turn it is."""

import math

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.errors import RigtoolError
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.adaptive.posterior import Posterior
from rigtool.mapping.estimation.adaptive.repeats import RepeatNoise
from rigtool.mapping.estimation.adaptive.statistics import SufficientStatistics
from rigtool.mapping.estimation.adaptive.unit import UnitEstimate
from rigtool.mapping.estimation.adaptive.window import LARGEST_WHOLE_GRID, FitWindow
from rigtool.mapping.estimation.base import Estimator, FilterLayout
from rigtool.mapping.estimation.kernels import remove_running_mean
from rigtool.mapping.estimation.patches import Patches

# A unit is refitted when its recording or its spikes have grown by this share: the first, or twice
# that on the side, or the second once it is accurate.
_GROWTH, _SLOW_GROWTH, _ACCURATE = 0.25, 0.7, 0.95
_SHORTEST_WAIT_S = 0.5
_FEWEST_SPIKES = 8
_QUIET_S, _QUIET_SPIKES, _QUIET_BELOW = 1.0, 4.0, 0.05
# Refits are rationed by a count of their work, not by a clock, so that a replay repeats them. One
# unit of work is about 2.5 ms, and this much is allowed for each second of recording.
_WORK_PER_S = 150.0
_SIDE_WORK_PER_S = 22.0
_MOST_OWN_WINDOWS = 8
_MOST_BYTES = 4 << 30


class AdaptiveEstimator(Estimator):
    """Each unit gets its own prior, window and RLS.

    Args:
        drift_s: the time constant of the running mean that stimulus and counts both lose.
        forgetting_s: the time constant with which old frames lose weight.
        on_the_side: this model is only for comparison, so it gets less time and larger blocks.
    """

    def __init__(
        self,
        layout: FilterLayout,
        drift_s: float = math.inf,
        forgetting_s: float = math.inf,
        is_comparison: bool = False,
    ) -> None:
        _check_size(layout)
        self._layout, self._on_the_side = layout, is_comparison
        self._memory_frames = max(64.0, forgetting_s * layout.frame_rate_hz)
        own = 0 if is_comparison else _MOST_OWN_WINDOWS
        self._sums, self._repeats = (
            SufficientStatistics(layout, self._memory_frames, own),
            RepeatNoise(layout),
        )
        self._units: list[UnitEstimate] = []
        self._slowest_share = min(0.5, 1 / (drift_s * layout.frame_rate_hz))
        self._mean_x, self._mean_y = np.zeros(layout.size // layout.lags), np.zeros(0)
        self._seen_x = self._seen_y = 0
        self._past: Floats | None = None
        self._totals = self._at_refit = np.zeros((0, 2))  # Frames and spikes.
        self._growth, self._recent = np.zeros(0), np.zeros(0)
        self._credit = 0.0
        self._patches: Patches | None = None

    @property
    def block_frames(self) -> int:
        """Short for a few units, whose plot should follow at once, and long for a probe."""
        seconds = 0.5 if self._on_the_side else min(0.25, 0.04 + 0.002 * len(self._units))
        return int(np.clip(round(seconds * self._layout.frame_rate_hz), 1, 64))

    def add_units(self, count: int) -> None:
        self._sums.add_units(count)
        self._repeats.add_units(count)
        new = range(len(self._units), len(self._units) + count)
        self._units += [
            UnitEstimate(index, self._layout, self._sums, self._repeats) for index in new
        ]
        self._mean_y = with_more_rows(self._mean_y, count)
        self._totals = with_more_rows(self._totals, count)
        self._at_refit = with_more_rows(self._at_refit, count)
        self._recent = with_more_rows(self._recent, count)
        self._growth = with_more_rows(self._growth, count, _GROWTH)
        self._patches = None

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        follows = follows and self._past is not None
        x, y = self._centred(history, follows), np.array(counts, np.float64, order="C")
        remove_running_mean(y, self._mean_y, self._seen_y, self._slowest_share)
        self._seen_y += len(y)
        self._repeats.add(history[-len(y) :], y)

        by_unit, keep = y.T.copy(), math.exp(-len(y) / self._memory_frames)
        views: dict[FitWindow, Floats] = {}
        for unit, own, quiet in zip(self._units, by_unit, self._quiet(counts), strict=True):
            if unit.fit:
                if (view := views.get(window := unit.fit.window)) is None:
                    view = views[window] = window.take(x)
                try:
                    unit.fit.tracker.update(view, own, quiet, keep)
                except np.linalg.LinAlgError:  # Rounding spoiled its P. The next refit renews it.
                    unit.fit = None
        self._sums.add(x, by_unit.T, follows)
        self._totals[:, 0] += len(y)
        self._totals[:, 1] += np.abs(counts).sum(axis=0)
        self._patches = None
        self._refit_those_due(len(y))

    def finish(self) -> None:
        stale = self._totals[:, 0] > self._at_refit[:, 0]
        for index, unit in enumerate(self._units):
            if stale[index] or unit.fit is None:
                self._refit(index, thorough=True)

    def frozen(self) -> Patches:
        if self._patches is None:
            self._patches = Patches(unit.patch() for unit in self._units)
        return self._patches

    def field(self, unit: int) -> tuple[Floats, Floats]:
        chosen, grid = self._units[unit], self._layout.shape[2:]
        return chosen.patch().on_grid(*grid), chosen.standard_error().on_grid(*grid)

    def patch(self, unit: int) -> Patch:
        return self._units[unit].patch()

    def draws(self, unit: int, count: int, random: np.random.Generator) -> Patch:
        return self._units[unit].draws(count, random)

    def posterior(self, unit: int) -> Posterior | None:
        """As of the unit's last refit, in its window's points."""
        fit = self._units[unit].fit
        return fit.tracker.posterior if fit else None

    def accuracy(self) -> Floats:
        pairs = zip(self._units, self.frozen(), strict=True)
        return np.array([unit.accuracy(patch.weights) for unit, patch in pairs])

    def _centred(self, history: Floats, follows: bool) -> Floats:
        lead = self._layout.lags - 1
        fresh = np.array(history[lead * follows :], np.float64, order="C")
        flat = fresh.reshape(len(fresh), -1)
        remove_running_mean(flat, self._mean_x, self._seen_x, self._slowest_share)
        self._seen_x += len(fresh)
        centred = np.concatenate([self._past, fresh]) if follows else fresh
        self._past = centred[len(centred) - lead :]
        return centred

    def _quiet(self, counts: Floats) -> list[bool]:
        """Which units have lately fired far less than usual. Lately is a few spikes' time."""
        usual = (self._totals[:, 1] + 1) / (self._totals[:, 0] + 1)
        memory = np.maximum(_QUIET_SPIKES / usual, _QUIET_S * self._layout.frame_rate_hz)
        self._recent += -np.expm1(-len(counts) / memory) * (np.abs(counts).mean(0) - self._recent)
        return (self._recent < _QUIET_BELOW * usual).tolist()

    def _refit_those_due(self, frames: int) -> None:
        """The most overdue go first, for as long as this block's ration of work lasts."""
        rate_hz, fresh = self._layout.frame_rate_hz, self._totals - self._at_refit
        ration = (_SIDE_WORK_PER_S if self._on_the_side else _WORK_PER_S) * frames / rate_hz
        self._credit = min(0.0, self._credit) + ration
        growth = fresh / np.maximum(self._at_refit, 1.0)
        overdue = np.maximum(growth.max(axis=1), fresh[:, 0] / self._memory_frames) / self._growth
        ready = (fresh[:, 0] >= _SHORTEST_WAIT_S * rate_hz) & (self._totals[:, 1] >= _FEWEST_SPIKES)
        due = np.flatnonzero(ready & (overdue >= 1))
        thorough = not self._on_the_side and len(self._units) <= 16
        for index in due[np.argsort(-overdue[due], kind="stable")]:
            if self._credit <= 0:
                break
            self._credit -= self._refit(index, thorough)

    def _refit(self, index: int, thorough: bool) -> float:
        self._at_refit[index], self._patches = self._totals[index], None
        unit = self._units[index]
        try:
            cost = unit.refit(thorough)
        except np.linalg.LinAlgError:  # One unit's degenerate data must not stop the others.
            cost, unit.fit = 1.0, None
        accurate = unit.accuracy(unit.patch().weights) > _ACCURATE
        self._growth[index] = _SLOW_GROWTH if accurate else _GROWTH * (1 + self._on_the_side)
        if self._sums.windowed:
            self._sums.keep_only({unit.fit.window for unit in self._units if unit.fit})
        return cost


def _check_size(layout: FilterLayout) -> None:
    points = layout.features * min(layout.rows * layout.cols, LARGEST_WHOLE_GRID)
    if (needed := 8 * layout.lags * points**2) > _MOST_BYTES:
        raise RigtoolError(
            f"{layout.lags} lags of {layout.features} feature(s) need {needed / 1e9:.1f} GB; "
            f"the limit is {_MOST_BYTES / 1e9:.1f} GB. Use fewer lags or fewer features."
        )
