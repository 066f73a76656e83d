"""The sockets between rigtool's processes, which are all on loopback ports that the system picks.

The controller has the `Hub`, and every other process has a `HubClient`. A message is a dataclass,
sent as two parts: the name of its class, and its packed fields.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import zmq

from rigtool.core.packing import UNPACKING_ERRORS, pack, unpack_as
from rigtool.rig.bus.messages import Addresses, Command

_QUEUE_MESSAGES = 100_000
_MAX_MESSAGES_PER_READ = 2000
_NO_WAIT = int(zmq.NOBLOCK)


def open_socket(kind: int, queue: int = _QUEUE_MESSAGES, max_bytes: int = 64 << 20) -> zmq.Socket:
    """Return a new socket that discards its unsent messages when it is closed.

    Args:
        kind: a ZeroMQ socket type, such as `zmq.SUB`.
        queue: how many messages may wait, in each direction.
        most_bytes: a peer that sends a larger message is disconnected.
    """
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    socket.linger = 0
    socket.maxmsgsize = max_bytes
    socket.sndhwm = socket.rcvhwm = queue
    return socket


def bind_loopback(kind: int, queue: int = _QUEUE_MESSAGES) -> tuple[zmq.Socket, str]:
    """Return a new socket that is bound to a free loopback port, and its address."""
    socket = open_socket(kind, queue)
    socket.bind("tcp://127.0.0.1:*")
    return socket, socket.getsockopt_string(zmq.LAST_ENDPOINT)


def pending_messages(socket: zmq.Socket) -> Iterator[list[bytes]]:
    """Yield the parts of each message that has arrived, without waiting.

    One call yields a limited number, so that a flood of messages cannot hold up the caller.
    """
    for _ in range(_MAX_MESSAGES_PER_READ):
        try:
            part = socket.recv(_NO_WAIT, copy=False)
        except zmq.Again:
            return
        # This is quicker than `recv_multipart`, which matters when each spike is a message.
        parts = [part.bytes]
        while part.more:
            part = socket.recv(_NO_WAIT, copy=False)
            parts.append(part.bytes)
        yield parts


class _Endpoint:
    """A socket to send dataclasses on, and one to receive those of the given classes.

    Attributes:
        incoming: the receiving socket, for a caller that polls it along with others.
    """

    def __init__(self, outgoing: zmq.Socket, incoming: zmq.Socket, classes: Iterable[type]) -> None:
        self._outgoing = outgoing
        self.incoming = incoming
        self._classes = {cls.__name__.encode(): cls for cls in classes}

    def send(self, message: object) -> None:
        """Send a dataclass without waiting, or drop it if the queue is full."""
        parts = [type(message).__name__.encode(), pack(message)]
        try:
            self._outgoing.send_multipart(parts, zmq.NOBLOCK)
        except zmq.Again:
            return

    def receive(self, timeout_s: float = 0.0) -> list[Any]:
        """Return the messages that have arrived, after waiting up to `timeout_s` for the first."""
        if timeout_s:
            self.incoming.poll(round(1000 * timeout_s))
        messages = []
        for parts in pending_messages(self.incoming):
            with suppress(KeyError, *UNPACKING_ERRORS):  # Skip what no rigtool process would send.
                name, body = parts
                message: Any = unpack_as(self._classes[name], body)
                messages.append(message.validated() if isinstance(message, Command) else message)
        return messages

    def close(self, linger_s: float = 1.0) -> None:
        """Close both sockets, and give unsent messages up to `linger_s` to leave."""
        self._outgoing.close(round(1000 * linger_s))
        self.incoming.close()


class Hub(_Endpoint):
    """The controller's endpoint, which receives from every other process and publishes to them all.

    Args:
        classes: the kinds of message to receive.

    Attributes:
        addresses: what a `HubClient` needs in order to connect.
    """

    def __init__(self, *classes: type) -> None:
        inbox, inbox_address = bind_loopback(zmq.PULL)
        outbox, outbox_address = bind_loopback(zmq.PUB)
        super().__init__(outbox, inbox, classes)
        self.addresses = Addresses(inbox=inbox_address, outbox=outbox_address)


class HubClient(_Endpoint):
    """A child process's endpoint, which sends to the hub and subscribes to the given classes."""

    def __init__(self, addresses: Addresses, *classes: type) -> None:
        outgoing = open_socket(zmq.PUSH)
        incoming = open_socket(zmq.SUB)
        for cls in classes:
            incoming.subscribe(cls.__name__)
        outgoing.connect(addresses["inbox"])
        incoming.connect(addresses["outbox"])
        super().__init__(outgoing, incoming, classes)
