"""A ZeroMQ subscription that knows whether it is connected."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress

import zmq
from zmq.utils.monitor import parse_monitor_message

from rigtool.rig.acquisition.source import SourceStats
from rigtool.rig.bus.hub import open_socket, pending_messages
from rigtool.rig.bus.keys import Keys
from rigtool.rig.errors import MalformedMessage

logger = logging.getLogger(__name__)

_MAX_MESSAGE_BYTES = 4 << 20
_RECONNECT_AFTER_S = 3.0
# Messages that have not been handled within this time wait for the next read.
_MAX_READ_S = 0.25
_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class Subscriber:
    """A SUB socket that takes all of a publisher's messages, and reconnects by itself.

    Attributes:
        connected: a publisher has accepted the connection.
        connections: how many have been accepted. Messages between two of them are lost.
        refused: something is at the address, but the handshake with it failed.
    """

    def __init__(self, address: str, stats: SourceStats, keys: Keys | None = None) -> None:
        self.address = address
        self.connected = False
        self.connections = 0
        self.refused = False
        self.socket = open_socket(zmq.SUB)
        self.socket.subscribe(b"")
        # So that a publisher whose cable was pulled is noticed, and found again.
        self.socket.tcp_keepalive = 1
        self.socket.tcp_keepalive_idle = 3
        self.socket.tcp_keepalive_intvl = 1
        if keys:
            keys.secure_client(self.socket)
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _HANDSHAKE_FAILURES
        self._monitor = self.socket.get_monitor_socket(events)
        self.socket.connect(address)
        self._stats = stats
        self._last_activity_s = time.monotonic()

    def messages(self) -> Iterator[list[bytes]]:
        """Yield the parts of each message that has arrived, and update `connected` and `refused`.

        A message that is too large is counted as malformed, and skipped.
        """
        for parts in pending_messages(self._monitor):
            self._handle_socket_event(parse_monitor_message(parts)["event"])
        deadline_s = time.monotonic() + _MAX_READ_S
        for parts in pending_messages(self.socket):
            self._stats.messages += 1
            self._last_activity_s = time.monotonic()
            size = sum(map(len, parts))
            if size > _MAX_MESSAGE_BYTES:
                problem = f"a message has {size:,} bytes; the limit is {_MAX_MESSAGE_BYTES:,}"
                self._stats.count_malformed(MalformedMessage(problem))
            else:
                yield parts
            if time.monotonic() > deadline_s:
                return
        # ZeroMQ never reconnects to a publisher that broke its rules, such as by a huge message.
        if not self.connected and time.monotonic() - self._last_activity_s > _RECONNECT_AFTER_S:
            self._last_activity_s = time.monotonic()
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self.address)
            self.socket.connect(self.address)

    def close(self) -> None:
        """Close the socket and its monitor."""
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close()

    def _handle_socket_event(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            logger.debug("Connected to %s", self.address)
            self.connected = True
            self.connections += 1
            self.refused = False
        else:
            if self.connected:
                logger.debug("Disconnected from %s", self.address)
            self.connected = False
            if event & _HANDSHAKE_FAILURES and not self.refused:
                logger.debug("The handshake with %s failed: %r", self.address, event)
                self.refused = True
        self._last_activity_s = time.monotonic()
