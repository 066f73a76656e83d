"""Watching the acquisition link and the photodiode, and saying in words how they are."""

import math
import time

from rigtool.core.events import Edges, Flip, Spikes
from rigtool.rig.acquisition.registry import open_source
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.photodiode import PhotodiodeDecoder
from rigtool.settings.rig import Rig

_SILENT_AFTER_S = 2.0
# The clock must have run true for this long before a stimulus is spent on it.
_PROVEN_AFTER_S = 0.5
_RESTART_SHOWN_S = 3.0
_UNLOCKED_AFTER_S = 2.5


class AcquisitionLink:
    """Attributes: photodiode: follows the code as the engine's does, but is never behind."""

    def __init__(self, rig: Rig, refresh_hz: float) -> None:
        self.source, self._rig = open_source(rig.acquisition, rig.photodiode), rig
        diode = rig.photodiode
        self.photodiode = PhotodiodeDecoder(refresh_hz, 0.0, diode.own_clock) if diode else None
        self._clock = SoftwareClock()
        self._steady_since_s = self.opened_s = time.perf_counter()
        self._restarted_s = self._locked_s = -math.inf
        self._edges_at_lock = 0

    def watch(self, flip: Flip) -> None:
        if self.photodiode:
            self.photodiode.add_flip(flip)

    def read(self) -> list[Spikes | Edges]:
        events = self.source.read()
        for event in events:
            if isinstance(event, Spikes):
                self._follow(event)
            elif self.photodiode:
                self.photodiode.add_edges(event)
        return events

    def has_covered(self, time_s: float) -> bool:
        """Whether every spike up to a time on this computer's clock has arrived."""
        if self._clock.last is None or not self._clock.trusted:
            return False
        return self._clock.last.complete_s > self._clock.acquisition_time(time_s)

    def flip_time(self, time_s: float) -> float:
        """When the flip came whose light was on the screen at a time on the acquisition clock."""
        if not self._clock.trusted:
            return time.perf_counter()
        measured_s = self.photodiode.latency_s if self.photodiode else math.nan
        latency_s = self._rig.screen.latency_s if math.isnan(measured_s) else measured_s
        return time_s - self._clock.acquisition_time(0.0) - latency_s

    def problem(self) -> str:
        """Why spikes cannot be used just now; empty if they can."""
        last, stats, address = self._clock.last, self.source.stats, self._rig.acquisition.address
        if last is None or time.perf_counter() - last.received_s > _SILENT_AFTER_S:
            if stats.malformed > stats.messages / 2:
                return f"only malformed messages from {address} ({stats.last_problem})"
            return f"no spike messages from {address}"
        if time.perf_counter() - self._restarted_s < _RESTART_SHOWN_S:
            return "the acquisition restarted, or its clock jumped"
        if not self._clock.trusted or last.received_s - self._steady_since_s < _PROVEN_AFTER_S:
            return "the acquisition clock is not steady"
        return ""

    def remedy(self) -> str:
        """For `trouble`."""
        if self._clock.last and time.perf_counter() - self._clock.last.received_s < _SILENT_AFTER_S:
            return "Check the sample rate. A bridge's seq must count up, and its times be seconds."
        return self.source.explain_silence()

    def photodiode_problem(self) -> str:
        """Why frames cannot be timed by their light, with the remedy; empty if they can."""
        diode, settings = self.photodiode, self._rig.photodiode
        if not diode or not settings or time.perf_counter() - self._locked_s < _UNLOCKED_AFTER_S:
            return ""
        if settings.own_clock and not diode.pulses.ready:
            return (
                "no pulse train joins the photodiode's clock to the spikes'. Check pulse_lines, "
                "and that pulses come about once a second"
            )
        if diode.edges == self._edges_at_lock:
            others = ", ".join(name for name, _ in self.source.stats.edges.most_common(3))
            hint = f"; edges do come on {others}" * bool(others and not diode.edges)
            return f"no edges from the photodiode. Check its place, its cable and its line{hint}"
        return "the photodiode does not show the patch's code. Check its place and its threshold"

    def describe(self) -> str:
        if self.problem():
            return "link DOWN"
        return "link ok" + ", photodiode locked" * bool(self.photodiode and self.photodiode.match)

    def warnings(self) -> list[str]:
        stats = self.source.stats
        return [
            *filter(None, ["some messages were malformed" * bool(stats.malformed), stats.advice])
        ]

    def _follow(self, message: Spikes) -> None:
        last, diode = self._clock.last, self.photodiode
        if not (self._clock.follow(message) and last):
            self._steady_since_s = message.received_s
            self._restarted_s = message.received_s if last else -math.inf
            if diode:
                diode.forget_clock()
        if diode and self._clock.trusted:
            diode.advance(message.complete_s, self._clock)
            if diode.match:
                self._locked_s, self._edges_at_lock = message.received_s, diode.edges
