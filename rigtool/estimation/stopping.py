"""The stop rule: from what is known of each unit to a verdict."""

from dataclasses import dataclass
from typing import Protocol

from rigtool.estimation.base import Floats

UNDECIDED = "undecided"
CONVERGED = "converged"

# A z-score that chance passes, at any of an hour's looks, in about 1 unit of 10,000.
ENOUGH_EVIDENCE = 4.5


@dataclass(frozen=True)
class Progress:
    """Where every unit stands at one check. The arrays are (units,).

    Attributes:
        time_s: how much recording has been learned from.
        change: Ringach's Δw, the filter's change since the last check over its size.
        r, evidence: see `PredictionScore`.
    """

    time_s: float
    rate_hz: Floats
    change: Floats
    r: Floats
    evidence: Floats
    accuracy: Floats


class StopRule(Protocol):
    def judge(self, progress: Progress) -> list[str]:
        """A verdict for each unit."""


@dataclass(frozen=True)
class AccuracyRule:
    """Converged means that the filter predicts new frames and is expected to be accurate.

    A small Δw is not asked for, because a dead cell has one too.
    """

    target: float

    def judge(self, progress: Progress) -> list[str]:
        done = (progress.evidence >= ENOUGH_EVIDENCE) & (progress.accuracy >= self.target)
        return [CONVERGED if unit else UNDECIDED for unit in done]
