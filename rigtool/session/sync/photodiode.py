"""Putting each refresh on the acquisition clock, by the light that it caused."""

import itertools
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rigtool.core.events import ABORT, LIGHT, Edges, Flip
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.code import CodeMatch, expected_onsets, find_code
from rigtool.session.sync.code_tracker import LOOK_AHEAD, LOST, UNSURE, CodeTracker
from rigtool.session.sync.pulses import PulseMap

# The search looks for this many refreshes of the code. If it fails, it moves on by the stride.
_SEARCH_REFRESHES = 72
_SEARCH_STRIDE = 12
# It waits for the edges of this long after those refreshes, since their light may come late.
_SEARCH_MARGIN_S = 0.3
# It has this many of the latest edges to look in.
_SEARCH_EDGES = 4096
# Edges on another stream may arrive this much later than the spikes of the same time.
_OTHER_CLOCK_DELAY_S = 0.1
# An edge within this time of the last one (or a quarter of a refresh, if less) is a bounce.
_BOUNCE_S = 0.0015
# An edge this far ahead of the spikes has a wrong time, and is dropped.
_MAX_EDGE_LEAD_S = 60
# The weight of each refresh in the running mean of the latency.
_LATENCY_GAIN = 0.02
# Bounds memory: the most refreshes, or edges, that may wait. Up to twice as many onsets are kept.
_MAX_QUEUED = 20_000


class _Refresh(NamedTuple):
    """One refresh of the patch, with its time on this computer's clock."""

    number: int
    bright: bool
    was_bright: bool
    time_s: float


class _Onset(NamedTuple):
    """When a refresh lit the patch (NaN if unsure), and whether the software clock gave that."""

    time_s: float
    guessed: bool


_UNKNOWN_ONSET = _Onset(math.nan, guessed=False)


