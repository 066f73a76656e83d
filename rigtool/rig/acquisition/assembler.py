"""From a vendor's loose spikes, edges and clock ticks to numbered `Spikes` and `Edges`."""

import math
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rigtool.core.events import ABORT, LIGHT, OTHER_PULSE, PULSE, Edges, Spikes
from rigtool.rig.acquisition.source import SourceStats
from rigtool.settings.rig import PhotodiodeSettings

# With no ticks, the newest event is the clock, and earlier ones may follow it by this much.
_DISORDER_S = 0.06
_RESTART_S = 0.5
_TICKS_MISSED_S = 1.0
# Where loss is not counted, a silence this long may have hidden spikes. A photodiode never rests.
_LONGEST_SILENCE_S, _LONGEST_DARK_SILENCE_S = 2.0, 0.3


def line_role(
    photodiode: PhotodiodeSettings | None,
    abort_line: int | None,
    line: int,
    origin: str,
    other_clock: bool,
) -> str | None:
    """What a digital line, counted from 1, carries. `origin` is what made its edges."""
    if line == abort_line and not other_clock:
        return ABORT
    if photodiode is None:
        return None
    if photodiode.pulse_lines and line == photodiode.pulse_lines[other_clock]:
        return OTHER_PULSE if other_clock else PULSE
    wanted = line == photodiode.line and photodiode.ttl_source in (None, origin)
    return LIGHT if wanted and other_clock == photodiode.own_clock else None


class EventAssembler:
    """Times are sample numbers on the spikes' stream, at `tally.sample_rate_hz`.

    Lost messages skip the events' `seq`, and a restart takes it back to 0, as on rigtool's own bus.

    Args:
        margin_s: how far behind a tick a later spike may lie.
    """

    def __init__(
        self,
        stats: SourceStats,
        margin_s: float,
        has_photodiode: bool,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.margin_s = margin_s
        self._stats, self._clock = stats, clock
        self._patience_s = _LONGEST_DARK_SILENCE_S if has_photodiode else _LONGEST_SILENCE_S
        self._ready: list[Spikes | Edges] = []
        self._units: dict[str, int] = {}
        self._which: list[int] = []
        self._samples: list[float] = []
        self._edges: dict[str, list[tuple[float, bool]]] = defaultdict(list)
        self._seq, self._ticking, self._ticked_s = 0, False, 0.0
        self._now_s = self._tick_s = self._sent_s = self._complete_s = -math.inf

    def spike(self, unit: str, sample: float) -> None:
        self._stats.count_spikes(unit)
        self.heard(sample)
        self._which.append(self._units.setdefault(unit, len(self._units)))
        self._samples.append(sample)

    def edge(self, role: str | None, time_s: float, rising: bool) -> None:
        if role:
            self._edges[role].append((time_s, rising))

    def heard(self, sample: float) -> None:
        """Any event on the spikes' stream shows that its clock has come this far."""
        rate_hz = self._stats.sample_rate_hz
        if rate_hz and not self._ticking:
            if (time_s := sample / rate_hz) < self._now_s - _RESTART_S:
                self.restart()
            elif time_s > self._now_s + self._patience_s > -math.inf and self._stats.lost is None:
                self._send_loose()
                self._seq += 1
            self._now_s = max(self._now_s, time_s)

    def tick(self, sample: float) -> None:
        """The stream's data have come up to this sample."""
        time_s = sample / (self._stats.sample_rate_hz or math.nan)
        if time_s < self._tick_s:
            self.restart()
        if time_s > self._tick_s:
            if time_s > self._tick_s + _RESTART_S > -math.inf and self._stats.lost is None:
                self._seq += 1
            self._ticking, self._ticked_s = True, self._clock()
            self._tick_s = self._now_s = time_s
            self._send(time_s - self.margin_s)

    def lose(self, messages: int) -> None:
        self._stats.lost = (self._stats.lost or 0) + messages
        self._seq += messages

    def restart(self) -> None:
        if self._now_s > -math.inf:
            self._stats.restarts += 1
            self._send(self._complete_s)
        self._seq, self._ticking = 0, False
        self._now_s = self._tick_s = self._sent_s = self._complete_s = -math.inf

    def take(self) -> list[Spikes | Edges]:
        """The events that are ready."""
        if self._ticking and self._samples and self._clock() - self._ticked_s > _TICKS_MISSED_S:
            self._ticking = False
        if not self._ticking:
            self._send_loose()
        self._send_edges()
        ready, self._ready = self._ready, []
        return ready

    def _send_loose(self) -> None:
        if self._now_s == -math.inf:  # With no sample rate yet, these cannot be timed.
            self._units, self._which, self._samples = {}, [], []
        elif self._samples or self._now_s > self._sent_s:
            self._send(self._now_s - _DISORDER_S)

    def _send(self, complete_s: float) -> None:
        self._send_edges()
        self._complete_s, self._sent_s = max(self._complete_s, complete_s), self._now_s
        times_s = np.array(self._samples, float) / (self._stats.sample_rate_hz or 1)
        which, units = np.array(self._which, np.int32), list(self._units)
        now = (self._clock(), self._now_s, self._complete_s)
        self._ready.append(Spikes(self._seq, *now, units, which, times_s))
        self._units, self._which, self._samples = {}, [], []
        self._seq += 1

    def _send_edges(self) -> None:
        for role, edges in self._edges.items():
            times_s, rising = zip(*edges, strict=True)
            self._ready.append(
                Edges(role, self._clock(), np.array(times_s), np.array(rising, bool))
            )
        self._edges.clear()
