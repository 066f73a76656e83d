"""The source for Open Ephys' Event Broadcaster plugin."""

from rigtool.core.events import Edges, Spikes
from rigtool.rig.acquisition.assembler import EventAssembler, line_role
from rigtool.rig.acquisition.open_ephys_wire import Spike, Ttl, parse_broadcast
from rigtool.rig.acquisition.source import Source
from rigtool.rig.acquisition.subscriber import Subscriber
from rigtool.rig.errors import MalformedMessage
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings


class EventBroadcasterSource(Source):
    """Subscribes to an Event Broadcaster, which sends the spikes and TTLs of every stream.

    Its messages are not numbered, so loss cannot be counted, and it sends no ticks. Only one
    stream's spikes are used: the one that the rig file names, or else the first to have a spike.
    """

    def __init__(
        self, settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None
    ) -> None:
        super().__init__()
        self._subscriber = Subscriber(settings.address, self.stats)
        self.sockets = [self._subscriber.socket]
        self._settings = settings
        self._photodiode = photodiode
        self._spike_stream = settings.stream
        self._abort_line = settings.abort_line
        self._assembler = EventAssembler(
            self.stats, margin_s=0.0, has_photodiode=bool(photodiode and not photodiode.own_clock)
        )
        self._lacks_rate = False

    def read(self) -> list[Spikes | Edges]:
        """Parse the messages that have arrived, and return the events that are ready."""
        connections = self._subscriber.connections
        for parts in self._subscriber.messages():
            try:
                rate_hz, message = parse_broadcast(parts)
                rate_hz = rate_hz or self._settings.sample_rate_hz
                self._lacks_rate = rate_hz is None
                if isinstance(message, Spike):
                    self._handle_spike(message, rate_hz)
                else:
                    self._handle_ttl(message, rate_hz)
            except MalformedMessage as error:
                self.stats.count_malformed(error)
        if self._subscriber.connections > connections:
            self._assembler.note_gap()
        return self._assembler.take_events()

    def explain_silence(self) -> str:
        """Say whether the sample rate, the named stream, the spikes or the plugin is missing."""
        if self._lacks_rate:
            return (
                "Raw messages have no sample rate. Choose JSON, or set acquisition.sample_rate_hz."
            )
        if self.stats.spikes and not self.stats.sample_rate_hz:
            streams = sorted({unit.partition("/")[0] for unit in self.stats.spikes})
            return (
                f"Spikes come on {', '.join(streams)}, not {self._spike_stream}. "
                "Set acquisition.stream."
            )
        if self._subscriber.connected:
            return (
                "The Event Broadcaster is there, but sends no spikes. Start acquisition, and put a "
                "Spike Detector with electrodes before it."
            )
        return "No Event Broadcaster is there. Add that plugin, and check its port."

    def close(self) -> None:
        """Close the subscription."""
        self._subscriber.close()

    def _handle_spike(self, spike: Spike, rate_hz: float | None) -> None:
        self._spike_stream = self._spike_stream or spike.stream
        if spike.stream == self._spike_stream:
            self.stats.sample_rate_hz = rate_hz
            self._assembler.add_spike(spike.unit, spike.sample)
        else:
            self.stats.count_spikes(f"{spike.stream}/{spike.unit}")
            self.stats.advice = (
                f"Only the spikes of stream {self._spike_stream} are used, not those of "
                f"{spike.stream}. Choose with acquisition.stream."
            )

    def _handle_ttl(self, ttl: Ttl, rate_hz: float | None) -> None:
        photodiode = self._photodiode
        self.stats.count_edges(f"{ttl.stream} line {ttl.line} (from {ttl.origin})")
        on_spike_stream = ttl.stream == self._spike_stream
        if on_spike_stream:
            self.stats.sample_rate_hz = rate_hz
            self._assembler.advance_clock(ttl.sample)
        other_clock = bool(photodiode and photodiode.own_clock and ttl.stream == photodiode.stream)
        if on_spike_stream and other_clock:
            self.stats.advice = "photodiode.stream is the spikes' own. Remove it and pulse_lines."
        elif rate_hz and (on_spike_stream or other_clock):
            role = line_role(photodiode, self._abort_line, ttl.line, ttl.origin, other_clock)
            self._assembler.add_edge(role, ttl.sample / rate_hz, ttl.rising)
