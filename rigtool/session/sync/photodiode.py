"""Putting each refresh on the acquisition clock, by the light that it caused."""

import itertools
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rigtool.core.events import ABORT, LIGHT, Edges, Flip
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.code import CodeMatch, find_code
from rigtool.session.sync.code_tracker import LOOK_AHEAD, LOST, UNSURE, CodeTracker
from rigtool.session.sync.pulses import PulseMap

_STRETCH, _STRIDE = 72, 12
_SEARCH_MARGIN_S = 0.3
_OTHER_CLOCK_DELAY_S = 0.1
_BOUNCE_S = 0.0015
_MOST_KEPT = 20_000


class _Refresh(NamedTuple):
    number: int
    bright: bool
    before: bool
    time_s: float


class PhotodiodeDecoder:
    """Finds the code, follows it, and finds it again whenever it is lost.

    While it is lost, refreshes are timed by software clocks and the latency last measured.

    Args:
        scan_delay_s: how much later the field is drawn than the patch.
        own_clock: the edges are on another clock, to be mapped by a pulse train.

    Attributes:
        latency_s: from a flip to the patch's light, with the link's least delay; NaN until known.
        edges: how many have arrived.
    """

    def __init__(
        self, refresh_hz: float, scan_delay_s: float = 0.0, own_clock: bool = False
    ) -> None:
        self.period_s, self.latency_s, self.edges = 1 / refresh_hz, math.nan, 0
        self._scan_delay_s, self._own_clock = scan_delay_s, own_clock
        self._todo: deque[_Refresh] = deque(maxlen=_MOST_KEPT)
        self._last: Flip | None = None
        self._onsets: dict[int, tuple[float, bool]] = {}
        self._decided_to = -1
        self.forget_clock()

    @property
    def match(self) -> CodeMatch | None:
        """None unless it is locked to the code."""
        return self._follower.match if self._follower and self._confirmed else None

    def forget_clock(self) -> None:
        self.pulses = PulseMap()
        self._follower: CodeTracker | None = None
        self._confirmed = False
        self._raw: list[tuple[float, bool]] = []
        self._clean: deque[tuple[float, bool]] = deque(maxlen=4096)
        self._last_edge_s = -math.inf
        self._onsets.clear()

    def add_flip(self, flip: Flip) -> None:
        last, self._last = self._last, flip
        if last and flip.refresh <= last.refresh:  # The display has started again.
            self._todo.clear()
            self._onsets.clear()
            self._follower, self._decided_to = None, -1
        if flip.patch is None:
            return
        bits = flip.patch.tolist()
        joined = last is not None and last.patch is not None and last.seq + 1 == flip.seq
        before = bool(last.patch[-1]) if joined and last and last.patch is not None else True
        for back, bright in zip(range(len(bits) - 1, -1, -1), bits, strict=True):
            time_s = flip.time_s - back * self.period_s
            self._todo.append(_Refresh(flip.refresh - back, bright, before, time_s))
            before = bright

    def add_edges(self, edges: Edges) -> None:
        if edges.line == ABORT:
            return
        if edges.line != LIGHT:
            self.pulses.add(edges)
            return
        self.edges += len(edges.times_s)
        times_s = self.pulses.convert(edges.times_s) if self._own_clock else edges.times_s
        known = np.isfinite(times_s)
        self._raw += zip(times_s[known].tolist(), edges.rising[known].tolist(), strict=True)
        del self._raw[:-_MOST_KEPT]

    def advance(self, complete_s: float, clock: SoftwareClock) -> None:
        """Decide all that can be, now that every edge before `complete_s` is in."""
        complete_s -= _OTHER_CLOCK_DELAY_S * self._own_clock
        self._take_edges(complete_s)
        if self._follower is None:
            self._search(complete_s, clock)
        if self._follower:
            self._follow(self._follower, complete_s, clock)

    def span(self, refresh: int, count: int) -> tuple[float, float] | None:
        """From when to when some refreshes lit the field. NaN if unsure, None if not yet known."""
        if refresh + count - 1 > self._decided_to:
            return None
        onsets_s = [self._onsets.get(refresh + step, (math.nan,))[0] for step in range(count)]
        steady = all(
            abs(b - a - self.period_s) < self.period_s / 2 for a, b in itertools.pairwise(onsets_s)
        )
        if not steady:
            return math.nan, math.nan
        return onsets_s[0] + self._scan_delay_s, onsets_s[-1] + self.period_s + self._scan_delay_s

    def was_guessed(self, refresh: int) -> bool:
        return self._onsets.get(refresh, (0, False))[1]

    def _take_edges(self, complete_s: float) -> None:
        """Of a bouncing contact's edges, only the first counts."""
        ready = sorted(edge for edge in self._raw if edge[0] < complete_s)
        self._raw = [edge for edge in self._raw if complete_s <= edge[0] < complete_s + 60]
        for time_s, rising in ready:
            quiet_s, self._last_edge_s = time_s - self._last_edge_s, max(time_s, self._last_edge_s)
            if quiet_s > min(_BOUNCE_S, 0.25 * self.period_s):
                self._clean.append((time_s, rising))
                if self._follower and rising == self._follower.match.rising:
                    self._follower.see(time_s)

    def _search(self, complete_s: float, clock: SoftwareClock) -> None:
        while len(self._todo) >= _STRETCH:
            stretch = list(itertools.islice(self._todo, _STRETCH))
            if clock.acquisition_time(stretch[-1].time_s) + _SEARCH_MARGIN_S > complete_s:
                return
            numbers, bright, before, times_s = map(np.array, zip(*stretch, strict=True))
            numbers -= stretch[0].number
            guess_s = clock.acquisition_time(float(np.median(times_s - numbers * self.period_s)))
            falls, rises = (
                np.array([t for t, up in self._clean if up == r]) for r in (False, True)
            )
            if match := find_code(numbers, bright, before, guess_s, self.period_s, (falls, rises)):
                self._follower, self._confirmed = CodeTracker(match, stretch[0].number), False
                for time_s in rises if match.rising else falls:
                    if time_s > match.time_s - self.period_s:
                        self._follower.see(time_s)
                return
            for _ in range(_STRIDE):
                self._guess(clock)

    def _follow(self, follower: CodeTracker, complete_s: float, clock: SoftwareClock) -> None:
        last = follower.last_judgeable(complete_s)
        ready = list(itertools.takewhile(lambda refresh: refresh.number <= last, self._todo))
        if len(ready) <= LOOK_AHEAD:
            return
        numbers, bright, before, _ = map(np.array, zip(*ready, strict=True))
        slips = follower.judge(numbers, bright if follower.match.pulsed else bright & ~before)
        for refresh, slip in zip(ready, slips.tolist(), strict=False):
            if slip == LOST:
                self._follower = None
                self._guess(clock)  # Always move on, so that a false match is not found again.
                return
            onset_s = math.nan
            if slip != UNSURE:
                onset_s, self._confirmed = follower.time_s(refresh.number + slip), True
                latency_s = onset_s - clock.acquisition_time(refresh.time_s)
                known = not math.isnan(self.latency_s)
                self.latency_s = (
                    self.latency_s + 0.02 * (latency_s - self.latency_s) if known else latency_s
                )
            self._decide(onset_s, guessed=False)

    def _guess(self, clock: SoftwareClock) -> None:
        self._decide(clock.acquisition_time(self._todo[0].time_s) + self.latency_s, guessed=True)

    def _decide(self, onset_s: float, guessed: bool) -> None:
        self._decided_to = self._todo.popleft().number
        self._onsets[self._decided_to] = onset_s, guessed
        if len(self._onsets) > 2 * _MOST_KEPT:
            self._onsets = dict(itertools.islice(self._onsets.items(), _MOST_KEPT, None))
