"""Relating two clocks by events that both recorded, such as a photodiode's edges.

One list of times is on the reference clock, and one on the other clock:

    other time = reference time + offset(reference time)

The reference list is cut into windows, and each window's offset is the peak of its
cross-correlogram with the other list. A window must fit at one offset and no other, so a regular
train, or another recording's, matches nothing. Between windows the offset is interpolated, which
follows the clocks' drift.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal import oaconvolve

from rigtool.session.sync.code import Times

Knots = NDArray[np.float64]
"""(knots, 2): the same moments on the reference clock and on the other. Interpolate linearly."""

# The cross-correlogram's bins. Those within this many of its peak belong to the peak.
_BIN_S = 0.001
_PEAK_RADIUS_BINS = 4
# A list shorter than this matches nothing, and a peak needs half as many coincidences.
_MIN_EVENTS = 30
# A list that spans more than this matches nothing, since its bins would take too much memory.
_MAX_SPAN_S = 24 * 3600
# Of a range of unmatched windows, at most this many are sought in the whole of the other list.
_MAX_SEEDS = 12
# The neighbour of a matched window is sought only this close to the same offset.
_NEIGHBOUR_RADIUS_S = 0.5
# Changes of offset from one window to the next that are smaller than this give the drift.
_MAX_DRIFT_PER_WINDOW_S = 0.004
# A change that differs from the drift by more than this is a jump in one of the clocks.
_JUMP_S = 0.0015
# A stretch that gets within this many events of an end of the reference list is extrapolated
# beyond that end, by its own length or this time, whichever is longer.
_END_EVENTS = 20
_MIN_EXTRAPOLATION_S = 10.0
# Once this share of the reference spikes is covered, longer windows are not tried.
_ENOUGH_COVERAGE = 0.98


@dataclass(frozen=True)
class MatchRule:
    """How long the windows are, and how clearly each must match.

    Attributes:
        window_events, window_s: where the list is long enough, a window has at least this many
            events, and on average lasts at least this long.
        max_runner_up: the next best offset may score this much, as a share of the best.
        min_found_share: this share of a window's events must be found in the other list.
        baseline_bins: the correlogram's running mean over this many bins is subtracted from it, so
            a peak as wide as this is no match. Two responses to one stimulus give such a peak.
    """

    window_events: int
    window_s: float
    max_runner_up: float
    min_found_share: float
    baseline_bins: int


EDGE_RULE = MatchRule(400, 2.0, max_runner_up=0.87, min_found_share=0.7, baseline_bins=25)
"""For a photodiode. All edges lie on the monitor's refreshes, so a wrong offset still fits most."""

# One live unit needs the longer windows to be found among a whole probe's spikes.
_SPIKE_RULES = (
    MatchRule(400, 10.0, max_runner_up=0.5, min_found_share=0.05, baseline_bins=9),
    MatchRule(4000, 60.0, max_runner_up=0.5, min_found_share=0.05, baseline_bins=9),
)


class _WindowMatch(NamedTuple):
    """A time on the reference clock, and by how much the other clock is then ahead."""

    time_s: float
    offset_s: float


@dataclass(frozen=True)
class _ClockMap:
    """A map from the reference clock to the other, through some windows' offsets.

    Attributes:
        times_s, offsets_s: (windows,). The offset is interpolated between these times.
        drift: the offset's slope before the first time and after the last, in seconds a second.
    """

    times_s: Times
    offsets_s: Times
    drift: float

    def convert(self, reference_s: Times) -> Times:
        """Return the times on the other clock."""
        beyond_s = reference_s - reference_s.clip(self.times_s[0], self.times_s[-1])
        offsets_s = np.interp(reference_s, self.times_s, self.offsets_s)
        return reference_s + offsets_s + self.drift * beyond_s


def has_neighbour(times_s: Times, sorted_s: Times, within_s: float) -> NDArray[np.bool_]:
    """Return for each of `times_s` whether `sorted_s` has a time within `within_s` of it."""
    first = np.searchsorted(sorted_s, times_s - within_s)
    stop = np.searchsorted(sorted_s, times_s + within_s)
    return stop > first


def match_spikes(reference_s: Times, other_s: Times) -> list[Knots]:
    """Match two clocks by spikes that both recorded, as `match_clocks` does.

    It uses the shortest windows that cover nearly all of the reference spikes, or else the windows
    that cover most.
    """
    best: list[Knots] = []
    best_covered = 0
    for rule in _SPIKE_RULES:
        stretches = match_clocks(reference_s, other_s, rule)
        covered = 0
        for knots in stretches:
            first, stop = np.searchsorted(reference_s, knots[[0, -1], 0])
            covered += int(stop - first)
        if covered > best_covered:
            best, best_covered = stretches, covered
        if best_covered > _ENOUGH_COVERAGE * len(reference_s):
            break
    return best


