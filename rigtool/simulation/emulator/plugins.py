"""The sending ends of Open Ephys' two streaming plugins."""

import json
import random
import time
from functools import lru_cache
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from rigtool.rig.acquisition.open_ephys_wire import RAW_HEAD, TTL_PAYLOAD
from rigtool.rig.bus.hub import open_socket, pending_messages
from rigtool.settings.emulator import EmulatorSettings

_SOURCE_NODE, _DETECTOR_NODE, _PLUGIN_NODE = 100, 104, 106
_WAVE = (-80 * np.exp(-0.5 * ((np.arange(40) - 8) / 2) ** 2)).astype("<f4").tobytes()
# The real ones queue 1,000. But the emulator waits for the display, and after a stall it sends
# more than that at once, before its own ZeroMQ thread has had a turn.
_QUEUE_MESSAGES = 20_000
_NUMBER = -987654321


class Stream:
    """Attributes: word: the levels of its digital lines."""

    def __init__(self, name: str, number: int, rate_hz: float, channels: int = 1) -> None:
        self.name, self.number, self.rate_hz, self.channels, self.word = (
            name,
            number,
            rate_hz,
            channels,
            0,
        )

    def set_line(self, line: int, rising: bool) -> bytes:
        """Returns the TTL's payload."""
        bit = 1 << (line - 1) if line <= 64 else 0
        self.word = self.word | bit if rising else self.word & ~bit
        return TTL_PAYLOAD.pack(line - 1, rising, self.word)


def _text(table: dict[str, Any]) -> bytes:
    return json.dumps(table, indent=2, ensure_ascii=False).replace("\n", "\r\n").encode()


def _template(table: dict[str, Any]) -> bytes:
    """With %d for each _NUMBER: formatting is many times quicker than encoding."""
    return _text(table).replace(b"%", b"%%").replace(str(_NUMBER).encode(), b"%d")


class Plugin:
    """Attributes: port: on loopback."""

    def __init__(self, port: int, settings: EmulatorSettings) -> None:
        self.port, self._settings, self._random = port, settings, random.Random(port)
        self._sockets: list[zmq.Socket] = []
        self._out = self._bind(zmq.PUB, port)

    def spike(self, stream: Stream, electrode: str, sorted_id: int, sample: int) -> None:
        raise NotImplementedError

    def ttl(self, stream: Stream, line: int, rising: bool, sample: int) -> None:
        raise NotImplementedError

    def data(self, stream: Stream, channel: str, values: NDArray, sample: int) -> None:
        """Only the ZMQ Interface sends these."""

    def restart(self) -> None:
        """Only the ZMQ Interface has a counter."""

    def answer(self) -> None:
        """Only the ZMQ Interface has a heartbeat."""

    def close(self) -> None:
        for socket in self._sockets:
            socket.close(200)

    def _bind(self, kind: int, port: int) -> zmq.Socket:
        self._sockets.append(socket := open_socket(kind, _QUEUE_MESSAGES))
        try:
            socket.bind(f"tcp://127.0.0.1:{port}")
        except zmq.ZMQError:
            self.close()
            raise
        return socket

    def _send(self, *parts: bytes) -> None:
        if self._random.random() >= self._settings.lost_messages:
            for part in parts[:-1]:
                self._out.send(part, zmq.SNDMORE)
            self._out.send(parts[-1])


