"""Watching the acquisition link and the photodiode, and saying in words how they are."""

import logging
import math
import time
from collections import deque
from collections.abc import Mapping

from rigtool.core.events import Edges, Flip, Positions, Spikes
from rigtool.rig.acquisition.registry import open_source
from rigtool.rig.acquisition.source import BAND_PASSED
from rigtool.run.live_positions import LivePositions
from rigtool.run.process_group import Clock
from rigtool.session.positions import UnitPosition
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.photodiode import PhotodiodeDecoder
from rigtool.settings.rig import SPIKEGLX, Rig

logger = logging.getLogger(__name__)

_SILENT_AFTER_S = 2.0
# Late messages lose nothing if they catch up, so they raise no alarm until this long has passed.
_LATE_ALARM_AFTER_S = 2.0
# The clock must have been steady for this long before the stimulus starts.
_STEADY_AFTER_S = 0.5
# The alarm for a restarted clock stays up for this long, so that it is seen.
_RESTART_SHOWN_S = 3.0
_UNLOCKED_AFTER_S = 2.5
# A sorter that works in long batches has stalled only after this many batches, or this long.
_STALLED_AFTER_BATCHES, _MAX_STALLED_AFTER_S = 1.5, 10.0
# There is a warning when spikes come this late, and when none has come for this long.
_LONG_LAG_S, _NO_SPIKES_AFTER_S = 10.0, 10.0