def match_clocks(reference_s: Times, other_s: Times, rule: MatchRule) -> list[Knots]:
    """Find each stretch of time over which two lists hold the same events.

    Args:
        reference_s: (events,), sorted, on the reference clock.
        other_s: (other events,), sorted, on the other clock. Either list may have events that the
            other lacks.

    Returns:
        The knots of each stretch, in order; none if nothing matches. A jump in either clock starts
        a new stretch.
    """
    if min(len(reference_s), len(other_s)) < _MIN_EVENTS:
        return []
    if max(np.ptp(reference_s), np.ptp(other_s)) > _MAX_SPAN_S:
        return []
    windows = _split_into_windows(reference_s, rule)
    matches = _match_windows(windows, other_s, rule)
    if not matches:
        return []

    matched = np.array(sorted(matches))  # Indices into `windows`.
    times_s, offsets_s = np.array([matches[index] for index in matched]).T
    intervals_s = np.diff(times_s)
    changes_s = np.diff(offsets_s)
    steady = (np.diff(matched) == 1) & (np.abs(changes_s) < _MAX_DRIFT_PER_WINDOW_S)
    drift = float(np.median((changes_s / intervals_s)[steady])) if steady.any() else 0.0
    jumps = np.flatnonzero(np.abs(changes_s - drift * intervals_s) > _JUMP_S) + 1

    stretches: list[Knots] = []
    for run in np.split(np.arange(len(matched)), jumps):
        clock_map = _ClockMap(times_s[run], offsets_s[run], drift)
        # The stretch may begin and end within the windows on either side of the run.
        nearby_s = np.concatenate(windows[max(0, matched[run[0]] - 1) : matched[run[-1]] + 2])
        start_s, end_s = _find_ends(nearby_s, clock_map, other_s, rule)
        start_s, end_s = _extrapolate_ends(start_s, end_s, reference_s)
        if stretches:
            start_s = max(start_s, stretches[-1][-1, 0])
        if end_s > start_s:
            inside = (clock_map.times_s > start_s) & (clock_map.times_s < end_s)
            knots_s = np.array([start_s, *clock_map.times_s[inside], end_s])
            stretches.append(np.column_stack([knots_s, clock_map.convert(knots_s)]))
    return stretches


