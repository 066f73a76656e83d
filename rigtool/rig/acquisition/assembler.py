"""Grouping a vendor's single spikes, edges and clock ticks into numbered `Spikes` and `Edges`."""

import math
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rigtool.core.events import ABORT, LIGHT, OTHER_PULSE, PULSE, Edges, Spikes
from rigtool.rig.acquisition.source import SourceStats
from rigtool.settings.rig import PhotodiodeSettings

# With no ticks, the newest event is the clock. Events up to this much older may still follow it.
_MAX_DISORDER_S = 0.06
# An event this far in the past means a restart. A tick this far ahead means that data were lost.
_MAX_JUMP_S = 0.5
# If spikes come but no tick has for this long, on this computer's clock, ticks are given up on.
_TICK_TIMEOUT_S = 1.0
# Where loss is not counted, a longer silence than this may have hidden spikes.
_MAX_SILENCE_S = 2.0
# The same with a photodiode, whose edges never pause.
_MAX_SILENCE_WITH_PHOTODIODE_S = 0.3


def line_role(
    photodiode: PhotodiodeSettings | None,
    abort_line: int | None,
    line: int,
    origin: str,
    other_clock: bool,
) -> str | None:
    """Return what a digital line carries: ABORT, LIGHT, PULSE, OTHER_PULSE, or None if unused.

    Args:
        photodiode: the rig file's table, if it has one.
        abort_line: the rig file's `acquisition.abort_line`.
        line: the line in question, counted from 1.
        origin: what made the line's edges, to compare with `photodiode.ttl_source`.
        other_clock: the line is on the photodiode's separate stream, not on the spikes' stream.
    """
    if line == abort_line and not other_clock:
        return ABORT
    if photodiode is None:
        return None
    if photodiode.pulse_lines and line == photodiode.pulse_lines[other_clock]:
        return OTHER_PULSE if other_clock else PULSE
    is_photodiode = line == photodiode.line and photodiode.ttl_source in (None, origin)
    return LIGHT if is_photodiode and other_clock == photodiode.own_clock else None


