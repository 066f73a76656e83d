"""The running sufficient statistics: X.T @ y on the whole grid, and X.T @ X in each window."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.adaptive.covariance import (
    LagCovariance,
    cosine_basis,
    lag_products,
    whitened,
)
from rigtool.mapping.estimation.adaptive.window import LARGEST_WHOLE_GRID, Box, FitWindow
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.blas import add_product
from rigtool.mapping.estimation.lags import at_lag

# A new window catches up from the frames that are kept, which take at most this much memory.
_KEPT_BYTES = 192 << 20
# The most multiplications that it may spend on that: for a window's own, and for a shared one.
_OWN_CATCH_UP, _SHARED_CATCH_UP = 2e10, 4e9
_ROWS_AT_ONCE = 512
_ROWS_IN_A_BATCH = 64
_FEWEST_FRAMES = 200
# A shared covariance is only a likeness, so there is little to gain from more frames than this.
_SHARED_FRAMES = 2500

Sources = tuple[FitWindow, ...]


@dataclass
class _Followed:
    covariance: LagCovariance
    position: int
    shared: bool

    @property
    def is_full(self) -> bool:
        return self.shared and self.covariance.frames >= _SHARED_FRAMES


class SufficientStatistics:
    """Sums are added to in batches, or when they are asked for.

    A *row* is a frame, or one of the grey frames that are put into each gap.

    Args:
        most_own: how many windows are followed singly before they begin to share; see `sources`.
            With none, no window is ever fine either.

    Attributes:
        windowed: whether the grid is too large to be fitted whole.
        whole: the window of the whole grid, if it is not.
        frames: (units,), how many each unit has counts for, after forgetting.
        squares: (units,), their sum of squares.
    """

    def __init__(self, layout: FilterLayout, memory_frames: float, most_own: int) -> None:
        self.grid = Box(0, layout.rows, 0, layout.cols)
        self.windowed = layout.rows * layout.cols > LARGEST_WHOLE_GRID
        self.whole = FitWindow(self.grid, layout.rows, layout.cols)
        self.frames = self.squares = np.zeros(0)
        self._layout, self._lags, self._memory = layout, layout.lags, memory_frames
        points = layout.size // layout.lags
        capacity = _ROWS_AT_ONCE + 4 * layout.lags
        if self.windowed:
            capacity = max(capacity, _KEPT_BYTES // (2 * points))
        self._rows = np.zeros((capacity, *layout.shape[1:]), "f2" if self.windowed else "f8")
        self._is_frame = np.zeros(capacity)
        self._end = self._summed_to = layout.lags - 1
        self._waiting = np.zeros((0, 0))  # (units, rows): counts from `_summed_to` on.
        self._cross = np.zeros((layout.lags, 0, points))
        self._wave_products, self._wave_frames = np.zeros((layout.lags, points)), 0.0
        self._check_power, self._most_own = np.zeros(points), most_own
        self._followed: dict[Sources, _Followed] = {}
        if not self.windowed:
            self.covariance((self.whole,))

    def add_units(self, count: int) -> None:
        self.frames = with_more_rows(self.frames, count)
        self.squares = with_more_rows(self.squares, count)
        self._waiting = with_more_rows(self._waiting, count)
        self._cross = np.pad(self._cross, ((0, 0), (0, count), (0, 0)))

    def add(self, history: Floats, counts: Floats, follows: bool) -> None:
        """Take centred (lags - 1 + frames, features, rows, cols) and (frames, units)."""
        lead, padding = self._lags - 1, 0
        rows, responses = history[lead:], counts.T
        if not follows:
            rows, padding = np.concatenate([np.zeros_like(history[:lead]), history]), lead
            responses = np.pad(responses, ((0, 0), (2 * lead, 0)))
        places = np.arange(self._end, self._end + len(rows)) % len(self._rows)
        self._rows[places], self._is_frame[places] = rows, np.arange(len(rows)) >= padding
        self._end += len(rows)
        self._waiting = np.concatenate([self._waiting, responses], axis=1)
        keep, weights = math.exp(-len(rows) / self._memory), self._fade(len(counts)) ** 2
        self.frames = keep * self.frames + weights.sum()
        self.squares = keep * self.squares + weights @ (counts * counts)
        if self._end - self._summed_to >= _ROWS_IN_A_BATCH:
            self._sum_waiting()

    def cross(self, unit: int) -> Floats:
        """X.T @ y, as (lags, features, rows, cols)."""
        history, _, keep = self._read(self._summed_to, self._end, self.whole)
        counts = self._waiting[unit] * self._fade(self._waiting.shape[1])
        fresh = [counts @ at_lag(history, self._lags, lag) for lag in range(self._lags)]
        return (keep * self._cross[:, unit] + fresh).reshape(self._layout.shape)

    def whiten(self, cross: Floats, unit: int, noise: float) -> Floats:
        """A unit's `cross` with white noise of variance 1, if the stimulus is alike everywhere."""
        lags, _, rows, cols = shape = self._layout.shape
        down, across = cosine_basis(rows), cosine_basis(cols)
        scores = (down @ cross @ across.T).reshape(lags, -1)
        share = self.frames[unit] / max(self._wave_frames, 1e-200)
        return (
            down.T @ whitened(scores, self._wave_products * noise * share).reshape(shape) @ across
        )

    def expected_cross(self, weights: Floats, unit: int) -> Floats:
        """The `cross` that a filter on the grid would give, if the stimulus is alike everywhere."""
        lags, _, rows, cols = shape = self._layout.shape
        down, across = cosine_basis(rows), cosine_basis(cols)
        waves, expected = (
            (down @ weights @ across.T).reshape(lags, -1),
            np.zeros_like(self._wave_products),
        )
        for lag in range(lags):
            expected += self._wave_products[np.abs(np.arange(lags) - lag)] * waves[lag]
        return down.T @ expected.reshape(shape) @ across * self.frames[unit] / self._wave_frames

    @property
    def can_search(self) -> bool:
        return not self.windowed or self._wave_frames > min(_FEWEST_FRAMES, self._memory / 2)

    def window_for(self, wanted: Box, fine: bool) -> FitWindow:
        """One that is already followed if it will do, since that costs nothing."""
        ideal = FitWindow.holding(wanted, self.grid, fine and self._most_own > 0)
        own = (sources[0] for sources in self._followed if len(sources) == 1)
        return next((w for w in own if w.is_like(ideal) and w.box.holds(wanted)), ideal)

    def sources(self, window: FitWindow) -> Sources:
        """Where a window's X.T @ X is measured: in the window itself, unless many need one.

        If frames are independent and the stimulus is alike everywhere, the mean of a few places
        serves every window of a size, at the price of a little more noise.
        """
        own = sum(len(sources) == 1 for sources in self._followed)
        if (window,) in self._followed or own < self._most_own or not self._is_alike_everywhere():
            return (window,)
        return window.in_each_quarter(self.grid)

    def work_behind(self, sources: Sources) -> float:
        """The multiplications that `covariance` would now take."""
        followed = self._followed.get(sources)
        if followed and followed.is_full:
            return 0.0
        rows = self._end - (followed.position if followed else self._first_row(sources))
        return rows * len(sources) * self._lags * self._points(sources[0]) ** 2

    def covariance(self, sources: Sources) -> LagCovariance:
        """X.T @ X, which is followed from now on. It catches up on the rows that are kept."""
        if sources not in self._followed:
            empty = LagCovariance(self._lags, self._points(sources[0]))
            self._followed[sources] = _Followed(empty, self._first_row(sources), len(sources) > 1)
        followed = self._followed[sources]
        while followed.position < self._end and not followed.is_full:
            start, first = followed.position, not followed.covariance.frames
            followed.position = min(self._end, start + _ROWS_AT_ONCE)
            parts = [self._read(start, followed.position, window) for window in sources]
            histories = np.stack([history for history, _, _ in parts]) / math.sqrt(len(parts))
            if first:  # What came before its first row is not in it.
                histories[:, : self._lags - 1] = 0
            followed.covariance.add(histories, *parts[0][1:])
        return followed.covariance

    def keep_only(self, windows: Collection[FitWindow]) -> None:
        """Stop following the other windows. Small shared covariances stay, for the next unit."""
        kept = {*((w,) for w in windows), *(w.in_each_quarter(self.grid) for w in windows)}
        kept.update(s for s in self._followed if len(s) > 1 and not s[0].is_fine)
        self._followed = {key: value for key, value in self._followed.items() if key in kept}

    def _points(self, window: FitWindow) -> int:
        return self._layout.features * window.rows * window.cols

    def _is_alike_everywhere(self) -> bool:
        if not self.windowed or not self._check_power.any():
            return False
        by_lag, power = self._wave_products.sum(axis=1), self._check_power
        independent = np.abs(by_lag[1:]).max(initial=0) < 0.1 * by_lag[0]
        return bool(independent and power.std() < 0.35 * power.mean())

    def _first_row(self, sources: Sources) -> int:
        work = _OWN_CATCH_UP if len(sources) == 1 else _SHARED_CATCH_UP
        affordable = work / (len(sources) * self._lags * self._points(sources[0]) ** 2)
        rows = min(len(self._rows), max(_ROWS_AT_ONCE, int(affordable)))
        return max(0, self._end - rows) + self._lags - 1

    def _sum_waiting(self) -> None:
        history, frames, keep = self._read(self._summed_to, self._end, self.whole)
        counts = np.ascontiguousarray((self._waiting * self._fade(self._waiting.shape[1])).T)
        if keep < 1:
            self._cross *= keep
        for lag in range(self._lags):
            add_product(self._cross[lag], counts, at_lag(history, self._lags, lag))
        self._waiting, self._summed_to = self._waiting[:, :0], self._end
        if self.windowed:
            _, _, rows, cols = self._layout.shape
            waves = cosine_basis(rows) @ history.reshape(-1, rows, cols) @ cosine_basis(cols).T
            products = lag_products(waves.reshape(len(history), -1), self._lags)
            self._wave_products = keep * self._wave_products + products
            self._check_power = keep * self._check_power + np.square(history).sum(axis=0)
            self._wave_frames = keep * self._wave_frames + frames
        for sources in self._followed:
            self.covariance(sources)

    def _read(self, start: int, stop: int, window: FitWindow) -> tuple[Floats, float, float]:
        """Some rows' history, faded; how many frames that is; and the weight left to the past."""
        places = np.arange(start + 1 - self._lags, stop) % len(self._rows)
        down, across = window.slices
        history, fade = window.sample(self._rows[places, :, down, across]), self._fade(len(places))
        if math.isfinite(self._memory):
            history *= fade[:, np.newaxis]
        frames = (self._is_frame[places] * fade**2)[self._lags - 1 :].sum()
        return history, float(frames), math.exp((start - stop) / self._memory)

    def _fade(self, rows: int) -> NDArray:
        """The square root of the weight of each of the last rows."""
        return np.exp(np.arange(1 - rows, 1) / (2 * self._memory))
