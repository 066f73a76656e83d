"""The running sufficient statistics: X.T @ y on the whole grid, and X.T @ X in each window."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.adaptive.covariance import (
    LagCovariance,
    WhiteCovariance,
    cosine_basis,
    lag_products,
    whitened,
)
from rigtool.mapping.estimation.adaptive.window import MAX_WHOLE_GRID_CHECKS, Box, FitWindow
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.blas import add_product
from rigtool.mapping.estimation.lags import at_lag

# A new window catches up from a buffer of recent frames, which takes this much memory.
_BUFFER_BYTES = 192 << 20
# The most multiplications that it may spend on that, for a dedicated and for a shared covariance.
_DEDICATED_CATCH_UP, _SHARED_CATCH_UP = 2e10, 4e9
# It reads the buffer so many rows at a time.
_CATCH_UP_ROWS = 512
# Rows wait until there are this many, and are then added to the sums together.
_BATCH_ROWS = 64
# A large grid is not searched until the stimulus' spectrum has been measured on this many frames.
_MIN_SEARCH_FRAMES = 200
# A shared covariance is only an approximation, so more frames than this would gain little.
_MAX_SHARED_FRAMES = 2500
# A stimulus is white if frames correlate less than this, and the powers of its patterns spread no
# more than this beyond what chance gives.
_WHITE_TOLERANCE = 0.02

SourceWindows = tuple[FitWindow, ...]
"""Where an X.T @ X is measured: one window if it is dedicated, and several if it is shared.

