"""Open Ephys' ZMQ Interface plugin. Each instance of it sends one stream."""

import time
import uuid

import zmq

from rigtool.core.events import LIGHT, Edges, Spikes
from rigtool.rig.acquisition.analog import Comparator
from rigtool.rig.acquisition.assembler import EventAssembler, line_role
from rigtool.rig.acquisition.open_ephys_wire import ContinuousBlock, Spike, Ttl, parse_interface
from rigtool.rig.acquisition.source import Malformed, Source
from rigtool.rig.acquisition.subscriber import Subscriber
from rigtool.rig.bus.hub import open_socket
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings, host_and_port

_MARGIN_SAMPLES = 200  # The spike detector leaves the end of each block for the next.
_HEARTBEAT_S = 1.0
_MANY_CHANNELS = 32


class ZmqInterfaceSource(Source):
    def __init__(
        self, settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None
    ) -> None:
        super().__init__()
        self.stats.lost, self.stats.sample_rate_hz = 0, settings.sample_rate_hz
        self._photodiode = photodiode
        self._feeds = [Subscriber(settings.address, self.stats)]
        if photodiode and photodiode.own_clock and photodiode.address:
            self._feeds.append(Subscriber(photodiode.address, self.stats))
        self.sockets = [feed.socket for feed in self._feeds]
        self._heartbeat = _Heartbeat(settings.address)
        self._abort_line = settings.abort_line
        self._assembler = EventAssembler(self.stats, 0.0, photodiode is not None)
        self._comparator = Comparator(photodiode.threshold if photodiode else None)
        self._other_rate_hz: float | None = None
        self._number: int | None = None
        self._channels: set[tuple[str, ...]] = set()

    def read(self) -> list[Spikes | Edges]:
        self._heartbeat.beat()
        for other, feed in enumerate(self._feeds):
            for parts in feed.messages():
                try:
                    number, item = parse_interface(parts)
                    self._take(number, item, bool(other))
                except Malformed as error:
                    self.stats.refuse(error)
        return self._assembler.take()

    def explain_silence(self) -> str:
        if self.stats.messages > self.stats.malformed and not self.stats.sample_rate_hz:
            return (
                "Events arrive, but no sample rate. Select one channel in the ZMQ Interface, "
                "or set acquisition.sample_rate_hz."
            )
        if self._heartbeat.answered or self._feeds[0].connected:
            return (
                "Open Ephys is there, but sends nothing. Start acquisition, and select one channel "
                "in the ZMQ Interface."
            )
        return (
            "No ZMQ Interface is there. Add that plugin after the Spike Detector, and check its "
            "port, which moves up by 2 when it is taken."
        )

    def close(self) -> None:
        self._heartbeat.close()
        for feed in self._feeds:
            feed.close()

    def _take(self, number: int, item: Spike | Ttl | ContinuousBlock, other: bool) -> None:
        if not other:
            self._follow_counter(number)
        if isinstance(item, ContinuousBlock):
            self._take_block(item, other)
        elif isinstance(item, Ttl):
            self.stats.count_edges(f"{item.stream} line {item.line} (from {item.origin})")
            if not other:
                self._assembler.heard(item.sample)
            if rate_hz := self._other_rate_hz if other else self.stats.sample_rate_hz:
                role = line_role(self._photodiode, self._abort_line, item.line, item.origin, other)
                self._assembler.edge(role, item.sample / rate_hz, item.rising)
        elif not other:
            self._assembler.spike(item.unit, item.sample)

    def _follow_counter(self, number: int) -> None:
        if self._number is not None:
            step = (number - self._number + 2**31) % 2**32 - 2**31  # It is a C int, and wraps.
            if step <= 0:
                self._assembler.restart()
            elif step > 1:
                self._assembler.lose(step - 1)
        self._number = number

    def _take_block(self, block: ContinuousBlock, other: bool) -> None:
        diode = self._photodiode
        if diode and diode.channel in block.channel and other == diode.own_clock:
            for time_s, rising in self._comparator.edges(block.values, block.sample, block.rate_hz):
                self.stats.count_edges(f"{block.stream} channel {diode.channel}")
                self._assembler.edge(LIGHT, time_s, rising)
        if other:
            self._other_rate_hz = block.rate_hz
            return
        if len(self._channels) <= _MANY_CHANNELS:
            self._channels.add(block.channel)
        else:
            self.stats.advice = (
                "Select only one channel in the ZMQ Interface: many may lose spikes."
            )
        self.stats.sample_rate_hz = block.rate_hz
        self._assembler.margin_s = _MARGIN_SAMPLES / block.rate_hz
        self._assembler.tick(block.sample + len(block.values))


class _Heartbeat:
    """Lists us in the plugin's panel, and tells an idle GUI from an absent one."""

    def __init__(self, address: str) -> None:
        host, port = host_and_port(address)
        self.answered = False
        self._socket = open_socket(zmq.REQ, queue=2)
        self._socket.req_relaxed = self._socket.immediate = 1  # It may ask again unanswered.
        self._socket.connect(f"tcp://{host}:{port + 1}")
        self._request = {"application": "rigtool", "uuid": str(uuid.uuid4()), "type": "heartbeat"}
        self._sent_s, self._asked = 0.0, False

    def beat(self) -> None:
        if time.monotonic() - self._sent_s > _HEARTBEAT_S:
            self._sent_s = time.monotonic()
            self.answered = self._asked and bool(
                self._socket.poll(0) and self._socket.recv_multipart()
            )
            try:
                self._socket.send_json(self._request, zmq.NOBLOCK)
                self._asked = True
            except zmq.ZMQError:
                self._asked = False

    def close(self) -> None:
        self._socket.close()