class PhotodiodeDecoder:
    """Times each refresh by finding the patch's code among the edges, and then tracking it.

    Whenever the code is lost, it searches again. Meanwhile onsets are guessed:

        onset = the flip's time, by the software clock + the latency last measured

    Args:
        scan_delay_s: how much later the field is drawn than the patch.
        own_clock: the edges are on another clock than the spikes, to be mapped by a pulse train.

    Attributes:
        period_s: the nominal time from one refresh to the next, on the acquisition clock.
        latency_s: from a flip to the patch's light, with the link's least delay; NaN until known.
        edge_count: how many of the light's edges have arrived.
        pulses: the map from the edges' clock to the spikes', which `own_clock` needs.
    """

    def __init__(
        self, refresh_hz: float, scan_delay_s: float = 0.0, own_clock: bool = False
    ) -> None:
        self.period_s = self._local_period_s = 1 / refresh_hz
        self._clock_rate = 1.0
        self.latency_s = math.nan
        self.edge_count = 0
        self._scan_delay_s = scan_delay_s
        self._own_clock = own_clock
        self._last_flip: Flip | None = None
        self._undecided: deque[_Refresh] = deque(maxlen=_MAX_QUEUED)
        self._onsets: dict[int, _Onset] = {}
        self._last_decided = -1
        self.forget_clock()

    @property
    def match(self) -> CodeMatch | None:
        """The match that is being tracked, or None unless the decoder is locked to the code."""
        return self._tracker.match if self._tracker and self._confirmed else None

    def forget_clock(self) -> None:
        """Forget all that was timed by the acquisition clock, as after it restarts or jumps."""
        self.pulses = PulseMap()
        self._tracker: CodeTracker | None = None
        self._confirmed = False  # Whether the tracker has yet been sure of a refresh.
        # Each edge is (time_s, rising).
        self._pending_edges: list[tuple[float, bool]] = []
        self._debounced_edges: deque[tuple[float, bool]] = deque(maxlen=_SEARCH_EDGES)
        self._last_edge_s = -math.inf
        self._onsets.clear()

    def add_flip(self, flip: Flip) -> None:
        """Queue the refreshes since the last flip, with what the patch showed on each."""
        previous = self._last_flip
        self._last_flip = flip
        if previous and flip.refresh <= previous.refresh:  # The display has started again.
            self._undecided.clear()
            self._onsets.clear()
            self._tracker = None
            self._last_decided = -1
        if flip.patch is None:
            return
        was_bright = True
        if previous and previous.patch is not None and previous.seq + 1 == flip.seq:
            was_bright = bool(previous.patch[-1])
        for index, bright in enumerate(flip.patch.tolist()):
            refreshes_ago = len(flip.patch) - 1 - index
            number = flip.refresh - refreshes_ago
            time_s = flip.time_s - refreshes_ago * self._local_period_s
            self._undecided.append(_Refresh(number, bright, was_bright, time_s))
            was_bright = bright

    def add_edges(self, edges: Edges) -> None:
        """Queue edges of the light, or pass those of a pulse train to `pulses`."""
        if edges.line == ABORT:
            return
        if edges.line != LIGHT:
            self.pulses.add(edges)
            return
        self.edge_count += len(edges.times_s)
        times_s = self.pulses.convert(edges.times_s) if self._own_clock else edges.times_s
        known = np.isfinite(times_s)
        self._pending_edges += zip(
            times_s[known].tolist(), edges.rising[known].tolist(), strict=True
        )
        del self._pending_edges[:-_MAX_QUEUED]

    def advance(self, complete_s: float, clock: SoftwareClock) -> None:
        """Decide as many onsets as possible, now that every edge before `complete_s` is in."""
        if not clock.settled:
            return
        self._clock_rate = clock.rate
        self.period_s = clock.rate * self._local_period_s
        if self._own_clock:
            complete_s -= clock.rate * _OTHER_CLOCK_DELAY_S
        self._debounce_edges(complete_s)
        if self._tracker is None:
            self._search(complete_s, clock)
        if self._tracker:
            self._track(self._tracker, complete_s, clock)

    def span(self, refresh: int, count: int) -> tuple[float, float] | None:
        """Return from when to when `count` refreshes, starting at `refresh`, lit the field.

        Returns:
            The start and the end, on the acquisition clock. Both are NaN if an onset is unsure, or
            if the onsets are not one period apart. None if they are not all decided yet.
        """
        if refresh + count - 1 > self._last_decided:
            return None
        numbers = range(refresh, refresh + count)
        onsets_s = [self._onsets.get(number, _UNKNOWN_ONSET).time_s for number in numbers]
        evenly_spaced = all(
            abs(later_s - earlier_s - self.period_s) < self.period_s / 2
            for earlier_s, later_s in itertools.pairwise(onsets_s)
        )
        if not evenly_spaced:
            return math.nan, math.nan
        delay_s = self._clock_rate * self._scan_delay_s
        return onsets_s[0] + delay_s, onsets_s[-1] + self.period_s + delay_s

    def was_guessed(self, refresh: int) -> bool:
        """Return whether a refresh was timed by the software clock, and not by its light."""
        return self._onsets.get(refresh, _UNKNOWN_ONSET).guessed

    def _debounce_edges(self, complete_s: float) -> None:
        """Pass on the edges before `complete_s`, in order. Of a burst, only the first counts."""
        ready = sorted(edge for edge in self._pending_edges if edge[0] < complete_s)
        self._pending_edges = [
            (time_s, rising)
            for time_s, rising in self._pending_edges
            if complete_s <= time_s < complete_s + _MAX_EDGE_LEAD_S
        ]
        for time_s, rising in ready:
            quiet_s = time_s - self._last_edge_s
            self._last_edge_s = max(time_s, self._last_edge_s)
            if quiet_s > min(_BOUNCE_S, 0.25 * self.period_s):
                self._debounced_edges.append((time_s, rising))
                if self._tracker and rising == self._tracker.match.rising:
                    self._tracker.add_edge(time_s)

    def _search(self, complete_s: float, clock: SoftwareClock) -> None:
        """Look for the oldest undecided refreshes among the edges, and track them if found."""
        while len(self._undecided) >= _SEARCH_REFRESHES:
            stretch = list(itertools.islice(self._undecided, _SEARCH_REFRESHES))
            if clock.acquisition_time(stretch[-1].time_s + _SEARCH_MARGIN_S) > complete_s:
                return
            numbers, bright, was_bright, times_s = map(np.array, zip(*stretch, strict=True))
            numbers -= stretch[0].number
            first_flip_s = float(np.median(times_s - numbers * self._local_period_s))
            guess_s = clock.acquisition_time(first_flip_s)
            falls_s = np.array([time_s for time_s, rising in self._debounced_edges if not rising])
            rises_s = np.array([time_s for time_s, rising in self._debounced_edges if rising])
            edges_s = (falls_s, rises_s)
            if match := find_code(numbers, bright, was_bright, guess_s, self.period_s, edges_s):
                self._tracker = CodeTracker(match, stretch[0].number)
                self._confirmed = False
                for time_s in rises_s if match.rising else falls_s:
                    if time_s > match.time_s - self.period_s:
                        self._tracker.add_edge(time_s)
                return
            for _ in range(_SEARCH_STRIDE):
                self._guess_next_onset(clock)

    def _track(self, tracker: CodeTracker, complete_s: float, clock: SoftwareClock) -> None:
        """Decide the onsets of the refreshes whose edges are in, unless the code is lost."""
        last = tracker.last_complete_refresh(complete_s)
        ready = list(itertools.takewhile(lambda refresh: refresh.number <= last, self._undecided))
        if len(ready) <= LOOK_AHEAD:
            return
        numbers, bright, was_bright, _ = map(np.array, zip(*ready, strict=True))
        expected = expected_onsets(bright, was_bright, tracker.match.pulsed)
        slips = tracker.decide_slips(numbers, expected)
        for refresh, slip in zip(ready, slips.tolist(), strict=False):
            if slip == LOST:
                self._tracker = None
                # Always move on, so that a false match is not found again.
                self._guess_next_onset(clock)
                return
            onset_s = math.nan
            if slip != UNSURE:
                onset_s = tracker.onset_s(refresh.number + slip)
                self._confirmed = True
                self._update_latency(clock.local_time(onset_s) - refresh.time_s)
            self._set_next_onset(_Onset(onset_s, guessed=False))

    def _update_latency(self, measured_s: float) -> None:
        if math.isnan(self.latency_s):
            self.latency_s = measured_s
        else:
            self.latency_s += _LATENCY_GAIN * (measured_s - self.latency_s)

    def _guess_next_onset(self, clock: SoftwareClock) -> None:
        onset_s = clock.acquisition_time(self._undecided[0].time_s + self.latency_s)
        self._set_next_onset(_Onset(onset_s, guessed=True))

    def _set_next_onset(self, onset: _Onset) -> None:
        """Give the oldest undecided refresh its onset."""
        self._last_decided = self._undecided.popleft().number
        self._onsets[self._last_decided] = onset
        if len(self._onsets) > 2 * _MAX_QUEUED:
            self._onsets = dict(itertools.islice(self._onsets.items(), _MAX_QUEUED, None))