def _split_into_windows(times_s: Times, rule: MatchRule) -> list[Times]:
    """Split a list into windows of equally many events: two, to give the drift, if it can be."""
    count = min(len(times_s) // rule.window_events, int(np.ptp(times_s) / rule.window_s))
    min_count = 2 if 2 * len(times_s) > rule.window_events else 1
    return np.array_split(times_s, max(count, min_count))


def _match_windows(
    windows: list[Times], other_s: Times, rule: MatchRule
) -> dict[int, _WindowMatch]:
    """Return the match of each window that has one, by the window's index.

    To search the whole of the other list is slow, so that is done only for a few seeds. From a seed
    that matches, each next window on either side is sought near the last one's offset, until one
    fails. The windows that remain on each side are then treated likewise.
    """
    matches = {}
    unmatched_ranges = [range(len(windows))]
    while unmatched_ranges:
        unmatched = unmatched_ranges.pop()
        first_seed = len(unmatched) // (2 * _MAX_SEEDS)
        seed_step = 1 + len(unmatched) // _MAX_SEEDS
        for seed in unmatched[first_seed::seed_step]:
            match = _match_window(windows[seed], other_s, None, rule)
            if match is None:
                continue
            matches[seed] = match
            reached = []
            for step in (-1, 1):
                index = seed
                while index + step in unmatched:
                    near_s = matches[index].offset_s
                    match = _match_window(windows[index + step], other_s, near_s, rule)
                    if match is None:
                        break
                    index += step
                    matches[index] = match
                reached.append(index)
            first, last = reached
            unmatched_ranges += [range(unmatched.start, first), range(last + 1, unmatched.stop)]
            break
    return matches


def _match_window(
    window_s: Times, other_s: Times, near_s: float | None, rule: MatchRule
) -> _WindowMatch | None:
    """Match one window, at an offset close to `near_s` or, without that, at any."""
    if near_s is not None:
        bounds_s = window_s[[0, -1]] + near_s + [-_NEIGHBOUR_RADIUS_S, _NEIGHBOUR_RADIUS_S]
        first, stop = np.searchsorted(other_s, bounds_s)
        other_s = other_s[first:stop]
    if len(other_s) < _MIN_EVENTS:
        return None
    offset_s = _correlogram_peak(window_s, other_s, rule)
    if offset_s is None:
        return None
    return _refine_offset(window_s, other_s, offset_s, rule)


def _correlogram_peak(window_s: Times, other_s: Times, rule: MatchRule) -> float | None:
    """Return a window's offset to the nearest bin, or None if no peak stands out.

        pairs[k] = sum over j of window_counts[j] * other_counts[j + k]
        score[k] = 3 * (mean of pairs over 3 bins - mean over baseline_bins), both centred on k

    So the score is the number of coincidences in three bins, above those that chance would give.
    """
    window_counts = _bin_counts(window_s)
    pairs = oaconvolve(_bin_counts(other_s), window_counts[::-1])
    scores = 3 * (uniform_filter1d(pairs, 3) - uniform_filter1d(pairs, rule.baseline_bins))
    best = int(scores.argmax())
    peak = scores[best]
    scores[max(0, best - _PEAK_RADIUS_BINS) : best + _PEAK_RADIUS_BINS + 1] = 0
    if peak < _MIN_EVENTS / 2 or scores.max() > rule.max_runner_up * peak:
        return None
    return other_s[0] - window_s[0] + (best + 1 - len(window_counts)) * _BIN_S


def _bin_counts(times_s: Times) -> NDArray[np.float32]:
    """Return the number of events in each bin, from the first event on."""
    return np.bincount(((times_s - times_s[0]) / _BIN_S).astype(int)).astype(np.float32)


def _refine_offset(
    window_s: Times, other_s: Times, offset_s: float, rule: MatchRule
) -> _WindowMatch | None:
    """Refine an offset by mean shift, or return None if too few events agree with it.

    Over the pairs of one event from each list, this is repeated:

        offset = mean of (other time - window time), where that is within a bin of the offset

    The match's time is the mean window time of those pairs.
    """
    # Each event of the window is paired with other_s[first:stop].
    first = np.searchsorted(other_s, window_s + offset_s - 3 * _BIN_S)
    stop = np.searchsorted(other_s, window_s + offset_s + 3 * _BIN_S)
    partners = stop - first
    paired_s = np.repeat(window_s, partners)  # (pairs,)
    other_index = np.arange(len(paired_s)) + np.repeat(stop - np.cumsum(partners), partners)
    differences_s = other_s[other_index] - paired_s

    for radius_s in [1.5 * _BIN_S] + [_BIN_S] * 20:
        close = np.abs(differences_s - offset_s) <= radius_s
        if not close.any():
            return None
        offset_s = differences_s[close].mean()
    if close.sum() < rule.min_found_share * len(window_s):
        return None
    return _WindowMatch(float(paired_s[close].mean()), float(offset_s))


def _find_ends(
    events_s: Times, clock_map: _ClockMap, other_s: Times, rule: MatchRule
) -> tuple[float, float]:
    """Return the reference times at which events start, and stop, being found in the other list.

    Each end is a change point of a cumulative sum, which rises where the map is right and falls
    where it is wrong:

        evidence[n] = sum over i < n of (found[i] - max_runner_up * the usual share found)

    The start is its minimum before the first matched window, and the end its maximum after the
    last.
    """
    found = has_neighbour(clock_map.convert(events_s), other_s, _BIN_S)
    chunks = np.array_split(found, 2 * len(clock_map.times_s) + 4)
    # A high quantile, since the outer chunks may lie beyond the stretch.
    usual_share = np.quantile([chunk.mean() for chunk in chunks], 0.7)
    evidence = np.append(0, np.cumsum(found - rule.max_runner_up * usual_share))
    first_match, last_match = np.searchsorted(events_s, clock_map.times_s[[0, -1]])
    start = int(evidence[: first_match + 1].argmin())
    stop = int(last_match + evidence[last_match:].argmax())
    return float(events_s[min(start, len(events_s) - 1)]), float(events_s[max(stop - 1, 0)])


def _extrapolate_ends(start_s: float, end_s: float, reference_s: Times) -> tuple[float, float]:
    """Extend a stretch past each end of the reference list up to which its events were found."""
    extension_s = max(_MIN_EXTRAPOLATION_S, end_s - start_s)
    if start_s <= reference_s[_END_EVENTS]:
        start_s -= extension_s
    if end_s >= reference_s[-1 - _END_EVENTS]:
        end_s += extension_s
    return start_s, end_s
