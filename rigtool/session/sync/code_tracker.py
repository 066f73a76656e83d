"""Following the patch's code once it has been found: which refresh was lit, and when."""

import numpy as np
from numpy.typing import NDArray

from rigtool.session.sync.code import CodeMatch, tolerance_s

# The hidden state is by how many refreshes the monitor has slipped from the display's count, or,
# last, that the photodiode is not seeing the code at all.
_SLIPS = np.arange(-2, 3)
_CHANCE_OF_SLIP, _CHANCE_OF_LOSS = 0.003, 1e-4
_STEPS = np.eye(len(_SLIPS) + 1)
_STEPS[:-1, :-1] += _CHANCE_OF_SLIP * (np.abs(np.subtract.outer(_SLIPS, _SLIPS)) == 1)
_STEPS[:-1, -1] = _CHANCE_OF_LOSS
_STEPS /= _STEPS.sum(axis=1, keepdims=True)
# The chance of an edge where none is expected, where one is, and with no code in sight.
_EDGE_CHANCE = np.array([0.02, 0.96, 0.15])
_SURE = 0.99

LOOK_AHEAD = 12
"""A refresh is judged with the evidence of this many after it."""
UNSURE, LOST = -99, -100

_PHASE_GAIN, _PERIOD_GAIN = 0.1, 0.003
_LARGEST_PULL_S = 3e-4


class CodeTracker:
    """A phase-locked loop on the light's edges, and a hidden Markov model of slips.

    No single edge matters. A missed or spurious one is outweighed by its neighbours, and an onset
    is read from the loop, not from an edge.

    Args:
        refresh: the display's number for refresh 0 of the match.
    """

    def __init__(self, match: CodeMatch, refresh: int) -> None:
        self.match, self.period_s = match, match.period_s
        self._slot, self._time_s = refresh, match.time_s
        self._lit: set[int] = set()
        self._slip = 0
        self._belief = np.append(0.5 * (_SLIPS == 0), 0.5)

    def time_s(self, slot: int) -> float:
        """When one of the monitor's refreshes lit the patch."""
        return self._time_s + (slot - self._slot) * self.period_s

    def last_judgeable(self, complete_s: float) -> int:
        """The last of the display's refreshes whose edges must be in by now."""
        return self._slot + int((complete_s - self._time_s) // self.period_s) - self._slip - 2

    def see(self, time_s: float) -> None:
        """Take the start of a light, in order of time."""
        steps = round((time_s - self._time_s) / self.period_s)
        error_s = time_s - self._time_s - steps * self.period_s
        if abs(error_s) < tolerance_s(self.period_s):
            self._slot += steps
            self._lit.add(self._slot)
            pull_s = min(_LARGEST_PULL_S, max(-_LARGEST_PULL_S, error_s))
            self._time_s += steps * self.period_s + _PHASE_GAIN * pull_s
            self.period_s += _PERIOD_GAIN * pull_s / max(steps, 2)

    def judge(self, refreshes: NDArray, expected: NDArray) -> NDArray:
        """The slip at all but the last LOOK_AHEAD refreshes, or UNSURE or LOST.

        The next call must begin with the first refresh that was not judged.
        """
        slots = np.add.outer(refreshes, self._slip + _SLIPS)
        lit = np.array([slot in self._lit for slot in slots.ravel().tolist()]).reshape(slots.shape)
        chance = _EDGE_CHANCE[expected.astype(int), np.newaxis]
        blind = np.where(lit[:, len(_SLIPS) // 2], _EDGE_CHANCE[2], 1 - _EDGE_CHANCE[2])
        fits = np.column_stack([np.where(lit, chance, 1 - chance), blind])

        beliefs, belief = np.empty_like(fits), self._belief
        for index, fit in enumerate(fits):
            belief = belief @ _STEPS * fit
            belief = beliefs[index] = belief / belief.sum()
        count, later = len(fits) - LOOK_AHEAD, np.ones(len(belief))
        self._belief = beliefs[count - 1].copy()
        for index in range(len(fits) - 1, -1, -1):
            beliefs[index] *= later
            later = _STEPS @ (fits[index] * later)
            later /= later.sum()

        beliefs = beliefs[:count] / beliefs[:count].sum(axis=1, keepdims=True)
        states = beliefs.argmax(axis=1)
        slips = np.where(beliefs.max(axis=1) > _SURE, self._slip + _SLIPS[0] + states, UNSURE)
        slips[states == len(_SLIPS)] = LOST
        if slips[-1] > UNSURE and (moved := int(slips[-1]) - self._slip):
            self._slip += moved
            self._belief[:-1] = np.roll(self._belief[:-1], -moved)
        if len(self._lit) > 256:
            self._lit = {slot for slot in self._lit if slot >= slots[count - 1, 0] - 4}
        return slips
