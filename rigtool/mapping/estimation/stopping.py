"""The stop rule: from what is known of each unit to a verdict."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats

UNDECIDED = "undecided"
CONVERGED = "converged"
NO_RF = "no_rf"
COMPLEX, LOST = "complex", "lost"
"""States of a unit whose verdict is undecided."""

# A z-score that chance passes, at any of an hour's looks, in about 1 unit of 1,000.
ENOUGH_EVIDENCE = 4.0
_HINT_EVIDENCE = 2.5
_HINT_ACCURACY = 0.4
# A field that would converge by the time limit gives a hint well before this share of it.
_SHARE_OF_LIMIT = 0.5
# A complex cell can take this many spikes to show in any model.
_SPIKES_TO_DISMISS = 800
# The odds accuracy² / (1 - accuracy²) grow as this power of the recording time.
_GROWTH_POWER = 0.9


@dataclass(frozen=True)
class MappingProgress:
    """Where every unit stands at one check. The main model is the first.

    Attributes:
        time_s: how much recording has been learned from.
        age_s: (units,), how much of it since the unit appeared.
        spikes: (units,), in all.
        lost: (units,), whether it has all but stopped firing.
        change: (units,), Ringach's Δw: the filter's change since the last check over its size.
        r, evidence, accuracy: (models, units); see `PredictionScore` for the first two.
    """

    time_s: float
    age_s: Floats
    spikes: Floats
    lost: NDArray[np.bool_]
    change: Floats
    r: Floats
    evidence: Floats
    accuracy: Floats

    @property
    def predicts(self) -> NDArray[np.bool_]:
        """(models, units): whether it predicts new frames beyond doubt."""
        return (self.evidence >= ENOUGH_EVIDENCE) & (self.accuracy > 0)

    @property
    def hints(self) -> NDArray[np.bool_]:
        """(units,): whether any model shows some sign of a field."""
        return ((self.evidence > _HINT_EVIDENCE) | (self.accuracy > _HINT_ACCURACY)).sum(axis=0) > 0

    @property
    def best(self) -> NDArray[np.intp]:
        """(units,): the model that predicts best; the main one if none is beyond doubt."""
        return np.where(self.predicts, self.r, -np.inf).argmax(axis=0)

    @property
    def nonlinear(self) -> NDArray[np.bool_]:
        """(units,): another model predicts it, and far better than the main one."""
        return self.r[0] < 0.5 * np.where(self.predicts, self.r, -np.inf).max(axis=0)

    def mapped_by_comparison(self, target: float) -> NDArray[np.bool_]:
        """(units,): it is `nonlinear`, and such a model has reached the target."""
        return self.nonlinear & (self.predicts & (self.accuracy >= target))[1:].any(axis=0)

    def needed_s(self, target: float) -> Floats:
        """(models, units): the recording still needed; NaN if that cannot be told."""
        squared = self.accuracy.clip(0.01, 0.9999) ** 2
        shortfall = target**2 / (1 - target**2) * (1 - squared) / squared
        needed_s = self.age_s * (shortfall ** (1 / _GROWTH_POWER) - 1).clip(0)
        known = (self.accuracy > _HINT_ACCURACY) & (self.evidence > _HINT_EVIDENCE)
        return np.where(known & ~self.lost, needed_s, np.nan)


class StopRule(Protocol):
    @property
    def target(self) -> float:
        """The accuracy that is asked for."""

    def judge(self, progress: MappingProgress, earlier: list[str]) -> list[str]:
        """A verdict for each unit, given the last ones."""


@dataclass(frozen=True)
class AccuracyRule:
    """Converged means that the filter predicts new frames and is expected to be accurate.

    A small Δw is not asked for, because a dead cell has one too. "Converged" stands for good.
    "No receptive field" needs models that would see a complex cell, and is taken back if one of
    them comes to predict the unit.
    """

    target: float
    limit_s: float = math.inf

    def judge(self, progress: MappingProgress, earlier: list[str]) -> list[str]:
        before, predicts = np.array(earlier, dtype=str), progress.predicts
        converged = (before == CONVERGED) | predicts[0] & (progress.accuracy[0] >= self.target)
        would_last_s = progress.age_s + max(0.0, self.limit_s - progress.time_s)
        tested = (progress.age_s >= _SHARE_OF_LIMIT * would_last_s) & ~progress.lost
        tested &= (progress.spikes >= _SPIKES_TO_DISMISS) & (len(predicts) > 1)
        empty = np.where(before == NO_RF, ~predicts.any(axis=0), tested & ~progress.hints)
        return np.select([converged, empty], [CONVERGED, NO_RF], UNDECIDED).tolist()
