"""A recording made ready for fitting: split once, and put in each unit's space on demand."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.fitting.locate import locate
from rigtool.fitting.samples import Inputs, Samples
from rigtool.fitting.space import InputSpace, whole_grid, within_limits
from rigtool.fitting.split import TRAINING, Split
from rigtool.mapping.estimation.adaptive.window import LARGEST_WHOLE_GRID, Box, FitWindow
from rigtool.mapping.estimation.features import FeatureMap
from rigtool.settings.block import ROLES

_UNITS_LOCATED_AT_ONCE = 32


@dataclass(frozen=True)
class SampleSets:
    """One unit's data in one space. `everything` holds the other three."""

    space: InputSpace
    training: Samples
    regularisation: Samples
    validation: Samples
    everything: Samples


@dataclass(frozen=True)
class Dataset:
    """What all the units share. `frames` is (frames, rows, cols)."""

    frames: NDArray[np.float32]
    split: Split
    grid: Grid
    frame_rate_hz: float
    lags: int
    feature: str
    key: str = field(default="")

    def __post_init__(self) -> None:
        if not self.key:
            digest = hashlib.sha256(repr((self.grid, self.frame_rate_hz, self.feature)).encode())
            for array in (self.split.key, self.split.role, self.split.sample, self.frames[0]):
                digest.update(np.ascontiguousarray(array).data)
            object.__setattr__(self, "key", digest.hexdigest())

    def boxes(self, counts: NDArray) -> list[Box]:
        """Where each unit of (frames, units) counts is fitted, from the training set alone."""
        rows, cols = self.frames.shape[1:]
        if rows * cols <= LARGEST_WHOLE_GRID:
            return [Box(0, rows, 0, cols)] * counts.shape[1]
        training, boxes = self.split.role == TRAINING, []
        for start in range(0, counts.shape[1], _UNITS_LOCATED_AT_ONCE):
            some = counts[:, start : start + _UNITS_LOCATED_AT_ONCE].T
            rates = np.stack([self.split.mean(own)[training] for own in some])
            boxes += locate(self.frames, self.split.at[training], self.lags, rates)
        return boxes

    def sets(self, rate: Floats, box: Box | None) -> SampleSets:
        """`rate` is one unit's mean count for each sample. With no box, all checks are used."""
        window = whole_grid(self.frames.shape[1:])
        if box:
            window = within_limits(box, self.lags, len(FeatureMap(self.feature).names))
        space, inputs = self._inputs(window)
        rates = [*(rate[self.split.role == role] for role in range(len(ROLES))), rate]
        return SampleSets(space, *map(Samples, inputs, rates))

    def _inputs(self, window: FitWindow) -> tuple[InputSpace, list[Inputs]]:
        """Each process keeps the last, since units on a small grid can share its covariance."""
        if (self.key, window) not in _LAST:
            _LAST.clear()
            split, (space, points) = self.split, InputSpace.learn(self.frames, self.feature, window)
            trial_responses = split.trial_responses.astype(np.float64)
            whole = Inputs(
                points, split.at, self.lags, trial_responses, space.shape, self.frame_rate_hz
            )
            parts = [whole.take(split.role == role) for role in range(len(ROLES))]
            _LAST[self.key, window] = space, [*parts, whole]
        return _LAST[self.key, window]


_LAST: dict[tuple[str, FitWindow], tuple[InputSpace, list[Inputs]]] = {}


def release_memory() -> None:
    _LAST.clear()
