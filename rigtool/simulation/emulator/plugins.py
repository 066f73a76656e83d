"""The sending ends of Open Ephys' two streaming plugins."""

import json
import random
import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import zmq
import zmq.backend
from numpy.typing import NDArray

from rigtool.rig.acquisition.open_ephys_wire import (
    DATA_ENVELOPE,
    EVENT_ENVELOPE,
    RAW_HEADER,
    RAW_SPIKE,
    RAW_TTL,
    SPIKE_ENVELOPE,
    TTL_ENVELOPE,
    TTL_PAYLOAD,
)
from rigtool.rig.bus.hub import open_socket
from rigtool.settings.emulator import EmulatorSettings

# The numbers of the processors in the emulated signal chain.
_SOURCE_NODE, _DETECTOR_NODE, _PLUGIN_NODE = 100, 104, 106
# Every spike has the same waveform and threshold on every channel, in microvolts.
_WAVEFORM_SAMPLES = 40
_WAVEFORM = -80 * np.exp(-0.5 * ((np.arange(_WAVEFORM_SAMPLES) - 8) / 2) ** 2)
_WAVEFORM_BYTES = _WAVEFORM.astype("<f4").tobytes()
_THRESHOLD = -50.0
# The real plugins queue 1,000. But the emulator waits for the display, and after a stall it sends
# more than that at once, before its own ZeroMQ thread has had a turn.
_QUEUE_MESSAGES = 20_000
# Marks a number in a header that is filled in later (see `_make_template`).
_PLACEHOLDER = -987654321


class Stream:
    """One of Open Ephys' data streams, with the levels of its digital lines.

    Attributes:
        number: what raw messages call it.
        channels: how many each electrode has.
    """

    def __init__(self, name: str, number: int, rate_hz: float, channels: int = 1) -> None:
        self.name = name
        self.number = number
        self.rate_hz = rate_hz
        self.channels = channels
        self._word = 0  # One bit for each of the first 64 lines.

    def is_high(self, line: int) -> bool:
        """Return the level of one of the first 64 lines, counted from 1."""
        return bool((self._word >> (line - 1)) & 1)

    def set_line(self, line: int, rising: bool) -> bytes:
        """Set the level of a line, counted from 1, and return the payload of its TTL message."""
        bit = 1 << (line - 1) if line <= 64 else 0
        if rising:
            self._word |= bit
        else:
            self._word &= ~bit
        return TTL_PAYLOAD.pack(line - 1, rising, self._word)


def _encode_json(table: dict[str, Any]) -> bytes:
    """Return JSON as the plugins write it: indented, in UTF-8, with Windows line endings."""
    return json.dumps(table, indent=2, ensure_ascii=False).replace("\n", "\r\n").encode()


def _make_template(table: dict[str, Any]) -> bytes:
    """Return JSON with %d for each `_PLACEHOLDER`, since formatting is faster than encoding."""
    return _encode_json(table).replace(b"%", b"%%").replace(str(_PLACEHOLDER).encode(), b"%d")


def _direct_send(socket: zmq.Socket) -> Callable[..., object]:
    """Return a socket's `send` without its Python wrapper, which doubles the time that it takes."""
    return partial(zmq.backend.Socket.send, socket)


class Plugin:
    """What the two plugins share: a PUB socket on loopback that can be made to lose messages.

    Attributes:
        address: where it publishes.
    """

    def __init__(self, port: int, settings: EmulatorSettings) -> None:
        self.address = f"tcp://127.0.0.1:{port}"
        self._settings = settings
        self._random = random.Random(0)
        self._sockets: list[zmq.Socket] = []
        self._send_part = _direct_send(self._bind(zmq.PUB, port))

    def send_spike(self, stream: Stream, electrode: str, sorted_id: int, sample: int) -> None:
        """Send one spike."""
        raise NotImplementedError

    def send_ttl(self, stream: Stream, line: int, rising: bool, sample: int) -> None:
        """Send one edge of a line, counted from 1."""
        raise NotImplementedError

    def send_data(self, stream: Stream, channel: str, values: NDArray, sample: int) -> None:
        """Send a block of one channel from `sample` on, if this plugin sends data."""

    def restart(self) -> None:
        """Number messages from the start again, if this plugin numbers them."""

    def has_heartbeat(self) -> bool:
        """Return whether a client has sent a request to the heartbeat port, if there is one."""
        return False

    def close(self) -> None:
        """Close the sockets, and give unsent messages 200 ms to leave."""
        for socket in self._sockets:
            socket.close(200)

    def _bind(self, kind: int, port: int) -> zmq.Socket:
        socket = open_socket(kind, _QUEUE_MESSAGES)
        self._sockets.append(socket)
        try:
            socket.bind(f"tcp://127.0.0.1:{port}")
        except zmq.ZMQError:
            self.close()
            raise
        return socket

    def _publish(self, *parts: bytes) -> None:
        if self._random.random() >= self._settings.lost_messages:
            for part in parts[:-1]:
                self._send_part(part, zmq.SNDMORE)
            self._send_part(parts[-1])


