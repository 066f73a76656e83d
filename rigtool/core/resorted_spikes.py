"""Spikes that were sorted after a recording, to be counted in place of its live ones."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class AlignedInterval:
    """A time for which the sorted spikes are known, and their clock is tied to the session's.

    Attributes:
        messages: it lies between these two of the session's `Spikes`, counted from 0. That tells
            it from the same time after the acquisition's clock has restarted.
        knots: (knots, 2), the same moments on the session's clock and on the spikes' own.
    """

    messages: tuple[int, int]
    knots: NDArray[np.float64]


@dataclass(frozen=True)
class ResortedSpikes:
    """Attributes:
    labels: one for each unit, such as "good"; empty if there is none.
    times_s, unit_index: (spikes,), in order of time, on the clock of the files they came from.
    origin: those files, and how they were aligned, in words.
    """

    name: str
    units: list[str]
    labels: list[str]
    times_s: NDArray[np.float64]
    unit_index: NDArray[np.int32]
    stretches: list[AlignedInterval]
    origin: str

    def counts(self, message: int, edges_s: NDArray[np.float64]) -> NDArray[np.float32]:
        """(frames, units) between (frames + 1,) edges; NaN for a frame that is not covered."""
        counts = np.full((len(edges_s) - 1, len(self.units)), np.nan, np.float32)
        for stretch in self.stretches:
            (first, last), (ours, theirs) = stretch.messages, stretch.knots.T
            if first <= message <= last and edges_s[-1] > ours[0] and edges_s[0] < ours[-1]:
                at = np.searchsorted(self.times_s, np.interp(edges_s, ours, theirs))
                for frame in np.flatnonzero((edges_s[:-1] >= ours[0]) & (edges_s[1:] <= ours[-1])):
                    own = self.unit_index[at[frame] : at[frame + 1]]
                    counts[frame] = np.bincount(own, minlength=len(self.units))
        return counts

    def within(self, stretch: AlignedInterval) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """The unit of each spike in a stretch, and its time on the session's clock."""
        ours, theirs = stretch.knots.T
        own = slice(*np.searchsorted(self.times_s, theirs[[0, -1]]))
        return self.unit_index[own], np.interp(self.times_s[own], theirs, ours)
