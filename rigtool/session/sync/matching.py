"""Relating two clocks by events that both recorded, such as a photodiode's edges.

The events are cut into windows, each of which must fit the other list at one offset and no other.
So a regular train, or another recording's, matches nothing.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal import oaconvolve

from rigtool.session.sync.code import Times

Knots = NDArray[np.float64]
"""(knots, 2): the same moments on our clock and on theirs. Between them both run evenly."""

_BIN_S = 0.001
_PEAK_BINS = 4
_NEAR_S = 0.25
_LONGEST_S = 24 * 3600
_FEWEST_EVENTS = 30
_PROBES = 12
_JUMP_S, _DRIFT_IN_A_WINDOW_S = 0.0015, 0.004
_END_EVENTS, _LEAST_REACH_S = 20, 10.0


@dataclass(frozen=True)
class MatchRule:
    """Attributes:
    events, shortest_s: a window has at least so many, and lasts at least so long.
    most_rival: the next best offset may fit this well, as a share of the best.
    least_share: of a window's events must be found.
    broad_bins: a peak as wide as this is no match. Two responses to one stimulus give one.
    """

    events: int
    shortest_s: float
    most_rival: float
    least_share: float
    broad_bins: int


EDGES = MatchRule(400, 2.0, 0.87, 0.7, 25)
"""All edges lie on the monitor's refreshes, so a wrong offset still fits most of them."""
SPIKES = (MatchRule(400, 10.0, 0.5, 0.05, 9), MatchRule(4000, 60.0, 0.5, 0.05, 9))
"""One live unit needs the longer windows to be found among a whole probe's."""


def are_found(times_s: Times, among: Times, within_s: float) -> NDArray[np.bool_]:
    """Which of some times have one near them in a sorted list."""
    return np.searchsorted(among, times_s + within_s) > np.searchsorted(among, times_s - within_s)


def match_spikes(ours: Times, theirs: Times) -> list[Knots]:
    """By the shortest windows that cover nearly all of ours, or else by those that cover most."""
    best, most = [], 0
    for rule in SPIKES:
        found = match_clocks(ours, theirs, rule)
        covered = sum(int(np.ptp(np.searchsorted(ours, own[[0, -1], 0]))) for own in found)
        if covered > most:
            best, most = found, covered
        if most > 0.98 * len(ours):
            break
    return best


