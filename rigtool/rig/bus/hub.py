"""The sockets between rigtool's processes: all on loopback, on ports that the system picks."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import zmq

from rigtool.core.packing import UNPACKING_ERRORS, pack, unpack_as
from rigtool.rig.bus.messages import Addresses, Command

QUEUE_MESSAGES = 100_000
_MOST_AT_ONCE = 2000


def open_socket(kind: int, queue: int = QUEUE_MESSAGES, most_bytes: int = 64 << 20) -> zmq.Socket:
    """A peer that sends more than `most_bytes` at once is cut off."""
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.maxmsgsize = 0, most_bytes
    socket.sndhwm = socket.rcvhwm = queue
    return socket


def bind_loopback(kind: int, queue: int = QUEUE_MESSAGES) -> tuple[zmq.Socket, str]:
    socket = open_socket(kind, queue)
    socket.bind("tcp://127.0.0.1:*")
    return socket, socket.getsockopt_string(zmq.LAST_ENDPOINT)


def pending_messages(socket: zmq.Socket) -> Iterator[list[bytes]]:
    """The messages that have arrived; only so many, so that a flood cannot hold the caller."""
    for _ in range(_MOST_AT_ONCE):
        try:
            yield socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return


class _Ends:
    """A socket to send dataclasses on, and one to receive those of the given classes."""

    def __init__(self, out: zmq.Socket, incoming: zmq.Socket, classes: Iterable[type]) -> None:
        self._out = out
        self.incoming = incoming
        self._classes = {cls.__name__.encode(): cls for cls in classes}

    def send(self, message: object) -> None:
        """Never waits. A message that finds the queue full is dropped."""
        try:
            self._out.send_multipart([type(message).__name__.encode(), pack(message)], zmq.NOBLOCK)
        except zmq.Again:
            return

    def receive(self, timeout_s: float = 0.0) -> list[Any]:
        if timeout_s:
            self.incoming.poll(round(1000 * timeout_s))
        messages = []
        for parts in pending_messages(self.incoming):
            with suppress(KeyError, *UNPACKING_ERRORS):  # It is not from one of ours.
                name, body = parts
                message: Any = unpack_as(self._classes[name], body)
                messages.append(message.checked() if isinstance(message, Command) else message)
        return messages

    def close(self, linger_s: float = 1.0) -> None:
        self._out.close(round(1000 * linger_s))
        self.incoming.close()


class Hub(_Ends):
    """The leading process's end: it hears from every other, and publishes to them all."""

    def __init__(self, *classes: type) -> None:
        inbox, inbox_address = bind_loopback(zmq.PULL)
        outbox, outbox_address = bind_loopback(zmq.PUB)
        super().__init__(outbox, inbox, classes)
        self.addresses = Addresses(inbox=inbox_address, outbox=outbox_address)


class HubClient(_Ends):
    """Another process's end."""

    def __init__(self, addresses: Addresses, *classes: type) -> None:
        out, incoming = open_socket(zmq.PUSH), open_socket(zmq.SUB)
        for cls in classes:
            incoming.subscribe(cls.__name__)
        out.connect(addresses["inbox"])
        incoming.connect(addresses["outbox"])
        super().__init__(out, incoming, classes)
