"""Counting each unit's spikes in each frame, and leaving out any time that is not known."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from rigtool.session.sync.account import (
    CLOCK_JUMP,
    LOST_MESSAGES,
    NO_SPIKES,
    PHOTODIODE,
    UNSORTED,
    TimeAccount,
)
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.frames import FrameCutter, ShownFrame
from rigtool.session.sync.photodiode import PhotodiodeDecoder

# A frame waits this long for its spikes, and a spike for its frame.
_MAX_WAIT_S = 30.0
# Spikes are kept this far back from the last frame's end, in case the clock or the scene changes.
_OVERLAP_S = 0.03
# A gap in the messages is a gap in the edges too, which leaves frames this near to it unsure.
_NEAR_GAP_S = 0.5
# A restart was seen in a backlog if the clock gains the first of these within the second.
_BACKLOG_GAIN_S, _BACKLOG_WITHIN_S = 0.1, 0.2


class _Gap(NamedTuple):
    """A time, on the acquisition clock, from which spikes may be missing."""

    start_s: float
    end_s: float
    cause: str


@dataclass
class TimingFaults:
    """Everything that went wrong with timing, counted since the start.

    The fields' names are shown to the user.
    """

    dropped_refreshes: int = 0
    lost_messages: int = 0
    late_spikes: int = 0
    clock_restarts: int = 0
    frames_left_out: int = 0
    frames_timed_without_the_photodiode: int = 0

    def problems(self) -> list[str]:
        """Return a line of text for each count that is not zero."""
        return [f"{name.replace('_', ' ')}: {count}" for name, count in vars(self).items() if count]


class Aligner:
    """Turns a session's events into `BinnedFrames`.

        counts[frame, unit] = the number of the unit's spikes with start <= time < end

    A frame's start and end are on the acquisition clock. They come from the photodiode if there is
    one, and otherwise from the flip's time, the screen's latency and the software clock.

    A frame is binned only once the acquisition has said that all its spikes are in, so a silent
    cell gives zeros and a dead link gives nothing. Grey frames (before Start, in a pause) are
    not passed on, nor are those of a frozen display.

    Args:
        hold: refreshes in a frame.
        latency_s: from a flip to its light, where there is no photodiode.
        settle_s: how long to wait, past what the acquisition says, for late spikes.

    Attributes:
        account: what has become of each second.
    """

    def __init__(
        self,
        hold: int,
        latency_s: float = 0.0,
        settle_s: float = 0.0,
        photodiode: PhotodiodeDecoder | None = None,
    ) -> None:
        self.photodiode = photodiode
        self.faults = TimingFaults()
        self.account = TimeAccount()
        self._hold = hold
        self._latency_s = latency_s
        self._settle_s = settle_s
        self._cutter = FrameCutter(hold)
        self._clock = SoftwareClock()
        self._unit_columns: dict[str, int] = {}
        # The scan delay of each scene, and of each trial, by its number.
        self._scene_delays_s: dict[int, float] = {}
        self._trial_delays_s: dict[int, float] = {}
        self._waiting_frames: deque[ShownFrame] = deque()
        self._message_index = -1  # Of the latest `Spikes` among the session's, counted from 0.
        self._resorted: ResortedSpikes | None = None
        self._begin_epoch()

    def push(self, event: Event) -> list[BinnedFrames]:
        """Take the session's next event, and return the frames that can now be counted."""
        if isinstance(event, BinnedFrames):
            return self._recount(event, self._resorted) if self._resorted else [event]
        if isinstance(event, UseResortedSpikes):
            self._resorted = event.resorted
            self._unit_columns = {unit: column for column, unit in enumerate(event.resorted.units)}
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
        elif isinstance(event, Action):
            self.account.note(event)
            if event.name == "resume":
                self._resume()
        return self._bin_ready_frames()

    def rate_warning(self) -> str:
        """Return how wrong the acquisition clock's rate is, with the remedy, or ""."""
        return self._clock.rate_warning()

    def _resume(self) -> None:
        """Start afresh, since every clock is new in a resumed session."""
        while self._waiting_frames:
            self._leave_out(self._waiting_frames.popleft(), NO_SPIKES)
        self._cutter = FrameCutter(self._hold)
        self._clock = SoftwareClock()
        self._begin_epoch()

    def _begin_epoch(self) -> None:
        """Forget everything that was timed by the acquisition clock."""
        self._spike_times_s = np.empty(0)
        self._spike_columns = np.empty(0, np.intp)
        self._gaps: deque[_Gap] = deque()  # In order.
        self._restart: Spikes | None = None  # The message that began this epoch, after another.
        self._dropped_to_s = -math.inf  # Spikes before this waited too long for their frames.
        self._binned_to_s = -math.inf
        self._last_frame_binned = False
        if self.photodiode:
            self.photodiode.forget_clock()

    def _add_flip(self, flip: Flip) -> None:
        self.faults.dropped_refreshes = flip.dropped
        if self.photodiode:
            self.photodiode.add_flip(flip)
        lost_before = self._cutter.lost_flips
        for shown in self._cutter.push(flip):
            self._waiting_frames.append(replace(shown, pixels=None) if shown.frozen else shown)
            self.account.shown(self._waiting_frames[-1])
        self.faults.lost_messages += self._cutter.lost_flips - lost_before
        while self._waiting_frames and self._waiting_frames[0].end_s < flip.time_s - _MAX_WAIT_S:
            self._leave_out(self._waiting_frames.popleft(), NO_SPIKES)

    def _add_spikes(self, message: Spikes) -> None:
        previous = self._clock.last_message
        self._message_index += 1
        if not self._clock.follow(message):
            self.faults.clock_restarts += 1
            self._begin_epoch()
            self._gaps.append(_Gap(-math.inf, message.now_s, CLOCK_JUMP))
            self._restart = message
        elif previous is None:
            self._gaps.append(_Gap(-math.inf, message.now_s, NO_SPIKES))
        elif message.seq > previous.seq + 1:
            self.faults.lost_messages += message.seq - previous.seq - 1
            if not self._resorted:
                start_s = previous.complete_s - self._settle_s
                self._gaps.append(_Gap(start_s, message.now_s, LOST_MESSAGES))
        if self._is_in_restarts_backlog(message):  # Nothing shows that the clock ran meanwhile.
            self._gaps = deque([_Gap(-math.inf, message.now_s, CLOCK_JUMP)])
        if self.photodiode and self._clock.trusted:
            self.photodiode.advance(message.complete_s, self._clock)
        if not self._resorted:
            self._store_spikes(message)

    def _is_in_restarts_backlog(self, message: Spikes) -> bool:
        if self._restart is None:
            return False
        elapsed_s = message.received_s - self._restart.received_s
        gain_s = message.now_s - self._restart.now_s - elapsed_s
        return elapsed_s < _BACKLOG_WITHIN_S and gain_s > _BACKLOG_GAIN_S

    def _store_spikes(self, message: Spikes) -> None:
        """Keep a message's spikes until their frames are binned. A new unit gets a new column."""
        columns = [
            self._unit_columns.setdefault(unit, len(self._unit_columns)) for unit in message.units
        ]
        if len(message.times_s):
            self.faults.late_spikes += int((message.times_s < self._binned_to_s).sum())
            self._spike_times_s = np.concatenate([self._spike_times_s, message.times_s])
            self._spike_columns = np.concatenate(
                [self._spike_columns, np.array(columns)[message.unit_index]]
            )
        # Drop the spikes that no frame took. The extra tenth saves doing so at every message.
        if self._dropped_to_s < message.complete_s - 1.1 * _MAX_WAIT_S:
            self._dropped_to_s = message.complete_s - _MAX_WAIT_S
            self._discard_spikes_before(self._dropped_to_s)

    def _bin_ready_frames(self) -> list[BinnedFrames]:
        """Bin, or leave out, each waiting frame whose times are decided and whose spikes are in."""
        binned: list[BinnedFrames] = []
        if not self._clock.settled:
            return binned
        while self._waiting_frames and self._clock.last_message and self._clock.trusted:
            shown = self._waiting_frames[0]
            if (span := self._span(shown)) is None:
                break
            start_s, end_s = span
            if end_s > self._clock.last_message.complete_s - self._settle_s:
                break
            self._waiting_frames.popleft()
            if math.isnan(end_s):
                self._leave_out(shown, self._why_unsure(shown))
                continue
            if frame := self._bin_frame(shown, start_s, end_s):
                binned.append(frame)
            self._discard_spikes_before(end_s - _OVERLAP_S)
        return binned

    def _bin_frame(self, shown: ShownFrame, start_s: float, end_s: float) -> BinnedFrames | None:
        """Return a frame with its counts; or leave it out, if it has no image or known counts."""
        if shown.pixels is None:
            self._last_frame_binned = False
            return None
        follows = self._last_frame_binned and shown.follows
        if self.photodiode:
            follows &= abs(start_s - self._binned_to_s) < self.photodiode.period_s / 2
        if follows:  # Share the boundary, so that no spike is counted twice or not at all.
            start_s = self._binned_to_s
        cause = self._why_missing(start_s, end_s)
        counts = None if cause else self._count_spikes(start_s, end_s)
        if counts is None:
            self._leave_out(shown, cause or UNSORTED)
            return None
        self.account.counted(shown)
        self._binned_to_s = end_s
        self._last_frame_binned = True
        if self.photodiode and self.photodiode.was_guessed(shown.refresh):
            self.faults.frames_timed_without_the_photodiode += 1
        return BinnedFrames(
            onset_s=np.array([start_s]),
            frames=shown.pixels[np.newaxis],
            counts=counts,
            units=list(self._unit_columns),
            follows=follows,
            trial=shown.trial,
            step=shown.step,
            end_s=end_s,
        )

    def _count_spikes(self, start_s: float, end_s: float) -> NDArray[np.float32] | None:
        """Return the counts between two times, (1, units), or None if they are not sorted."""
        if self._resorted:
            counts = self._resorted.counts(self._message_index, np.array([start_s, end_s]))
            return None if np.isnan(counts[0, 0]) else counts
        inside = (self._spike_times_s >= start_s) & (self._spike_times_s < end_s)
        per_unit = np.bincount(self._spike_columns[inside], minlength=len(self._unit_columns))
        return per_unit[np.newaxis].astype(np.float32)

    def _recount(self, imported: BinnedFrames, resorted: ResortedSpikes) -> list[BinnedFrames]:
        """Count re-sorted spikes in imported frames, and return each run of frames they cover."""
        counts = resorted.counts(0, imported.edges_s)
        known = ~np.isnan(counts[:, 0])
        follows = imported.follows and self._last_frame_binned
        self.faults.frames_left_out += int((~known).sum())
        self._last_frame_binned = bool(known[-1])
        recounted = replace(imported, counts=counts, units=resorted.units)
        boundaries = np.flatnonzero(np.diff(known, prepend=False, append=False))
        return [
            replace(recounted.slice_frames(start, stop), follows=follows and start == 0)
            for start, stop in boundaries.reshape(-1, 2).tolist()
        ]

    def _span(self, shown: ShownFrame) -> tuple[float, float] | None:
        """Return from when to when a frame lit the field, on the acquisition clock.

        The times are NaN if they are unsure. None means that they are not decided yet.
        """
        if not self.photodiode:
            start_s = self._clock.acquisition_time(shown.start_s + self._latency_s)
            return start_s, start_s + self._clock.rate * shown.duration_s
        span = self.photodiode.span(shown.refresh, self._hold)
        if span is None:
            return None
        delay_s = self._clock.rate * self._trial_delays_s.get(shown.trial, 0.0)
        return span[0] + delay_s, span[1] + delay_s

    def _why_missing(self, start_s: float, end_s: float) -> str:
        """Return why spikes may be missing between two times, or "". Earlier gaps are forgotten."""
        while self._gaps and self._gaps[0].end_s <= start_s:
            self._gaps.popleft()
        if self._gaps and self._gaps[0].start_s < end_s:
            return self._gaps[0].cause
        return NO_SPIKES if start_s < self._dropped_to_s else ""

    def _why_unsure(self, shown: ShownFrame) -> str:
        """Return why the photodiode has not timed a frame."""
        time_s = self._clock.acquisition_time(shown.start_s)
        for gap in self._gaps:
            if gap.start_s - _NEAR_GAP_S < time_s < gap.end_s + _NEAR_GAP_S:
                return gap.cause
        return PHOTODIODE

    def _leave_out(self, shown: ShownFrame, cause: str) -> None:
        self._last_frame_binned = False
        if shown.pixels is not None:
            self.faults.frames_left_out += 1
            self.account.left_out(shown, cause)

    def _discard_spikes_before(self, time_s: float) -> None:
        if len(self._spike_times_s):
            kept = self._spike_times_s >= time_s
            self._spike_times_s = self._spike_times_s[kept]
            self._spike_columns = self._spike_columns[kept]


def make_aligner(header: Header) -> Aligner:
    """Return an aligner with the timing that a session was recorded with."""
    photodiode = None
    if timing := header.photodiode:
        refresh_hz = header.frame_rate_hz * header.hold_refreshes
        photodiode = PhotodiodeDecoder(refresh_hz, timing.scan_delay_s, timing.own_clock)
    return Aligner(header.hold_refreshes, header.latency_s, header.settle_s, photodiode)
