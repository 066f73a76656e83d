"""Following the patch's code once it has been found: which refresh was lit, and when.

The display numbers its refreshes, but may learn late that it has dropped one. So the monitor's
real refreshes are numbered apart, and called slots:

    slot = the display's refresh number + slip
"""

import numpy as np
from numpy.typing import NDArray

from rigtool.session.sync.code import CodeMatch, edge_tolerance_s

LOOK_AHEAD = 12
"""A refresh's slip is decided with the evidence of at least this many refreshes after it."""
UNSURE = -99
"""In place of a slip: no state is likely enough."""
LOST = -100
"""In place of a slip: the photodiode is most likely not seeing the code."""

# The hidden states: one for each of these slips, relative to the last one decided, and then "lost".
_MAX_SLIP = 2
_SLIPS = np.arange(-_MAX_SLIP, _MAX_SLIP + 1)
_LOST_STATE = len(_SLIPS)
# The probability, at each refresh, of slipping by one in a given direction, and of losing the code.
_P_SLIP = 0.003
_P_LOSS = 1e-4
# The probability of an edge in a slot: where one is expected, where none is, and when lost.
_P_EXPECTED_EDGE = 0.96
_P_SPURIOUS_EDGE = 0.02
_P_EDGE_WHEN_LOST = 0.15
# A slip is accepted only if its posterior probability is above this.
_MIN_POSTERIOR = 0.99

# The shares of an edge's timing error by which the loop corrects its phase and its period.
_PHASE_GAIN = 0.1
_PERIOD_GAIN = 0.003
# The error is clipped to this, so that a spurious edge cannot pull the loop far.
_MAX_ERROR_S = 3e-4
# Once this many slots with an edge are stored, those that are no longer needed are dropped.
_MAX_LIT_SLOTS = 256


def _transition_matrix() -> NDArray[np.float64]:
    """Return P(next state | state), (states, next states). No state follows "lost" but itself."""
    matrix = np.eye(len(_SLIPS) + 1)
    neighbours = np.abs(np.subtract.outer(_SLIPS, _SLIPS)) == 1
    matrix[:-1, :-1] += _P_SLIP * neighbours
    matrix[:-1, -1] = _P_LOSS
    return matrix / matrix.sum(axis=1, keepdims=True)


_TRANSITIONS = _transition_matrix()


