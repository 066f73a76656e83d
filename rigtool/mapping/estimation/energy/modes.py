"""The regressors of one unit's energy model, made from the filter bank around its location."""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.location.courses import TimeCourses
from rigtool.mapping.estimation.location.filter_bank import (
    ENERGY,
    ORIENTATIONS,
    RECTIFIED,
    SUSTAINED,
    FilterBank,
    Level,
)
from rigtool.mapping.estimation.location.scan import Location

LINEAR, STRENGTH, SHAPE, TIMING, TUNING = range(5)
"""The groups of modes. Each group has one prior variance, which is learned."""
GROUPS = 5

# The pooling window's standard deviation and reach, in sizes of the level's filters.
_POOLING, _REACH = 0.5, 1.7


@dataclass(frozen=True)
class Modes:
    """A unit's regressors. Each *mode* is a weighted sum of features, through a time course.

        x[t, m] = sum over lags k of courses[m, k] (features[t - k, columns] @ weights)[sums[m]]

    Attributes:
        level: the one whose size is nearest the field's.
        columns: (columns,), the bank's features that are used.
        weights: (columns, sums).
        sums: (modes,), which weighted sum each mode filters.
        courses: (modes, lags).
        groups: (modes,), such as LINEAR or TUNING.
    """

    level: Level
    columns: NDArray[np.intp]
    weights: NDArray[np.float32]
    sums: NDArray[np.intp]
    courses: Floats
    groups: NDArray[np.intp]

    @property
    def parents(self) -> NDArray[np.intp]:
        """For each of the (modes,), the STRENGTH mode that it reshapes or retimes; else itself."""
        modes = np.arange(len(self.groups))
        return np.maximum.accumulate(np.where(np.isin(self.groups, (SHAPE, TIMING)), 0, modes))

    def design(self, features: NDArray) -> Floats:
        """Return (frames, modes), from (lags - 1 + frames, len(columns)) features."""
        return _filter(features @ self.weights, self.sums, self.courses)


def modes_for(bank: FilterBank, courses: TimeCourses, location: Location) -> Modes:
    """Choose the modes for a field at a location.

    They are the first-order planes; each untuned second-order plane pooled under a Gaussian, at
    this size and the sizes on either side; the Gaussian's derivatives, which move and reshape it;
    the time course's derivatives; and the orientation tuning at each size.
    """
    tuned_levels = [level for level in bank.levels if level.second > 3] or bank.levels
    level = min(tuned_levels, key=lambda level: abs(math.log(level.size / location.size)))
    coarser = next((other for other in bank.levels if other.size > level.size), None)
    single, paired = (
        _course_and_derivatives(location.courses @ bumps)
        for bumps in (courses.single, courses.paired)
    )
    builder = _Builder()

    nearest = int(_squared_distances(level, location).argmin())
    for plane, order in enumerate(level.orders):
        timed = single[:2] if sum(order) <= 1 else single[:1]
        builder.add(
            level, {plane: 1.0}, [nearest], np.ones(1), [(LINEAR, course) for course in timed]
        )

    places, (pool, *shapes) = _pooling_windows(level, location)
    for plane, timed in ((RECTIFIED, single), (SUSTAINED, paired)):
        planes = {level.first + plane: 1.0}
        timings = [(TIMING, course) for course in timed[1:]]
        builder.add(level, planes, places, pool, [(STRENGTH, timed[0]), *timings])
        for shape in shapes:
            builder.add(level, planes, places, shape, [(SHAPE, timed[0])])
    builder.add(level, {level.first + ENERGY: 1.0}, places, pool, [(STRENGTH, single[0])])

    scales = [(level, SUSTAINED, places, pool)]
    if level.second > 3 + bank.tuned:
        fine = 3 + bank.tuned
        scales.append((level, fine, places, pool))
        builder.add(level, {level.first + fine: 1.0}, places, pool, [(STRENGTH, paired[0])])
        for shape in shapes:
            builder.add(level, {level.first + fine: 1.0}, places, shape, [(SHAPE, paired[0])])
    if coarser:
        coarse_places, (coarse_pool, *_) = _pooling_windows(coarser, location)
        scales.append((coarser, SUSTAINED, coarse_places, coarse_pool))
        planes = {coarser.first + SUSTAINED: 1.0}
        builder.add(coarser, planes, coarse_places, coarse_pool, [(STRENGTH, paired[0])])
    for of_level, untuned, at, window in scales:
        if of_level.second > untuned + 1:
            for contrast in _tuning_contrasts(bank):
                first_tuned = of_level.first + untuned + 1
                planes = dict(enumerate(contrast, first_tuned))
                builder.add(of_level, planes, at, window, [(TUNING, paired[0])])
    return builder.build(level)


