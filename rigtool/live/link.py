"""Watching the acquisition link, and saying in words how it is."""

import time

from rigtool.acquisition.source import open_source
from rigtool.events import Spikes
from rigtool.settings.rig import Acquisition
from rigtool.sync.clock import SoftwareClock

_SILENT_AFTER_S = 2.0
# The clock must have run true for this long before a stimulus is spent on it.
_PROVEN_AFTER_S = 0.5


class Link:
    def __init__(self, settings: Acquisition) -> None:
        self.source = open_source(settings)
        self._address = settings.address
        self._clock = SoftwareClock()
        self._last: Spikes | None = None
        self._steady_since_s = self.opened_s = time.perf_counter()

    def read(self) -> list[Spikes]:
        messages = self.source.read()
        for message in messages:
            last = self._last
            in_order = last and message.seq > last.seq and message.complete_s >= last.complete_s
            if not (in_order and self._clock.observe(message.received_s, message.now_s)):
                self._clock, self._steady_since_s = SoftwareClock(), message.received_s
                self._clock.observe(message.received_s, message.now_s)
            self._last = message
        return messages

    def has_covered(self, time_s: float) -> bool:
        """Whether every spike up to a time on this computer's clock has arrived."""
        if self._last is None or not self._clock.trusted:
            return False
        return self._last.complete_s > self._clock.acquisition_time(time_s)

    def trouble(self) -> str:
        """Empty if all is well."""
        last, source = self._last, self.source
        silent_s = time.perf_counter() - (last.received_s if last else self.opened_s)
        if last is None or silent_s > _SILENT_AFTER_S:
            if source.malformed:
                return f"only malformed messages from {self._address} ({source.last_problem})"
            return f"no spike messages from {self._address}"
        if not self._clock.trusted or last.received_s - self._steady_since_s < _PROVEN_AFTER_S:
            return "the acquisition clock is not steady; seq must count up and time_s be in seconds"
        return ""

    def describe(self) -> str:
        if self.trouble():
            return "link DOWN"
        return f"link ok, {self.source.malformed} malformed" if self.source.malformed else "link ok"