class CodeTracker:
    """A phase-locked loop that times the slots, and a hidden Markov model that finds the slip.

    No single edge matters. A missed or spurious one is outweighed by its neighbours, and an onset
    is read from the loop, not from an edge.

    Args:
        match: where the code was found.
        refresh: the display's number for refresh 0 of the match.

    Attributes:
        period_s: the loop's estimate of the time from one slot to the next.
    """

    def __init__(self, match: CodeMatch, refresh: int) -> None:
        self.match = match
        self.period_s = match.period_s
        # The loop's phase: the last slot that had an edge, and its estimated onset.
        self._slot = refresh
        self._onset_s = match.time_s
        self._lit_slots: set[int] = set()
        self._slip = 0
        # (states,), filtered up to the last refresh decided. At first, no slip or a false match.
        self._belief = np.append(0.5 * (_SLIPS == 0), 0.5)

    def onset_s(self, slot: int) -> float:
        """Return when a slot lit the patch, on the acquisition clock."""
        return self._onset_s + (slot - self._slot) * self.period_s

    def last_complete_refresh(self, complete_s: float) -> int:
        """Return the last refresh that began by `complete_s`, however far it may have slipped."""
        last_slot = self._slot + int((complete_s - self._onset_s) // self.period_s)
        return last_slot - self._slip - _MAX_SLIP

    def add_edge(self, time_s: float) -> None:
        """Update the phase-locked loop with an edge at which the light came on.

        Edges must come in order of time. One that is not near the start of a slot is ignored.

            steps   = round((time - onset) / period)
            error   = time - onset - steps * period, clipped to ±0.3 ms
            onset  += steps * period + 0.1 * error
            period += 0.003 * error / max(steps, 2)
        """
        steps = round((time_s - self._onset_s) / self.period_s)
        error_s = time_s - self._onset_s - steps * self.period_s
        if abs(error_s) < edge_tolerance_s(self.period_s):
            self._slot += steps
            self._lit_slots.add(self._slot)
            clipped_s = min(_MAX_ERROR_S, max(-_MAX_ERROR_S, error_s))
            self._onset_s += steps * self.period_s + _PHASE_GAIN * clipped_s
            self.period_s += _PERIOD_GAIN * clipped_s / max(steps, 2)

    def decide_slips(self, refreshes: NDArray, expected: NDArray) -> NDArray:
        """Decide the slip of all but the last `LOOK_AHEAD` refreshes, by forward-backward.

        With transitions T, (states, states), and likelihoods L, (refreshes, states):

            forward[t]   ∝ (forward[t - 1] @ T) * L[t]
            backward[t]  ∝ T @ (L[t + 1] * backward[t + 1])
            posterior[t] ∝ forward[t] * backward[t]

        The next call must begin with the first refresh that was not decided.

        Args:
            refreshes: (refreshes,), the display's numbers for them.
            expected: (refreshes,), whether each should give an edge.

        Returns:
            (refreshes - LOOK_AHEAD,): for each, its slip, `UNSURE` or `LOST`.
        """
        slots = np.add.outer(refreshes, self._slip + _SLIPS)  # (refreshes, slips)
        likelihoods = self._likelihoods(slots, expected)
        decided = len(refreshes) - LOOK_AHEAD

        forward = _forward(self._belief, likelihoods)
        self._belief = forward[decided - 1].copy()
        posterior = (forward * _backward(likelihoods))[:decided]
        posterior /= posterior.sum(axis=1, keepdims=True)

        states = posterior.argmax(axis=1)
        is_sure = posterior.max(axis=1) > _MIN_POSTERIOR
        slips = np.where(is_sure, self._slip + _SLIPS[0] + states, UNSURE)
        slips[states == _LOST_STATE] = LOST

        if slips[-1] > UNSURE:  # Centre the states on the newest slip.
            change = int(slips[-1]) - self._slip
            self._slip += change
            self._belief[:-1] = np.roll(self._belief[:-1], -change)
        if len(self._lit_slots) > _MAX_LIT_SLOTS:
            oldest = slots[decided - 1, 0] - 2 * _MAX_SLIP
            self._lit_slots = {slot for slot in self._lit_slots if slot >= oldest}
        return slips

    def _likelihoods(self, slots: NDArray, expected: NDArray) -> NDArray[np.float64]:
        """Return P(the slot has an edge, or lacks one, as seen | state), (refreshes, states)."""
        lit = np.array([slot in self._lit_slots for slot in slots.ravel().tolist()])
        lit = lit.reshape(slots.shape)
        p_edge = np.where(expected, _P_EXPECTED_EDGE, _P_SPURIOUS_EDGE)[:, np.newaxis]
        by_slip = np.where(lit, p_edge, 1 - p_edge)
        lit_without_change = lit[:, _MAX_SLIP]
        when_lost = np.where(lit_without_change, _P_EDGE_WHEN_LOST, 1 - _P_EDGE_WHEN_LOST)
        return np.column_stack([by_slip, when_lost])


def _forward(belief: NDArray, likelihoods: NDArray) -> NDArray[np.float64]:
    """Return P(state at t | evidence up to t), (refreshes, states)."""
    forward = np.empty_like(likelihoods)
    for index, likelihood in enumerate(likelihoods):
        belief = belief @ _TRANSITIONS * likelihood
        belief = belief / belief.sum()
        forward[index] = belief
    return forward


def _backward(likelihoods: NDArray) -> NDArray[np.float64]:
    """Return P(evidence after t | state at t), (refreshes, states), up to a factor for each t."""
    backward = np.ones_like(likelihoods)
    for index in range(len(likelihoods) - 1, 0, -1):
        earlier = _TRANSITIONS @ (likelihoods[index] * backward[index])
        backward[index - 1] = earlier / earlier.sum()
    return backward
