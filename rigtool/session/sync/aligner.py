"""Counting each unit's spikes in each frame, and leaving out any time that is not known."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import (
    Action,
    BinnedFrames,
    Edges,
    Event,
    Flip,
    Scene,
    Spikes,
    Trial,
    UseResortedSpikes,
)
from rigtool.core.resorted_spikes import ResortedSpikes
from rigtool.session.header import Header
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.frames import FrameCutter, ShownFrame
from rigtool.session.sync.photodiode import PhotodiodeDecoder

_LONGEST_WAIT_S = 30.0
_OVERLAP_S = 0.03  # Spikes are kept this far back, in case the clock or the scene changes.


@dataclass
class TimingFaults:
    """Everything that went wrong with timing, counted since the start."""

    dropped_refreshes: int = 0
    lost_messages: int = 0
    late_spikes: int = 0
    clock_restarts: int = 0
    frames_left_out: int = 0
    frames_timed_without_the_photodiode: int = 0

    def problems(self) -> list[str]:
        """The counts that are not zero, in words."""
        return [f"{name.replace('_', ' ')}: {count}" for name, count in vars(self).items() if count]


class Aligner:
    """Turns a session's events into `BinnedFrames` frames.

    A frame is binned only once the acquisition has said that all its spikes are in, so a silent
    cell gives zeros and a dead link gives nothing. Grey frames (before Start, in a pause) are
    not passed on.

    Args:
        hold: refreshes in a frame.
        latency_s: from a flip to its light, where there is no photodiode.
        settle_s: how long to wait, past what the acquisition says, for late spikes.
    """

    def __init__(
        self,
        hold: int,
        latency_s: float = 0.0,
        settle_s: float = 0.0,
        photodiode: PhotodiodeDecoder | None = None,
    ) -> None:
        self.photodiode, self._hold = photodiode, hold
        self.faults = TimingFaults()
        self._cutter = FrameCutter(hold)
        self._latency_s = latency_s
        self._settle_s = settle_s
        self._columns: dict[str, int] = {}
        self._scene_delays_s: dict[int, float] = {}
        self._trial_delays_s: dict[int, float] = {}
        self._waiting: deque[ShownFrame] = deque()
        self._clock, self._message = SoftwareClock(), -1
        self._resorted: ResortedSpikes | None = None
        self._begin_epoch()

    def push(self, event: Event) -> list[BinnedFrames]:
        if isinstance(event, BinnedFrames):
            return self._recounted(event, self._resorted) if self._resorted else [event]
        if isinstance(event, UseResortedSpikes):
            self._resorted = event.resorted
            self._columns = {unit: column for column, unit in enumerate(event.resorted.units)}
        elif isinstance(event, Flip):
            self._add_flip(event)
        elif isinstance(event, Spikes):
            self._add_spikes(event)
        elif isinstance(event, Edges) and self.photodiode:
            self.photodiode.add_edges(event)
        elif isinstance(event, Scene):
            self._scene_delays_s[event.number] = event.scan_delay_s
        elif isinstance(event, Trial):
            self._trial_delays_s[event.number] = self._scene_delays_s.get(event.scene, 0.0)
        elif isinstance(event, Action) and event.name == "resume":  # Every clock is new.
            while self._waiting:
                self._leave_out(self._waiting.popleft())
            self._cutter, self._clock = FrameCutter(self._hold), SoftwareClock()
            self._begin_epoch()
        return self._bin_ready_frames()

    def _begin_epoch(self) -> None:
        """Forget everything that was timed by the acquisition clock."""
        self._times_s = np.empty(0)
        self._spike_columns = np.empty(0, np.intp)
        self._unknown: deque[tuple[float, float]] = deque()
        self._binned_to_s = -math.inf
        self._follows = False
        if self.photodiode:
            self.photodiode.forget_clock()

    def _add_flip(self, flip: Flip) -> None:
        self.faults.dropped_refreshes = flip.dropped
        if self.photodiode:
            self.photodiode.add_flip(flip)
        lost_before = self._cutter.lost_flips
        self._waiting.extend(self._cutter.push(flip))
        self.faults.lost_messages += self._cutter.lost_flips - lost_before
        while self._waiting and self._waiting[0].end_s < flip.time_s - _LONGEST_WAIT_S:
            self._leave_out(self._waiting.popleft())

    def _add_spikes(self, message: Spikes) -> None:
        last, self._message = self._clock.last, self._message + 1
        if not self._clock.follow(message):
            self.faults.clock_restarts += 1
            self._begin_epoch()
            last = None
        if last is None:
            self._unknown.append((-math.inf, message.now_s))
        elif message.seq > last.seq + 1:
            self.faults.lost_messages += message.seq - last.seq - 1
            if not self._resorted:
                self._unknown.append((last.complete_s - self._settle_s, message.now_s))
        if self.photodiode and self._clock.trusted:
            self.photodiode.advance(message.complete_s, self._clock)
        if self._resorted:
            return

        columns = [self._columns.setdefault(unit, len(self._columns)) for unit in message.units]
        if len(message.times_s):
            self.faults.late_spikes += int((message.times_s < self._binned_to_s).sum())
            self._times_s = np.concatenate([self._times_s, message.times_s])
            self._spike_columns = np.concatenate(
                [self._spike_columns, np.array(columns)[message.unit_index]]
            )
        if len(self._times_s) and self._times_s[0] < message.complete_s - 1.1 * _LONGEST_WAIT_S:
            self._discard_spikes_before(message.complete_s - _LONGEST_WAIT_S)  # No frame took them.

    def _bin_ready_frames(self) -> list[BinnedFrames]:
        binned = []
        while self._waiting and self._clock.last and self._clock.trusted:
            shown = self._waiting[0]
            if (span := self._span(shown)) is None:
                break
            start_s, end_s = span
            if end_s > self._clock.last.complete_s - self._settle_s:
                break
            self._waiting.popleft()
            if math.isnan(end_s):
                self._leave_out(shown)
                continue
            follows = self._follows and shown.follows
            if self.photodiode:
                follows &= abs(start_s - self._binned_to_s) < self.photodiode.period_s / 2
            if follows:  # Share the edge, so that no spike is counted twice or not at all.
                start_s = self._binned_to_s
            if shown.pixels is None or (counts := self._count(start_s, end_s)) is None:
                self._leave_out(shown)
            else:
                binned.append(
                    BinnedFrames(
                        onset_s=np.array([start_s]),
                        frames=shown.pixels[np.newaxis],
                        counts=counts,
                        units=list(self._columns),
                        follows=follows,
                        trial=shown.trial,
                        step=shown.step,
                        end_s=end_s,
                    )
                )
                self._binned_to_s, self._follows = end_s, True
                if self.photodiode and self.photodiode.was_guessed(shown.refresh):
                    self.faults.frames_timed_without_the_photodiode += 1
            self._discard_spikes_before(end_s - _OVERLAP_S)
        return binned

    def _count(self, start_s: float, end_s: float) -> NDArray[np.float32] | None:
        """(1, units); None if they are not known."""
        if self._is_unknown(start_s, end_s):
            return None
        if self._resorted:
            counts = self._resorted.counts(self._message, np.array([start_s, end_s]))
            return None if np.isnan(counts[0, 0]) else counts
        inside = self._spike_columns[(self._times_s >= start_s) & (self._times_s < end_s)]
        return np.bincount(inside, minlength=len(self._columns))[np.newaxis].astype(np.float32)

    def _recounted(self, imported: BinnedFrames, sorting: ResortedSpikes) -> list[BinnedFrames]:
        counts = sorting.counts(0, imported.edges_s)
        known, follows = ~np.isnan(counts[:, 0]), imported.follows and self._follows
        self.faults.frames_left_out += int((~known).sum())
        self._follows = bool(known[-1])
        whole = replace(imported, counts=counts, units=sorting.units)
        runs = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2).tolist()
        return [replace(whole.part(a, b), follows=follows and a == 0) for a, b in runs]

    def _span(self, shown: ShownFrame) -> tuple[float, float] | None:
        """When a frame lit the field, on the acquisition clock: NaN if unsure, None if not yet."""
        if self.photodiode:
            span, later_s = (
                self.photodiode.span(shown.refresh, self._hold),
                self._trial_delays_s.get(shown.trial, 0.0),
            )
            return span and (span[0] + later_s, span[1] + later_s)
        start_s = self._clock.acquisition_time(shown.start_s + self._latency_s)
        return start_s, start_s + shown.end_s - shown.start_s

    def _is_unknown(self, start_s: float, end_s: float) -> bool:
        while self._unknown and self._unknown[0][1] <= start_s:
            self._unknown.popleft()
        return bool(self._unknown) and self._unknown[0][0] < end_s

    def _leave_out(self, shown: ShownFrame) -> None:
        self._follows = False
        if shown.pixels is not None:
            self.faults.frames_left_out += 1

    def _discard_spikes_before(self, time_s: float) -> None:
        if len(self._times_s):
            kept = self._times_s >= time_s
            self._times_s, self._spike_columns = self._times_s[kept], self._spike_columns[kept]


def make_aligner(header: Header) -> Aligner:
    sensor, hold, photodiode = header.photodiode, header.hold_refreshes, None
    if sensor:
        photodiode = PhotodiodeDecoder(
            header.frame_rate_hz * hold, sensor.scan_delay_s, sensor.own_clock
        )
    return Aligner(hold, header.latency_s, header.settle_s, photodiode)
