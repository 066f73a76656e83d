"""Whether processing keeps up with a recording."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Pace:
    """Counts processor time against recorded time.

    Attributes:
        worst_behind_s: the longest queue that there would have been on one core.
    """

    def __init__(self) -> None:
        self.worst_behind_s = self._behind_s = self._used_s = self._recorded_s = 0.0

    @contextmanager
    def over(self, recorded_s: float) -> Iterator[None]:
        began_s = time.process_time()
        yield
        used_s = time.process_time() - began_s
        self._used_s, self._recorded_s = self._used_s + used_s, self._recorded_s + recorded_s
        self._behind_s = max(0.0, self._behind_s + used_s - recorded_s)
        self.worst_behind_s = max(self.worst_behind_s, self._behind_s)

    @property
    def share(self) -> float:
        """The share of one core that has been used."""
        return self._used_s / self._recorded_s

    @property
    def keeps_up(self) -> bool:
        return self._used_s < self._recorded_s and self.worst_behind_s < 3

    def __str__(self) -> str:
        return f"{self.share:.0%} of one core; at most {self.worst_behind_s:.1f} s behind"