With none, the stimulus is white noise, and its expected X.T @ X is used.
"""


@dataclass
class _RunningCovariance:
    """An X.T @ X that is being kept up to date, and the first row that it does not yet hold."""

    covariance: LagCovariance
    next_row: int
    shared: bool

    @property
    def is_complete(self) -> bool:
        """Whether it needs no more frames."""
        return self.shared and self.covariance.frames >= _MAX_SHARED_FRAMES


class SufficientStatistics:
    """X.T @ y for each unit, and X.T @ X for each window that is in use.

    The sums are added to in batches, or when they are asked for. A *row* is a frame, or one of the
    lags - 1 grey frames that are put into each gap. Rows are numbered from the start, and the
    latest are kept in a ring buffer.

    A large grid has no X.T @ X as a whole. To search it, the stimulus is taken to be *stationary*,
    with the same statistics everywhere, so that X.T @ X is about diagonal between the grid's
    cosine patterns. Only the lag products of those patterns are then needed.

    Args:
        memory_frames: a row that is `age` rows old has the weight exp(-age / memory_frames).
        max_dedicated: how many windows get an X.T @ X to themselves before they begin to share;
            see `source_windows`. With 0, no window is ever fine either.

    Attributes:
        grid: the box of all the checks.
        windowed: whether the grid is too large to be fitted whole.
        whole: the window of the whole grid, at full resolution.
        frames: (units,), how many frames each unit has counts for, after forgetting.
        squared_counts: (units,), y @ y, after forgetting.
    """

    def __init__(self, layout: FilterLayout, memory_frames: float, max_dedicated: int) -> None:
        self.grid = Box(0, layout.rows, 0, layout.cols)
        self.windowed = layout.rows * layout.cols > MAX_WHOLE_GRID_CHECKS
        self.whole = FitWindow(self.grid, layout.rows, layout.cols)
        self.frames = np.zeros(0)
        self.squared_counts = np.zeros(0)
        self._layout, self._lags = layout, layout.lags
        self._memory_frames = memory_frames
        self._max_dedicated = max_dedicated

        points = layout.size // layout.lags
        capacity = _CATCH_UP_ROWS + 4 * layout.lags
        if self.windowed:
            capacity = max(capacity, _BUFFER_BYTES // (2 * points))
        self._buffer = np.zeros((capacity, *layout.shape[1:]), "f2" if self.windowed else "f8")
        self._is_frame = np.zeros(capacity)
        self._end_row = layout.lags - 1  # One past the newest row.
        self._pending_row = self._end_row  # The first row that is not yet in `_cross`.
        self._pending_counts = np.zeros((0, 0))  # (units, rows), from that row on.
        self._cross = np.zeros((layout.lags, 0, points))  # (lags, units, points)

        # On a large grid only: the cosine patterns' lag products, and each check's sum of squares.
        self._cosine_products = np.zeros((layout.lags, points))
        self._cosine_frames = 0.0
        self._check_power = np.zeros(points)

        self._covariances: dict[SourceWindows, _RunningCovariance] = {}
        if not self.windowed:
            self.covariance((self.whole,))

    def add_units(self, count: int) -> None:
        """Make room for `count` more units, whose earlier counts are taken as 0."""
        self.frames = with_more_rows(self.frames, count)
        self.squared_counts = with_more_rows(self.squared_counts, count)
        self._pending_counts = with_more_rows(self._pending_counts, count)
        self._cross = np.pad(self._cross, ((0, 0), (0, count), (0, 0)))

    def add(self, history: Floats, counts: Floats, follows: bool) -> None:
        """Take in a block of frames.

        Args:
            history: (lags - 1 + frames, features, rows, cols), centred.
            counts: (frames, units), centred.
            follows: false after a gap. Grey rows and the whole history are then stored, and the
                rows before the block's first frame get counts of 0.
        """
        lead = self._lags - 1
        if follows:
            grey_rows = 0
            rows = history[lead:]
            row_counts = counts.T
        else:
            grey_rows = lead
            rows = np.concatenate([np.zeros_like(history[:lead]), history])
            row_counts = np.pad(counts.T, ((0, 0), (2 * lead, 0)))
        slots = np.arange(self._end_row, self._end_row + len(rows)) % len(self._buffer)
        self._buffer[slots] = rows
        self._is_frame[slots] = np.arange(len(rows)) >= grey_rows
        self._end_row += len(rows)
        self._pending_counts = np.concatenate([self._pending_counts, row_counts], axis=1)

        keep = math.exp(-len(rows) / self._memory_frames)
        weights = self._root_weights(len(counts)) ** 2
        self.frames = keep * self.frames + weights.sum()
        self.squared_counts = keep * self.squared_counts + weights @ (counts * counts)
        if self._end_row - self._pending_row >= _BATCH_ROWS:
            self._sum_pending()

    def cross(self, unit: int) -> Floats:
        """Return a unit's X.T @ y up to the newest frame, as (lags, features, rows, cols)."""
        history, _, keep = self._read(self._pending_row, self._end_row, self.whole)
        counts = self._pending_counts[unit] * self._root_weights(self._pending_counts.shape[1])
        pending = [counts @ at_lag(history, self._lags, lag) for lag in range(self._lags)]
        return (keep * self._cross[:, unit] + pending).reshape(self._layout.shape)

    def whiten(self, cross: Floats, unit: int, noise: float) -> Floats:
        """Give a unit's X.T @ y on a large grid white noise of variance 1.

        The stimulus is taken to be stationary.

        Args:
            cross: (lags, features, rows, cols), as is the result.
            noise: the noise variance of the unit's counts.
        """
        lags, _, rows, cols = shape = self._layout.shape
        down, across = cosine_basis(rows), cosine_basis(cols)
        scores = (down @ cross @ across.T).reshape(lags, -1)
        share_of_frames = self.frames[unit] / max(self._cosine_frames, 1e-200)
        white = whitened(scores, self._cosine_products * noise * share_of_frames)
        return down.T @ white.reshape(shape) @ across

    def expected_cross(self, weights: Floats, unit: int) -> Floats:
        """Return X.T @ X @ weights on a large grid, over a unit's frames.

        The stimulus is taken to be stationary.

        Args:
            weights: (lags, features, rows, cols), as is the result.
        """
        lags, _, rows, cols = shape = self._layout.shape
        down, across = cosine_basis(rows), cosine_basis(cols)
        coefficients = (down @ weights @ across.T).reshape(lags, -1)
        expected = np.zeros_like(self._cosine_products)
        for lag in range(lags):
            expected += self._cosine_products[np.abs(np.arange(lags) - lag)] * coefficients[lag]
        return down.T @ expected.reshape(shape) @ across * self.frames[unit] / self._cosine_frames

    @property
    def can_search(self) -> bool:
        """Whether enough of the stimulus has been seen to look for fields."""
        needed = min(_MIN_SEARCH_FRAMES, self._memory_frames / 2)
        return not self.windowed or self._cosine_frames > needed

    def window_for(self, wanted: Box, fine: bool) -> FitWindow:
        """Return a window that holds `wanted`, preferring one whose X.T @ X is already kept."""
        ideal = FitWindow.holding(wanted, self.grid, fine and self._max_dedicated > 0)
        for window in self._dedicated_windows():
            if window.has_shape_of(ideal) and window.box.holds(wanted):
                return window
        return ideal

    def source_windows(self, window: FitWindow, is_weak: bool = False) -> SourceWindows:
        """Return where a window's X.T @ X is measured: in the window itself, unless many need one.

        If frames are independent and the stimulus is stationary, the mean of a few places serves
        every window of one shape, at the price of a little more noise. For white noise, so does
        the expected X.T @ X, which costs nothing.

        Args:
            is_weak: the filter explains so little that it would hardly gain from its own X.T @ X.
        """
        if (window,) in self._covariances:
            return (window,)
        is_crowded = len(self.frames) > self._max_dedicated
        has_room = len(self._dedicated_windows()) < self._max_dedicated
        if ((is_weak and is_crowded) or not has_room) and self._is_white():
            return ()
        if has_room or not self._can_share():
            return (window,)
        return window.in_each_quarter(self.grid)

    def white_covariance(self, window: FitWindow, unit: int) -> LagCovariance:
        """Return the X.T @ X that white noise is expected to give, over a unit's frames."""
        frames = float(self.frames[unit])
        power = self._cosine_products[0].mean() * frames / self._cosine_frames
        return WhiteCovariance(self._lags, self._points(window), power, frames)

    def weight_left(self, row: int) -> float:
        """Return the weight that forgetting leaves to the sums of when `rows` was `row`."""
        return math.exp((row - self._end_row) / self._memory_frames)

    @property
    def has_covariances(self) -> bool:
        """Whether any X.T @ X is being kept."""
        return bool(self._covariances)

    @property
    def rows(self) -> int:
        """How many rows there have been."""
        return self._end_row

    def catch_up_multiplications(self, sources: SourceWindows) -> float:
        """Return how many multiplications `covariance` would now take."""
        running = self._covariances.get(sources)
        if not sources or (running and running.is_complete):
            return 0.0
        next_row = running.next_row if running else self._first_row(sources)
        return (self._end_row - next_row) * self._multiplications_per_row(sources)

    def covariance(self, sources: SourceWindows) -> LagCovariance:
        """Return X.T @ X, averaged over some windows, and keep it up to date from now on.

        A new one starts from the rows in the buffer, so it may hold fewer frames than `cross` does.
        """
        if sources not in self._covariances:
            self._covariances[sources] = _RunningCovariance(
                covariance=LagCovariance(self._lags, self._points(sources[0])),
                next_row=self._first_row(sources),
                shared=len(sources) > 1,
            )
        running = self._covariances[sources]
        while running.next_row < self._end_row and not running.is_complete:
            start = running.next_row
            running.next_row = min(self._end_row, start + _CATCH_UP_ROWS)
            reads = [self._read(start, running.next_row, window) for window in sources]
            histories = np.stack([history for history, _, _ in reads]) / math.sqrt(len(reads))
            if not running.covariance.frames:  # What came before its first row is taken as grey.
                histories[:, : self._lags - 1] = 0
            _, frames, keep = reads[0]
            running.covariance.add(histories, frames, keep)
        return running.covariance

    def keep_only(self, windows: Collection[FitWindow]) -> None:
        """Drop every X.T @ X that these windows cannot use.

        Shared ones of the usual resolution stay, since they are small and the next unit needs them.
        """
        self._covariances = {
            sources: running
            for sources, running in self._covariances.items()
            if (running.shared and not sources[0].is_fine)
            or (running.shared and any(sources[0].has_shape_of(window) for window in windows))
            or (not running.shared and sources[0] in windows)
        }

    def _dedicated_windows(self) -> list[FitWindow]:
        return [sources[0] for sources in self._covariances if len(sources) == 1]

    def _points(self, window: FitWindow) -> int:
        return self._layout.features * window.rows * window.cols

    def _multiplications_per_row(self, sources: SourceWindows) -> int:
        return len(sources) * self._lags * self._points(sources[0]) ** 2

    def _can_share(self) -> bool:
        """Return whether frames are about independent, with about equal power at every check."""
        if not self.windowed or not self._check_power.any():
            return False
        by_lag, power = self._cosine_products.sum(axis=1), self._check_power
        independent = np.abs(by_lag[1:]).max(initial=0) < 0.1 * by_lag[0]
        return bool(independent and power.std() < 0.35 * power.mean())

    def _is_white(self) -> bool:
        """Return whether all checks of all frames are about uncorrelated, and of equal power."""
        if self._layout.features > 1 or not self._can_share():
            return False
        by_lag, power = self._cosine_products.sum(axis=1), self._cosine_products[0]
        chance_spread = math.sqrt(2 / self._cosine_frames)
        return bool(
            np.abs(by_lag[1:]).max(initial=0) < _WHITE_TOLERANCE * by_lag[0]
            and power.std() < (chance_spread + _WHITE_TOLERANCE) * power.mean()
        )

    def _first_row(self, sources: SourceWindows) -> int:
        """Return the oldest row that a new X.T @ X can afford, with its history in the buffer."""
        budget = _DEDICATED_CATCH_UP if len(sources) == 1 else _SHARED_CATCH_UP
        affordable = budget / self._multiplications_per_row(sources)
        rows = min(len(self._buffer), max(_CATCH_UP_ROWS, int(affordable)))
        return max(0, self._end_row - rows) + self._lags - 1

    def _sum_pending(self) -> None:
        """Add the pending rows to every running sum."""
        history, frames, keep = self._read(self._pending_row, self._end_row, self.whole)
        weighted = self._pending_counts * self._root_weights(self._pending_counts.shape[1])
        counts = np.ascontiguousarray(weighted.T)
        if keep < 1:
            self._cross *= keep
        for lag in range(self._lags):
            add_product(self._cross[lag], counts, at_lag(history, self._lags, lag))
        self._pending_counts = self._pending_counts[:, :0]
        self._pending_row = self._end_row
        if self.windowed:
            _, _, rows, cols = self._layout.shape
            maps = history.reshape(-1, rows, cols)
            coefficients = cosine_basis(rows) @ maps @ cosine_basis(cols).T
            products = lag_products(coefficients.reshape(len(history), -1), self._lags)
            self._cosine_products = keep * self._cosine_products + products
            self._cosine_frames = keep * self._cosine_frames + frames
            self._check_power = keep * self._check_power + np.square(history).sum(axis=0)
        for sources in self._covariances:
            self.covariance(sources)

    def _read(self, start: int, stop: int, window: FitWindow) -> tuple[Floats, float, float]:
        """Read the rows from `start` up to `stop` out of the buffer.

        Returns:
            history: (lags - 1 + rows, points), each row times the square root of its weight.
            frames: the summed weight of the rows that are frames.
            keep: the weight left to everything before `start`.
        """
        slots = np.arange(start + 1 - self._lags, stop) % len(self._buffer)
        down, across = window.slices
        history = window.sample(self._buffer[slots, :, down, across])
        root_weights = self._root_weights(len(slots))
        if math.isfinite(self._memory_frames):
            history *= root_weights[:, np.newaxis]
        frames = (self._is_frame[slots] * root_weights**2)[self._lags - 1 :].sum()
        return history, float(frames), math.exp((start - stop) / self._memory_frames)

    def _root_weights(self, rows: int) -> NDArray:
        """Return the square root of the weight of each of the last `rows` rows, oldest first."""
        return np.exp(np.arange(1 - rows, 1) / (2 * self._memory_frames))
