"""Open Ephys' Event Broadcaster plugin: every stream's events, with no counter and no ticks."""

from rigtool.core.events import Edges, Spikes
from rigtool.rig.acquisition.assembler import EventAssembler, line_role
from rigtool.rig.acquisition.open_ephys_wire import Spike, Ttl, parse_broadcast
from rigtool.rig.acquisition.source import Malformed, Source
from rigtool.rig.acquisition.subscriber import Subscriber
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings


class EventBroadcasterSource(Source):
    """Unless the rig file names a stream, it is the first that a spike comes on."""

    def __init__(
        self, settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None
    ) -> None:
        super().__init__()
        self._feed = Subscriber(settings.address, self.stats)
        self.sockets = [self._feed.socket]
        self._photodiode, self._settings, self._stream = photodiode, settings, settings.stream
        self._abort_line = settings.abort_line
        self._assembler = EventAssembler(
            self.stats, 0.0, bool(photodiode and not photodiode.own_clock)
        )
        self._rateless = False

    def read(self) -> list[Spikes | Edges]:
        for parts in self._feed.messages():
            try:
                rate_hz, item = parse_broadcast(parts)
                self._take(item, rate_hz or self._settings.sample_rate_hz)
            except Malformed as error:
                self.stats.refuse(error)
        return self._assembler.take()

    def explain_silence(self) -> str:
        if self._rateless:
            return (
                "Raw messages have no sample rate. Choose JSON, or set acquisition.sample_rate_hz."
            )
        if self.stats.spikes and not self.stats.sample_rate_hz:
            streams = sorted({unit.partition("/")[0] for unit in self.stats.spikes})
            return (
                f"Spikes come on {', '.join(streams)}, not {self._stream}. Set acquisition.stream."
            )
        if self._feed.connected:
            return (
                "The Event Broadcaster is there, but sends no spikes. Start acquisition, and put a "
                "Spike Detector with electrodes before it."
            )
        return "No Event Broadcaster is there. Add that plugin, and check its port."

    def close(self) -> None:
        self._feed.close()

    def _take(self, item: Spike | Ttl, rate_hz: float | None) -> None:
        diode, self._rateless = self._photodiode, rate_hz is None
        if isinstance(item, Spike):
            self._stream = self._stream or item.stream
        if own := item.stream == self._stream:
            self.stats.sample_rate_hz = rate_hz
        if isinstance(item, Spike):
            if own:
                self._assembler.spike(item.unit, item.sample)
            else:
                self.stats.count_spikes(f"{item.stream}/{item.unit}")
                self.stats.advice = (
                    f"Only the spikes of stream {self._stream} are used, not those of "
                    f"{item.stream}. Choose with acquisition.stream."
                )
            return
        self.stats.count_edges(f"{item.stream} line {item.line} (from {item.origin})")
        if own:
            self._assembler.heard(item.sample)
        other = bool(diode and diode.own_clock and item.stream == diode.stream)
        if own and other:
            self.stats.advice = "photodiode.stream is the spikes' own. Remove it and pulse_lines."
        elif rate_hz and (own or other):
            role = line_role(diode, self._abort_line, item.line, item.origin, other)
            self._assembler.edge(role, item.sample / rate_hz, item.rising)
