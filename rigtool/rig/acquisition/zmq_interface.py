"""The source for Open Ephys' ZMQ Interface plugin."""

from rigtool.core.events import LIGHT, Edges, Spikes
from rigtool.rig.acquisition.analog import Comparator
from rigtool.rig.acquisition.assembler import EventAssembler, line_role
from rigtool.rig.acquisition.open_ephys_wire import ContinuousBlock, Spike, Ttl, parse_interface
from rigtool.rig.acquisition.source import Source
from rigtool.rig.acquisition.subscriber import Subscriber
from rigtool.rig.errors import MalformedMessage
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

# How far spikes may trail the data: the spike detector leaves the end of each block for the next.
_MARGIN_SAMPLES = 200
# If the plugin sends more channels than this, the user is advised to select only one.
_MAX_ADVISED_CHANNELS = 32


class ZmqInterfaceSource(Source):
    """Subscribes to a ZMQ Interface, which sends one stream's spikes, TTLs and continuous data.

    Its messages are numbered, so loss is counted. Its blocks of data give the sample rate and the
    ticks. A photodiode on another stream needs a second plugin, whose messages are handled with
    `other_clock` set.

    Nothing is sent to the plugin's heartbeat port. A heartbeat only lists its sender in the
    plugin's panel, and it crashes a GUI that runs headless and so has no panel.
    """

    def __init__(
        self, settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None
    ) -> None:
        super().__init__()
        self.stats.lost = 0
        self.stats.sample_rate_hz = settings.sample_rate_hz
        self._photodiode = photodiode
        self._subscribers = [Subscriber(settings.address, self.stats)]
        if photodiode and photodiode.own_clock and photodiode.address:
            self._subscribers.append(Subscriber(photodiode.address, self.stats))
        self.sockets = [subscriber.socket for subscriber in self._subscribers]
        self._abort_line = settings.abort_line
        self._assembler = EventAssembler(
            self.stats, margin_s=0.0, has_photodiode=photodiode is not None
        )
        self._comparator = Comparator(photodiode.threshold if photodiode else None)
        self._other_rate_hz: float | None = None
        self._last_number: int | None = None
        self._channels: set[tuple[str, ...]] = set()

    def read(self) -> list[Spikes | Edges]:
        """Parse the messages that have arrived, and return the events that are ready."""
        for index, subscriber in enumerate(self._subscribers):
            for parts in subscriber.messages():
                try:
                    number, message = parse_interface(parts)
                    self._handle_message(number, message, other_clock=index > 0)
                except MalformedMessage as error:
                    self.stats.count_malformed(error)
        return self._assembler.take_events()

    def explain_silence(self) -> str:
        """Say whether the sample rate, the data or the plugin is missing."""
        if self.stats.messages > self.stats.malformed and not self.stats.sample_rate_hz:
            return (
                "Events arrive, but no sample rate. Select one channel in the ZMQ Interface, "
                "or set acquisition.sample_rate_hz."
            )
        if self._subscribers[0].connected:
            return (
                "Open Ephys is there, but sends nothing. Start acquisition, and select one channel "
                "in the ZMQ Interface."
            )
        return (
            "No ZMQ Interface is there. Add that plugin after the Spike Detector, and check its "
            "port, which moves up by 2 when it is taken."
        )

    def close(self) -> None:
        """Close the subscriptions."""
        for subscriber in self._subscribers:
            subscriber.close()

    def _handle_message(
        self, number: int, message: Spike | Ttl | ContinuousBlock, other_clock: bool
    ) -> None:
        if not other_clock:
            self._check_number(number)
        if isinstance(message, ContinuousBlock):
            self._handle_block(message, other_clock)
        elif isinstance(message, Ttl):
            self._handle_ttl(message, other_clock)
        elif not other_clock:
            self._assembler.add_spike(message.unit, message.sample)

    def _check_number(self, number: int) -> None:
        """Notice a restart, or lost messages, from a message's number."""
        if self._last_number is not None:
            step = (number - self._last_number + 2**31) % 2**32 - 2**31  # A C int, so it wraps.
            if step <= 0:
                self._assembler.restart()
            elif step > 1:
                self._assembler.count_lost(step - 1)
        self._last_number = number

    def _handle_ttl(self, ttl: Ttl, other_clock: bool) -> None:
        self.stats.count_edges(f"{ttl.stream} line {ttl.line} (from {ttl.origin})")
        if not other_clock:
            self._assembler.advance_clock(ttl.sample)
        rate_hz = self._other_rate_hz if other_clock else self.stats.sample_rate_hz
        if rate_hz:
            role = line_role(self._photodiode, self._abort_line, ttl.line, ttl.origin, other_clock)
            self._assembler.add_edge(role, ttl.sample / rate_hz, ttl.rising)

    def _handle_block(self, block: ContinuousBlock, other_clock: bool) -> None:
        """Find an analog photodiode's edges, note the sample rate, and tick the clock."""
        if self._photodiode and other_clock == self._photodiode.own_clock:
            self._find_light_edges(block, self._photodiode.channel)
        if other_clock:
            self._other_rate_hz = block.rate_hz
            return
        if len(self._channels) <= _MAX_ADVISED_CHANNELS:
            self._channels.add(block.channel)
        else:
            self.stats.advice = (
                "Select only one channel in the ZMQ Interface: many may lose spikes."
            )
        self.stats.sample_rate_hz = block.rate_hz
        self._assembler.margin_s = _MARGIN_SAMPLES / block.rate_hz
        self._assembler.tick(block.sample + len(block.values))

    def _find_light_edges(self, block: ContinuousBlock, photodiode_channel: str | None) -> None:
        if photodiode_channel not in block.channel:
            return
        edges = self._comparator.find_edges(block.values, block.sample, block.rate_hz)
        self.stats.band_passed = self._comparator.band_passed
        for time_s, rising in edges:
            self.stats.count_edges(f"{block.stream} channel {photodiode_channel}")
            self._assembler.add_edge(LIGHT, time_s, rising)