def match_clocks(ours: Times, theirs: Times, rule: MatchRule) -> list[Knots]:
    """Each stretch over which two sorted lists agree. A jump in either clock starts a new one."""
    if (
        min(len(ours), len(theirs)) < _FEWEST_EVENTS
        or max(map(np.ptp, (ours, theirs))) > _LONGEST_S
    ):
        return []
    count = min(len(ours) // rule.events, int(np.ptp(ours) / rule.shortest_s))
    windows = np.array_split(ours, max(count, 1 + (2 * len(ours) > rule.events)))
    found = _find_knots(windows, theirs, rule)
    if not found:
        return []
    numbers = np.array(sorted(found))
    times_s, offsets_s = np.array([found[number] for number in numbers]).T
    gaps_s, steps_s = np.diff(times_s), np.diff(offsets_s)
    steady = (np.diff(numbers) == 1) & (np.abs(steps_s) < _DRIFT_IN_A_WINDOW_S)
    drift = float(np.median((steps_s / gaps_s)[steady])) if steady.any() else 0.0
    jumps = np.flatnonzero(np.abs(steps_s - drift * gaps_s) > _JUMP_S) + 1
    stretches: list[Knots] = []
    for run in np.split(np.arange(len(numbers)), jumps):
        around = windows[max(0, numbers[run[0]] - 1) : numbers[run[-1]] + 2]
        line = _Line(times_s[run], offsets_s[run], drift)
        start_s, end_s = _ends(np.concatenate(around), line, ours, theirs, rule)
        start_s = max(start_s, stretches[-1][-1, 0]) if stretches else start_s
        inner = line.times_s[(line.times_s > start_s) & (line.times_s < end_s)]
        if end_s > start_s:
            knots_s = np.array([start_s, *inner, end_s])
            stretches.append(np.column_stack([knots_s, line(knots_s)]))
    return stretches


@dataclass(frozen=True)
class _Line:
    times_s: Times
    offsets_s: Times
    drift: float

    def __call__(self, ours: Times) -> Times:
        beyond_s = ours - ours.clip(self.times_s[0], self.times_s[-1])
        return ours + np.interp(ours, self.times_s, self.offsets_s) + self.drift * beyond_s


def _find_knots(
    windows: list[Times], theirs: Times, rule: MatchRule
) -> dict[int, tuple[float, float]]:
    """A few windows are looked for everywhere, and their neighbours only near them."""
    found, gaps = {}, [range(len(windows))]
    while gaps:
        gap = gaps.pop()
        for seed in gap[len(gap) // (2 * _PROBES) :: 1 + len(gap) // _PROBES]:
            if not (knot := _knot(windows[seed], theirs, None, rule)):
                continue
            found[seed], ends = knot, []
            for step in (-1, 1):
                at = seed
                while at + step in gap and (
                    knot := _knot(windows[at + step], theirs, found[at][1], rule)
                ):
                    found[at := at + step] = knot
                ends.append(at)
            gaps += [range(gap.start, ends[0]), range(ends[1] + 1, gap.stop)]
            break
    return found


def _knot(
    ours: Times, theirs: Times, near_s: float | None, rule: MatchRule
) -> tuple[float, float] | None:
    """A time on our clock, and by how much theirs is then ahead."""
    if near_s is not None:
        reach_s = ours[[0, -1]] + near_s + [-2 * _NEAR_S, 2 * _NEAR_S]
        theirs = theirs[slice(*np.searchsorted(theirs, reach_s))]
    if len(theirs) < _FEWEST_EVENTS:
        return None
    a, b = (np.bincount(((own - own[0]) / _BIN_S).astype(int)) for own in (ours, theirs))
    pairs = oaconvolve(b.astype(np.float32), a[::-1].astype(np.float32))
    scores = 3 * (uniform_filter1d(pairs, 3) - uniform_filter1d(pairs, rule.broad_bins))
    best = int(scores.argmax())
    offset_s, peak = theirs[0] - ours[0] + (best + 1 - len(a)) * _BIN_S, scores[best]
    scores[max(0, best - _PEAK_BINS) : best + _PEAK_BINS + 1] = 0
    if peak < _FEWEST_EVENTS / 2 or scores.max() > rule.most_rival * peak:
        return None
    first, last = (np.searchsorted(theirs, ours + offset_s + side * _BIN_S) for side in (-3, 3))
    mine = np.repeat(ours, last - first)
    apart_s = (
        theirs[np.arange(len(mine)) + np.repeat(last - np.cumsum(last - first), last - first)]
        - mine
    )
    for width_s in (1.5 * _BIN_S, *[_BIN_S] * 20):
        if not (close := np.abs(apart_s - offset_s) <= width_s).any():
            return None
        offset_s = apart_s[close].mean()
    if close.sum() < rule.least_share * len(ours):
        return None
    return float(mine[close].mean()), float(offset_s)


def _ends(
    events: Times, line: _Line, ours: Times, theirs: Times, rule: MatchRule
) -> tuple[float, float]:
    """Where the events stop being found. If they never do, the stretch reaches on beyond them."""
    hit = are_found(line(events), theirs, _BIN_S)
    usual = np.quantile([own.mean() for own in np.array_split(hit, 2 * len(line.times_s) + 4)], 0.7)
    gain = np.append(0, np.cumsum(hit - rule.most_rival * usual))
    before, after = np.searchsorted(events, line.times_s[[0, -1]])
    start, stop = int(gain[: before + 1].argmin()), int(after + gain[after:].argmax())
    start_s, end_s = events[min(start, len(events) - 1)], events[max(stop - 1, 0)]
    reach_s = max(_LEAST_REACH_S, end_s - start_s)
    start_s -= reach_s * (start_s <= ours[_END_EVENTS])
    end_s += reach_s * (end_s >= ours[-1 - _END_EVENTS])
    return float(start_s), float(end_s)
