"""The one socket between the rig's computer and another that analyses and shows the result.

The other computer asks, again and again, for the status and the next rows of the session, and sends
its commands with the asking. So either side can come and go, and no event is ever skipped.
"""

import time
from dataclasses import dataclass, field

import zmq
from zmq.auth.thread import ThreadAuthenticator

from rigtool.core.errors import RigtoolError
from rigtool.core.packing import UNPACKING_ERRORS, pack, unpack, unpack_as
from rigtool.rig.bus.hub import open_socket, pending_messages
from rigtool.rig.bus.keys import Keys
from rigtool.rig.bus.messages import Command, Status
from rigtool.session.reader import SessionReader

VERSION = 1
_ASK_AGAIN_S = 1.0


@dataclass(frozen=True)
class RemoteRequest:
    """Attributes:
    after: the last row that the asker has; -1 asks for the session's start.
    done: it has the whole session, and knows that.
    """

    version: int
    after: int
    ready: bool
    commands: list[dict] = field(default_factory=list)
    done: bool = False


@dataclass(frozen=True)
class RemoteReply:
    """The rig's reply to a `RemoteRequest`.

    Attributes:
        created: tells one session from the next.
        start: the header and attachments, if they were asked for.
        rows: (id, kind, body), following the row `after`.
    """

    version: int
    status: dict
    created: str
    after: int
    start: dict | None
    rows: list


class RemoteServer:
    """Attributes: ready: the other computer's engine is. done: it needs nothing more."""

    def __init__(self, address: str, keys: Keys) -> None:
        self.ready = self.done = False
        self.last_message_s = -float("inf")
        self._context = zmq.Context()  # Its own, since an authenticator rules a whole context.
        self._gate = ThreadAuthenticator(self._context)
        self._gate.start()
        self._gate.configure_curve_callback("rigtool", keys)
        self.socket = self._context.socket(zmq.ROUTER)
        self.socket.linger, self.socket.maxmsgsize, self.socket.zap_domain = (
            500,
            1 << 20,
            b"rigtool",
        )
        self.socket.sndhwm = 8
        keys.secure_server(self.socket)
        try:
            self.socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise RigtoolError(
                f"Cannot listen on {address}: {error.strerror}. Set remote.address to this "
                "computer's own IP address, and a free port."
            ) from None

    def serve(self, status: Status, session: SessionReader) -> list[Command]:
        commands = []
        for parts in pending_messages(self.socket):
            try:
                question = unpack_as(RemoteRequest, parts[-1])
                asked, after = (
                    [Command(**c).checked() for c in question.commands],
                    int(question.after),
                )
                rows = session.rows_after(min(after, 2**62)) if after >= 0 else []
            except UNPACKING_ERRORS:
                continue
            if question.version == VERSION:
                self.ready, self.done, self.last_message_s = (
                    question.ready,
                    question.done,
                    time.monotonic(),
                )
                commands += asked
            start = session.start() if after < 0 else None
            answer = RemoteReply(VERSION, vars(status), session.header.created, after, start, rows)
            self.socket.send_multipart([parts[0], pack(answer)], zmq.NOBLOCK)
        return commands

    def close(self) -> None:
        self.socket.close()
        self._gate.stop()
        self._context.term()


class RemoteClient:
    def __init__(self, address: str, keys: Keys) -> None:
        self.socket = open_socket(zmq.DEALER, queue=2, most_bytes=1 << 30)
        self.socket.immediate = 1  # A command must not wait in a queue for the next run.
        keys.secure_client(self.socket)
        self.socket.connect(address)
        self._asked_s = self.last_message_s = -float("inf")

    def ask(self, after: int, ready: bool, commands: list[Command], done: bool) -> bool:
        """Returns whether the question went. It does not while one is still being answered."""
        if self._asked_s > self.last_message_s and time.monotonic() - self._asked_s < _ASK_AGAIN_S:
            return False
        try:
            question = RemoteRequest(
                VERSION, after, ready, [vars(command) for command in commands], done
            )
            self.socket.send(pack(question), zmq.NOBLOCK)
        except zmq.Again:
            return False
        self._asked_s = time.monotonic()
        return True

    def answers(self) -> list[RemoteReply]:
        tables = [unpack(parts[-1]) for parts in pending_messages(self.socket)]
        if any(table.get("version") != VERSION for table in tables):
            raise RigtoolError("The rig runs another version of rigtool. Install the same on both.")
        if tables:
            self.last_message_s = time.monotonic()
        return [RemoteReply(**table) for table in tables]

    def close(self) -> None:
        self.socket.close()