class _Builder:
    """Collects weighted sums of features, and the modes that filter them."""

    def __init__(self) -> None:
        self._sums: list[tuple[NDArray, NDArray]] = []
        self._modes: list[tuple[int, int, Floats]] = []

    def add(
        self,
        level: Level,
        planes: dict[int, float],
        places: NDArray[np.intp] | list[int],
        window: Floats,
        modes: list[tuple[int, Floats]],
    ) -> None:
        """Add the sum of some weighted planes under a window, and its (group, course) modes."""
        columns = level.start + np.add.outer(np.array(list(planes)) * level.places, places)
        self._modes += [(len(self._sums), group, course) for group, course in modes]
        self._sums.append((columns.ravel(), np.outer(list(planes.values()), window).ravel()))

    def build(self, level: Level) -> Modes:
        """Return all the modes."""
        columns = np.unique(np.concatenate([used for used, _ in self._sums]))
        weights = np.zeros((len(columns), len(self._sums)), np.float32)
        for index, (used, values) in enumerate(self._sums):
            weights[np.searchsorted(columns, used), index] = values
        sums, groups, courses = map(np.array, zip(*self._modes, strict=True))
        return Modes(level, columns, weights, sums, courses, groups)


def _squared_distances(level: Level, location: Location) -> Floats:
    row, col = location.centre
    return np.add.outer((level.rows - row) ** 2, (level.cols - col) ** 2).ravel()


def _pooling_windows(level: Level, location: Location) -> tuple[NDArray[np.intp], list[Floats]]:
    """Return the places near a location, and on them a Gaussian and its first two derivatives."""
    width = math.sqrt((_POOLING * level.size) ** 2 + max(0.0, location.size**2 - level.size**2) / 2)
    distances = _squared_distances(level, location)
    places = np.flatnonzero(distances <= max((_REACH * width / _POOLING) ** 2, distances.min()))
    rows, cols = np.divmod(places, len(level.cols))
    down = (level.rows[rows] - location.centre[0]) / width
    across = (level.cols[cols] - location.centre[1]) / width
    gaussian = np.exp(-0.5 * (down**2 + across**2))
    polynomials = np.column_stack([down**0, across, down, across**2, down**2, down * across])
    windows: list[Floats] = []
    for window in (polynomials * gaussian[:, np.newaxis]).T:
        remainder = window - sum((earlier @ window) * earlier for earlier in windows)
        # On bars, or on a tiny grid, some derivatives are nothing new.
        if np.linalg.norm(remainder) > 1e-3 * np.linalg.norm(gaussian):
            windows.append(remainder / np.linalg.norm(remainder))
    return places, windows


def _course_and_derivatives(course: Floats) -> list[Floats]:
    """Return a time course, and those that shift and widen it, as orthonormal (lags,) arrays."""
    lags = np.arange(len(course))
    offsets = lags - lags @ course**2 / (course @ course)
    columns = np.column_stack([course * offsets**order for order in range(min(3, len(course)))])
    orthonormal, triangle = np.linalg.qr(columns)
    return list((orthonormal * np.where(triangle.diagonal() < 0, -1, 1)).T)


def _tuning_contrasts(bank: FilterBank) -> list[list[float]]:
    """Return weights on the tuned planes: the two directions of bars, or cos 2θ and sin 2θ."""
    if bank.is_bars:
        return [[0.0, 1.0, -1.0]]
    doubled = 2 * np.pi * np.arange(ORIENTATIONS) / ORIENTATIONS
    return [np.cos(doubled).round(12).tolist(), np.sin(doubled).round(12).tolist()]


@njit(cache=True, fastmath=True)
def _filter(sums: NDArray, which: NDArray, courses: Floats) -> Floats:
    """Pass (lags - 1 + frames, sums) through each mode's time course, giving (frames, modes)."""
    modes, lags = courses.shape
    result = np.zeros((len(sums) + 1 - lags, modes))
    for frame in range(len(result)):
        for lag in range(lags):
            row = sums[frame + lags - 1 - lag]
            for mode in range(modes):
                result[frame, mode] += courses[mode, lag] * row[which[mode]]
    return result