class AcquisitionLink:
    """Reads the acquisition system, and judges whether its spikes and photodiode can be used.

    Args:
        stored_positions: those of a session that is being resumed.
        clock: the one by which the source stamps each message's arrival.

    Attributes:
        photodiode: decodes the patch as the engine's does, but never falls behind.
        read_s: when it was last read. The link is judged as of then, so that a stall of this
            process is not taken for the link's.
        opened_s: when the source was first able to connect, on this computer's clock.
    """

    def __init__(
        self,
        rig: Rig,
        refresh_hz: float,
        stored_positions: Mapping[str, UnitPosition] | None = None,
        clock: Clock = time.perf_counter,
    ) -> None:
        self._positions = LivePositions(rig, stored_positions)
        self.source = open_source(rig.acquisition, rig.photodiode, rig.detection)
        self.photodiode: PhotodiodeDecoder | None = None
        if rig.photodiode:
            self.photodiode = PhotodiodeDecoder(refresh_hz, 0.0, rig.photodiode.own_clock)
        self.opened_s = self.read_s = clock()
        self._now = clock
        self._rig = rig
        self._clock = SoftwareClock()
        self._steady_since_s = self.opened_s
        self._restarted_s = -math.inf
        self._locked_s = -math.inf
        self._edges_at_lock = 0
        # When the spikes' time last moved on, when it last did so on a steady clock, and when a
        # spike last came.
        self._advanced_s = self._usable_s = self._spike_s = self.opened_s
        self._batches_s = deque([0.0, 0.0], 2)  # The last times between advances.
        logger.debug("Opened the source %s at %s.", rig.acquisition.source, rig.acquisition.address)

    def add_flip(self, flip: Flip) -> None:
        """Tell the photodiode's decoder what the patch showed."""
        if self.photodiode:
            self.photodiode.add_flip(flip)

    def read(self) -> list[Spikes | Edges | Positions]:
        """Return whatever has arrived, without waiting, with any positions before their spikes."""
        self.read_s = self._now()
        if self.source.is_starting:
            self.opened_s = self.read_s
        events: list[Spikes | Edges | Positions] = []
        for event in self.source.read():
            if isinstance(event, Spikes):
                positions = self._positions.before(event, self.source)
                if self._positions.have_moved:
                    continue
                events += positions
                self._follow_clock(event)
                if len(event.times_s):
                    self._spike_s = event.received_s
            elif self.photodiode:
                self.photodiode.add_edges(event)
            events.append(event)
        return events

    def close(self) -> None:
        """Close the source, and log what it received."""
        stats = self.source.stats
        logger.debug(
            f"The source received {stats.messages} messages, with {stats.spikes.total()} spikes of "
            f"{len(stats.spikes)} unit(s) and {stats.edges.total()} edges. Lost: {stats.lost}; "
            f"missing: {stats.missing_s:.2f} s; restarts: {stats.restarts}; malformed: "
            f"{stats.malformed}. {stats.last_problem} {stats.remark}".rstrip()
        )
        self.source.close()

    def has_spikes_until(self, time_s: float) -> bool:
        """Return whether every spike up to a time on this computer's clock has arrived."""
        if self._clock.last_message is None or not self._clock.trusted:
            return False
        return self._clock.last_message.complete_s > self._clock.acquisition_time(time_s)

    def flip_time(self, time_s: float) -> float:
        """Return when the flip came whose light was on the screen at an acquisition time."""
        if not self._clock.trusted:
            return self._now()
        measured_s = self.photodiode.latency_s if self.photodiode else math.nan
        latency_s = self._rig.screen.latency_s if math.isnan(measured_s) else measured_s
        return self._clock.local_time(time_s) - latency_s

    @property
    def is_down(self) -> bool:
        """Whether no usable spikes have come for a while, so that what is shown may be lost."""
        return self.read_s - self._usable_s > self._stalled_after_s

    @property
    def lag_s(self) -> float:
        """How long the source takes to send a spike, as an online sorter may take seconds."""
        last = self._clock.last_message
        return max(0.0, last.now_s - last.complete_s) + min(self._batches_s) if last else 0.0

    def problem(self, allow_backlog: bool = False) -> str:
        """Return why spikes cannot be used just now, or "" if they can.

        Args:
            allow_backlog: it is no problem that messages have been late for a short while.
        """
        last, stats = self._clock.last_message, self.source.stats
        address = self._rig.acquisition.address
        if self._positions.have_moved:
            return "the probe now records other sites than those of this session"
        if last is None or self._is_silent:
            if stats.malformed > stats.messages / 2:
                return f"only malformed messages from {address} ({stats.last_problem})"
            return f"no spike messages from {address}"
        if self._has_stalled:
            return f"the sorter or bridge at {address} has stalled"
        if self.read_s - self._restarted_s < _RESTART_SHOWN_S:
            return "the acquisition restarted, or its clock jumped"
        is_steady = self._clock.trusted or (allow_backlog and self._is_briefly_late)
        if not is_steady or last.received_s - self._steady_since_s < _STEADY_AFTER_S:
            return "the acquisition clock is not steady"
        return ""

    def remedy(self) -> str:
        """Return what the user can do about the present `problem`."""
        if self._positions.have_moved:
            return "Select the same sites again, or start a new session."
        if self._is_silent:
            return self.source.explain_silence()
        if warning := self.rate_warning():
            return f"{warning[0].upper()}{warning[1:]}."
        if self._rig.acquisition.source == SPIKEGLX:
            return "If that lasts, close other programs, and look at SpikeGLX's own warnings."
        if self._has_stalled:
            return "Restart it. A bridge's time_s must go on even while there are no spikes."
        return "Check the sample rate. A bridge's seq must count up, and its times be seconds."

    def photodiode_problem(self) -> str:
        """Return why frames cannot be timed by their light, with the remedy, or "" if they can."""
        decoder, settings = self.photodiode, self._rig.photodiode
        if not decoder or not settings or self.read_s - self._locked_s < _UNLOCKED_AFTER_S:
            return ""
        if settings.own_clock and not decoder.pulses.ready:
            return (
                "no pulse train joins the photodiode's clock to the spikes'. Check pulse_lines, "
                "and that pulses come about once a second"
            )
        if self.source.stats.band_passed:
            return BAND_PASSED
        if decoder.edge_count != self._edges_at_lock:
            return (
                "the photodiode does not show the patch's code. Check its place and its threshold"
            )
        problem = "no edges from the photodiode. Check its place, its cable and its line"
        other_lines = ", ".join(name for name, _ in self.source.stats.edges.most_common(3))
        if other_lines and not decoder.edge_count:
            problem += f"; edges do come on {other_lines}"
        return problem

    def describe(self) -> str:
        """Return the link's state in a few words, for the status line."""
        if self.problem(allow_backlog=True):
            return "link DOWN"
        if self.photodiode and self.photodiode.match:
            return "link ok, photodiode locked"
        return "link ok"

    def warnings(self) -> list[str]:
        """Return whatever needs a look, but does not keep spikes from being used."""
        stats = self.source.stats
        warnings = ["some messages were malformed"] if stats.malformed else []
        if stats.band_passed:
            warnings.append(BAND_PASSED)
        if not self.is_down and self.lag_s > _LONG_LAG_S:
            warnings.append(f"spikes come over {_LONG_LAG_S:g} s late. From 30 s they are lost")
        if self._usable_s - self._spike_s > _NO_SPIKES_AFTER_S:
            warnings.append("messages come, but with no spikes. Check the thresholds")
        remarks = self.rate_warning(), stats.advice, self._positions.warning
        return warnings + [text for text in remarks if text]

    def rate_warning(self) -> str:
        """Return how wrong the acquisition clock's rate is, with the remedy, or ""."""
        return self._clock.rate_warning()

    @property
    def _is_silent(self) -> bool:
        last = self._clock.last_message
        return last is None or self.read_s - last.received_s > _SILENT_AFTER_S

    @property
    def _is_briefly_late(self) -> bool:
        since_s = self._clock.late_since_s
        return since_s is not None and self.read_s - since_s < _LATE_ALARM_AFTER_S

    @property
    def _stalled_after_s(self) -> float:
        batches_s = _STALLED_AFTER_BATCHES * min(self._batches_s)
        return min(_MAX_STALLED_AFTER_S, max(_SILENT_AFTER_S, batches_s))

    @property
    def _has_stalled(self) -> bool:
        """Whether messages come, but say of no more time that its spikes are in."""
        return self.read_s - self._advanced_s > self._stalled_after_s

    def _follow_clock(self, message: Spikes) -> None:
        last, decoder = self._clock.last_message, self.photodiode
        is_continuous = self._clock.follow(message) and last
        if not is_continuous:
            self._steady_since_s = message.received_s
            self._restarted_s = message.received_s if last else -math.inf
            if decoder:
                decoder.forget_clock()
        if last is None or message.received_s - last.received_s > _SILENT_AFTER_S:
            self._advanced_s = self._spike_s = message.received_s
        if last and message.complete_s != last.complete_s:
            self._batches_s.append(message.received_s - self._advanced_s)
            self._advanced_s = message.received_s
            if self._clock.trusted and message.received_s - self._steady_since_s >= _STEADY_AFTER_S:
                if self.is_down:  # The photodiode's edges come over the link too.
                    self._locked_s += message.received_s - self._usable_s
                self._usable_s = message.received_s
        if decoder and self._clock.trusted:
            decoder.advance(message.complete_s, self._clock)
            if decoder.match:
                self._locked_s = message.received_s
                self._edges_at_lock = decoder.edge_count