class ZmqInterfacePlugin(Plugin):
    def __init__(self, port: int, settings: EmulatorSettings) -> None:
        super().__init__(port, settings)
        self._heartbeat = self._bind(zmq.REP, port + 1)
        self._count = 52_000
        self._spike_template = lru_cache(8192)(self._make_spike_template)

    def spike(self, stream: Stream, electrode: str, sorted_id: int, sample: int) -> None:
        template = self._spike_template(stream, electrode, sorted_id)
        self._emit(b"EVENT\0", template, _WAVE * stream.channels, sample)

    def ttl(self, stream: Stream, line: int, rising: bool, sample: int) -> None:
        content = {
            "stream": stream.name,
            "source_node": _SOURCE_NODE,
            "type": 3,
            "sample_num": sample,
        }
        header = self._header("event", content=content, data_size=TTL_PAYLOAD.size)
        self._emit(b"EVENT\0", header, stream.set_line(line, rising))

    def data(self, stream: Stream, channel: str, values: NDArray, sample: int) -> None:
        number, name = (int(channel), f"CH{channel}") if channel.isdecimal() else (1, channel)
        content: dict[str, Any] = {"stream": stream.name, "channel_num": number - 1}
        content |= {} if self._settings.old_plugin else {"channel_name": name}
        content |= {"num_samples": len(values), "sample_num": sample, "sample_rate": stream.rate_hz}
        header = self._header("data", content=content, data_size=4 * len(values))
        self._emit(b"DATA\0", header, values.astype("<f4").tobytes())

    def restart(self) -> None:
        if not self._settings.old_plugin:
            self._count = 0

    def answer(self) -> None:
        for parts in pending_messages(self._heartbeat):
            try:
                json.loads(parts[0])
                self._heartbeat.send(b"heartbeat received")
            except ValueError:
                self._heartbeat.send(b"JSON message could not be read")

    def _make_spike_template(self, stream: Stream, electrode: str, sorted_id: int) -> bytes:
        spike = {"stream": stream.name, "source_node": _DETECTOR_NODE, "electrode": electrode}
        spike |= {"sample_num": _NUMBER, "num_channels": stream.channels, "num_samples": 40}
        return self._header(
            "spike", spike=spike | {"sorted_id": sorted_id, "threshold": [-50.0] * stream.channels}
        )

    def _header(self, kind: str, **rest: Any) -> bytes:
        stamp = {} if self._settings.old_plugin else {"timestamp": _NUMBER}
        return _template({"message_num": _NUMBER, "type": kind, **rest, **stamp})

    def _emit(self, envelope: bytes, template: bytes, payload: bytes, *numbers: int) -> None:
        self._count += 1
        stamp = () if self._settings.old_plugin else (time.time_ns() // 1_000_000,)
        header = template % (self._count, *numbers, *stamp)
        if self._random.random() < self._settings.cut_headers:
            header = header[: -self._random.randint(1, 8)]
        self._send(envelope, header, payload)


class EventBroadcasterPlugin(Plugin):
    def __init__(self, port: int, settings: EmulatorSettings) -> None:
        super().__init__(port, settings)
        self._electrodes: dict[str, int] = {}

    def spike(self, stream: Stream, electrode: str, sorted_id: int, sample: int) -> None:
        channels = stream.channels
        if self._settings.raw:
            number = electrode.rpartition(" ")[2]
            index = self._electrodes.setdefault(
                electrode, int(number) - 1 if number.isdecimal() else len(self._electrodes)
            )
            head = RAW_HEAD.pack(
                2, min(3, channels), _DETECTOR_NODE, stream.number, index, sample, -1
            )
            thresholds = np.full(channels, -50, "<f4").tobytes()
            self._send(
                b"\1\0", head + sorted_id.to_bytes(2, "little") + thresholds + _WAVE * channels
            )
            return
        table = {"event_type": "spike", "stream": stream.name, "source_node": _PLUGIN_NODE}
        table |= {"electrode": electrode, "num_channels": channels, "sample_rate": stream.rate_hz}
        table |= {"sample_number": sample, "sorted_id": sorted_id}
        self._send(b"\1\0", _text(table | {f"amp{n + 1}": 80.0 for n in range(channels)}))

    def ttl(self, stream: Stream, line: int, rising: bool, sample: int) -> None:
        payload = stream.set_line(line, rising)
        if self._settings.raw:
            self._send(
                b"\0\0", RAW_HEAD.pack(1, 3, _SOURCE_NODE, stream.number, 0, sample, -1) + payload
            )
            return
        table = {"event_type": "ttl", "stream": stream.name, "source_node": _PLUGIN_NODE}
        table |= {"sample_rate": stream.rate_hz, "channel_name": "TTL Input"}
        self._send(
            b"\0\0", _text(table | {"sample_number": sample, "line": line - 1, "state": rising})
        )
