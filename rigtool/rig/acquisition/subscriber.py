"""A ZeroMQ subscription that knows whether anyone is there."""

import time
from collections.abc import Iterator
from contextlib import suppress

import zmq
from zmq.utils.monitor import parse_monitor_message

from rigtool.rig.acquisition.source import MOST_MESSAGE_BYTES, Malformed, SourceStats
from rigtool.rig.bus.hub import open_socket, pending_messages
from rigtool.rig.bus.keys import Keys

_RECONNECT_AFTER_S = 3.0
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_REFUSALS |= zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class Subscriber:
    """Attributes: connected: a publisher has accepted us. refused: something there would not."""

    def __init__(self, address: str, stats: SourceStats, keys: Keys | None = None) -> None:
        self.address, self.connected, self.refused = address, False, False
        self.socket = open_socket(zmq.SUB)
        self.socket.subscribe(b"")
        # So that a sender whose cable was pulled is noticed, and found again.
        self.socket.tcp_keepalive, self.socket.tcp_keepalive_idle = 1, 3
        self.socket.tcp_keepalive_intvl = 1
        if keys:
            keys.secure_client(self.socket)
        watched = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSALS
        self._monitor = self.socket.get_monitor_socket(watched)
        self.socket.connect(address)
        self._stats, self._tried_s = stats, time.monotonic()

    def messages(self) -> Iterator[list[bytes]]:
        for parts in pending_messages(self._monitor):
            event = parse_monitor_message(parts)["event"]
            self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self.refused = not self.connected and (self.refused or bool(event & _REFUSALS))
            self._tried_s = time.monotonic()
        for parts in pending_messages(self.socket):
            self._stats.messages += 1
            self._tried_s = time.monotonic()
            if (size := sum(map(len, parts))) > MOST_MESSAGE_BYTES:
                limit = f"the limit is {MOST_MESSAGE_BYTES:,}"
                self._stats.refuse(Malformed(f"a message has {size:,} bytes; {limit}"))
            else:
                yield parts
        # ZeroMQ gives up for good on a sender that broke its rules, as by a huge message.
        if not self.connected and time.monotonic() - self._tried_s > _RECONNECT_AFTER_S:
            self._tried_s = time.monotonic()
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self.address)
            self.socket.connect(self.address)

    def close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close()