class EventAssembler:
    """Collects a vendor's spikes and edges, and gives them out as events like those of the bus.

    Each `Spikes` event promises that all spikes before its `complete_s` have been delivered. If the
    stream has ticks, which say how far its data have come, each tick makes an event that is
    complete up to `margin_s` before the tick. If it has none, `take_events` makes an event that is
    complete up to `_MAX_DISORDER_S` before the newest spike or edge.

    Lost messages make the events' `seq` skip, and a restart takes it back to 0, as on the bus.
    Samples are sample numbers on the spikes' stream, at `stats.sample_rate_hz`.

    Attributes:
        margin_s: how much older than a tick a spike that comes after it may be.
    """

    def __init__(
        self,
        stats: SourceStats,
        margin_s: float,
        has_photodiode: bool,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.margin_s = margin_s
        self._stats = stats
        self._clock = clock
        self._max_silence_s = _MAX_SILENCE_WITH_PHOTODIODE_S if has_photodiode else _MAX_SILENCE_S
        self._events: list[Spikes | Edges] = []
        self._seq = 0
        self._has_gap = False

        # Spikes and edges that are not yet in an event.
        self._index_of_unit: dict[str, int] = {}
        self._unit_index: list[int] = []
        self._samples: list[float] = []
        self._edges: dict[str, list[tuple[float, bool]]] = defaultdict(list)

        self._has_ticks = False
        self._tick_received_s = 0.0  # On this computer's clock.
        # On the acquisition clock: the newest time known, the last tick, and the last event's
        # `now_s` and `complete_s`.
        self._now_s = self._tick_s = self._emitted_s = self._complete_s = -math.inf

    def add_spike(self, unit: str, sample: float) -> None:
        """Count a spike, and keep it for the next event."""
        self._stats.count_spikes(unit)
        self.advance_clock(sample)
        self._unit_index.append(self._index_of_unit.setdefault(unit, len(self._index_of_unit)))
        self._samples.append(sample)

    def add_edge(self, role: str | None, time_s: float, rising: bool) -> None:
        """Keep an edge for the next event, unless its line has no role (see `line_role`)."""
        if role:
            self._edges[role].append((time_s, rising))

    def advance_clock(self, sample: float) -> None:
        """Move the clock to a spike or an edge on the spikes' stream, unless ticks drive it."""
        rate_hz = self._stats.sample_rate_hz
        if not rate_hz or self._has_ticks:
            return
        time_s = sample / rate_hz
        if time_s < self._now_s - _MAX_JUMP_S:
            self.restart()
        elif time_s > self._now_s + self._max_silence_s and self._may_hide_loss(self._now_s):
            self._emit_without_tick()
            self.note_gap()
        self._now_s = max(self._now_s, time_s)

    def tick(self, sample: float) -> None:
        """Make an event, now that the stream's data have come up to this sample."""
        time_s = sample / (self._stats.sample_rate_hz or math.nan)  # NaN fails both tests below.
        if time_s < self._tick_s:
            self.restart()
        if time_s > self._tick_s:
            if time_s > self._tick_s + _MAX_JUMP_S and self._may_hide_loss(self._tick_s):
                self.note_gap()
            self._has_ticks = True
            self._tick_received_s = self._clock()
            self._tick_s = self._now_s = time_s
            self._emit(time_s - self.margin_s)

    def count_lost(self, messages: int) -> None:
        """Count messages that were lost, and make `seq` skip by as many."""
        self._stats.lost = (self._stats.lost or 0) + messages
        self._seq += messages

    def note_gap(self) -> None:
        """Make `seq` skip before the next event, because spikes may have been missed."""
        self._has_gap = self._emitted_s > -math.inf

    def restart(self) -> None:
        """Put what is waiting into a last event, then forget the clock and take `seq` back to 0."""
        if self._now_s > -math.inf:
            self._stats.restarts += 1
            self._emit(self._complete_s)
        self._seq = 0
        self._has_ticks = self._has_gap = False
        self._now_s = self._tick_s = self._emitted_s = self._complete_s = -math.inf

    def take_events(self) -> list[Spikes | Edges]:
        """Return the events that have become ready since the last call."""
        waiting_for_tick = self._has_ticks and self._samples
        if waiting_for_tick and self._clock() - self._tick_received_s > _TICK_TIMEOUT_S:
            self._has_ticks = False
        if not self._has_ticks:
            self._emit_without_tick()
        self._emit_edges()
        events, self._events = self._events, []
        return events

    def _may_hide_loss(self, gap_start_s: float) -> bool:
        """Return whether a gap could be lost data: the stream had begun, and loss is uncounted."""
        return gap_start_s > -math.inf and self._stats.lost is None

    def _emit_without_tick(self) -> None:
        if self._now_s == -math.inf:  # With no sample rate yet, the spikes cannot be timed.
            self._clear_spikes()
        elif self._samples or self._now_s > self._emitted_s:
            self._emit(self._now_s - _MAX_DISORDER_S)

    def _emit(self, complete_s: float) -> None:
        """Make events of the waiting edges, and then one of the waiting spikes."""
        self._emit_edges()
        self._complete_s = max(self._complete_s, complete_s)
        self._emitted_s = self._now_s
        self._seq += self._has_gap
        self._has_gap = False
        spikes = Spikes(
            seq=self._seq,
            received_s=self._clock(),
            now_s=self._now_s,
            complete_s=self._complete_s,
            units=list(self._index_of_unit),
            unit_index=np.array(self._unit_index, np.int32),
            times_s=np.array(self._samples, float) / (self._stats.sample_rate_hz or 1),
        )
        self._events.append(spikes)
        self._clear_spikes()
        self._seq += 1

    def _emit_edges(self) -> None:
        for role, edges in self._edges.items():
            times_s, rising = zip(*edges, strict=True)
            self._events.append(
                Edges(role, self._clock(), np.array(times_s), np.array(rising, bool))
            )
        self._edges.clear()

    def _clear_spikes(self) -> None:
        self._index_of_unit = {}
        self._unit_index = []
        self._samples = []