class ZmqInterfacePlugin(Plugin):
    """The ZMQ Interface: numbered spikes, TTLs and data, with heartbeats on the next port.

    With the setting `old_plugin`, headers have no time stamp or channel name, and the numbering
    goes on through a restart.
    """

    def __init__(self, port: int, settings: EmulatorSettings) -> None:
        super().__init__(port, settings)
        self._heartbeat = self._bind(zmq.REP, port + 1)
        self._message_number = 52_000  # As if it had been sending for a while.
        self._spike_template = lru_cache(8192)(self._make_spike_template)

    def send_spike(self, stream: Stream, electrode: str, sorted_id: int, sample: int) -> None:
        """Send a spike's header and waveform."""
        template = self._spike_template(stream, electrode, sorted_id)
        self._send(EVENT_ENVELOPE, template, _WAVEFORM_BYTES * stream.channels, sample)

    def send_ttl(self, stream: Stream, line: int, rising: bool, sample: int) -> None:
        """Send an edge, whose line and level are in the payload and not in the header."""
        content = {
            "stream": stream.name,
            "source_node": _SOURCE_NODE,
            "type": 3,
            "sample_num": sample,
        }
        template = self._make_header("event", content=content, data_size=TTL_PAYLOAD.size)
        self._send(EVENT_ENVELOPE, template, stream.set_line(line, rising))

    def send_data(self, stream: Stream, channel: str, values: NDArray, sample: int) -> None:
        """Send a block of the channel with this name, or with this number from 1."""
        number, name = (int(channel), f"CH{channel}") if channel.isdecimal() else (1, channel)
        content: dict[str, Any] = {"stream": stream.name, "channel_num": number - 1}
        if not self._settings.old_plugin:
            content["channel_name"] = name
        content |= {"num_samples": len(values), "sample_num": sample, "sample_rate": stream.rate_hz}
        template = self._make_header("data", content=content, data_size=4 * len(values))
        self._send(DATA_ENVELOPE, template, values.astype("<f4").tobytes())

    def restart(self) -> None:
        """Number messages from 1 again, unless this is the old plugin."""
        if not self._settings.old_plugin:
            self._message_number = 0

    def has_heartbeat(self) -> bool:
        """Return whether a client has sent a request to the heartbeat port."""
        return bool(self._heartbeat.poll(0))

    def _make_spike_template(self, stream: Stream, electrode: str, sorted_id: int) -> bytes:
        spike = {
            "stream": stream.name,
            "source_node": _DETECTOR_NODE,
            "electrode": electrode,
            "sample_num": _PLACEHOLDER,
            "num_channels": stream.channels,
            "num_samples": _WAVEFORM_SAMPLES,
            "sorted_id": sorted_id,
            "threshold": [_THRESHOLD] * stream.channels,
        }
        return self._make_header("spike", spike=spike)

    def _make_header(self, kind: str, **fields: Any) -> bytes:
        """Return a header's template, whose message number and time stamp `_send` fills in."""
        header = {"message_num": _PLACEHOLDER, "type": kind, **fields}
        if not self._settings.old_plugin:
            header["timestamp"] = _PLACEHOLDER
        return _make_template(header)

    def _send(self, envelope: bytes, template: bytes, payload: bytes, *numbers: int) -> None:
        """Fill in a header, with `numbers` for its other placeholders, and publish the message."""
        self._message_number += 1
        timestamp_ms = () if self._settings.old_plugin else (time.time_ns() // 1_000_000,)
        header = template % (self._message_number, *numbers, *timestamp_ms)
        if self._random.random() < self._settings.cut_headers:
            header = header[: -self._random.randint(1, 8)]
        self._publish(envelope, header, payload)


class EventBroadcasterPlugin(Plugin):
    """The Event Broadcaster: spikes and TTLs as JSON, or as raw binary with the setting `raw`."""

    def __init__(self, port: int, settings: EmulatorSettings) -> None:
        super().__init__(port, settings)
        self._index_of_electrode: dict[str, int] = {}

    def send_spike(self, stream: Stream, electrode: str, sorted_id: int, sample: int) -> None:
        """Send a spike: with its waveform if raw, and with each channel's amplitude if JSON."""
        if self._settings.raw:
            self._publish(SPIKE_ENVELOPE, self._raw_spike(stream, electrode, sorted_id, sample))
            return
        table = {
            "event_type": "spike",
            "stream": stream.name,
            "source_node": _PLUGIN_NODE,
            "electrode": electrode,
            "num_channels": stream.channels,
            "sample_rate": stream.rate_hz,
            "sample_number": sample,
            "sorted_id": sorted_id,
            **{f"amp{channel + 1}": 80.0 for channel in range(stream.channels)},
        }
        self._publish(SPIKE_ENVELOPE, _encode_json(table))

    def send_ttl(self, stream: Stream, line: int, rising: bool, sample: int) -> None:
        """Send an edge. In either format, the message counts lines from 0."""
        payload = stream.set_line(line, rising)
        if self._settings.raw:
            header = RAW_HEADER.pack(RAW_TTL, 3, _SOURCE_NODE, stream.number, 0, sample, -1)
            self._publish(TTL_ENVELOPE, header + payload)
            return
        table = {
            "event_type": "ttl",
            "stream": stream.name,
            "source_node": _PLUGIN_NODE,
            "sample_rate": stream.rate_hz,
            "channel_name": "TTL Input",
            "sample_number": sample,
            "line": line - 1,
            "state": rising,
        }
        self._publish(TTL_ENVELOPE, _encode_json(table))

    def _raw_spike(self, stream: Stream, electrode: str, sorted_id: int, sample: int) -> bytes:
        # The electrode's index comes from the number that ends its name, or else from its order.
        number = electrode.rpartition(" ")[2]
        new_index = int(number) - 1 if number.isdecimal() else len(self._index_of_electrode)
        index = self._index_of_electrode.setdefault(electrode, new_index)
        subtype = min(3, stream.channels)
        header = RAW_HEADER.pack(
            RAW_SPIKE, subtype, _DETECTOR_NODE, stream.number, index, sample, -1
        )
        thresholds = np.full(stream.channels, _THRESHOLD, "<f4").tobytes()
        waveforms = _WAVEFORM_BYTES * stream.channels
        return header + sorted_id.to_bytes(2, "little") + thresholds + waveforms
