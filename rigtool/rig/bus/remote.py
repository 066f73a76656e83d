"""The one socket between the rig's computer and a second one that analyses and shows the result.

The second computer keeps requesting the status and the next rows of the session, and puts its
commands in those requests. So either side can come and go, and no event is ever skipped.
"""

import logging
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

logger = logging.getLogger(__name__)

VERSION = 1
# A request that has had no reply for this long is taken to be lost, and another may be sent.
_REPLY_TIMEOUT_S = 1.0
_AUTHENTICATION_DOMAIN = "rigtool"


@dataclass(frozen=True)
class RemoteRequest:
    """The second computer's request for the status and the next rows of the session.

    Attributes:
        after: the last row that it has; -1 asks for the session's start.
        ready: its engine is ready.
        commands: the fields of each `Command` that it passes on.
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
        status: the fields of the `Status`.
        created: when the session was created, which tells one session from the next.
        after: as in the request.
        start: the header and attachments, if they were asked for.
        rows: the (id, kind, body) of the rows that follow the row `after`.
    """

    version: int
    status: dict
    created: str
    after: int
    start: dict | None
    rows: list


class RemoteServer:
    """The rig's end of the socket, which admits only a client with the same keys.

    Attributes:
        ready, done: as in the latest `RemoteRequest`.
        last_message_s: when that request came, by `time.monotonic`.
    """

    def __init__(self, address: str, keys: Keys) -> None:
        self.ready = self.done = False
        self.last_message_s = -float("inf")
        # An authenticator applies to every socket of a context, so the context is not shared.
        self._context = zmq.Context()
        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(_AUTHENTICATION_DOMAIN, keys)
        self.socket = self._context.socket(zmq.ROUTER)
        self.socket.linger = 500
        self.socket.maxmsgsize = 1 << 20
        self.socket.zap_domain = _AUTHENTICATION_DOMAIN.encode()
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
        logger.debug("Listening for a second computer on %s", address)

    def serve(self, status: Status, session: SessionReader) -> list[Command]:
        """Reply to the requests that have arrived, and return the commands in them.

        A malformed request is skipped. One of another version gets a reply, from which its sender
        learns that the versions differ, but has no other effect.
        """
        commands = []
        for parts in pending_messages(self.socket):
            try:
                request = unpack_as(RemoteRequest, parts[-1])
                new_commands = [Command(**fields).validated() for fields in request.commands]
                after = int(request.after)
                rows = session.rows_after(min(after, 2**62)) if after >= 0 else []
            except UNPACKING_ERRORS:
                continue
            if request.version == VERSION:
                self.ready = request.ready
                self.done = request.done
                self.last_message_s = time.monotonic()
                commands += new_commands
            start = session.header_and_truth() if after < 0 else None
            reply = RemoteReply(VERSION, vars(status), session.header.created, after, start, rows)
            client_id = parts[0]
            self.socket.send_multipart([client_id, pack(reply)], zmq.NOBLOCK)
        return commands

    def close(self) -> None:
        """Close the socket, and end the authenticator's thread."""
        self.socket.close()
        self._authenticator.stop()
        self._context.term()


class RemoteClient:
    """The second computer's end of the socket.

    Attributes:
        last_message_s: when the latest reply came, by `time.monotonic`.
    """

    def __init__(self, address: str, keys: Keys) -> None:
        self.socket = open_socket(zmq.DEALER, queue=2, max_bytes=1 << 30)
        self.socket.immediate = 1  # A command must not wait in a queue for the next run.
        keys.secure_client(self.socket)
        self.socket.connect(address)
        logger.debug("Connecting to the rig at %s", address)
        self._last_request_s = self.last_message_s = -float("inf")

    def send_request(self, after: int, ready: bool, commands: list[Command], done: bool) -> bool:
        """Try to send a `RemoteRequest`, and return whether it was sent.

        It is not sent while the last one's reply is still awaited, or while there is no connection.
        """
        awaits_reply = self._last_request_s > self.last_message_s
        if awaits_reply and time.monotonic() - self._last_request_s < _REPLY_TIMEOUT_S:
            return False
        request = RemoteRequest(
            VERSION, after, ready, [vars(command) for command in commands], done
        )
        try:
            self.socket.send(pack(request), zmq.NOBLOCK)
        except zmq.Again:
            return False
        self._last_request_s = time.monotonic()
        return True

    def receive_replies(self) -> list[RemoteReply]:
        """Return the replies that have arrived, or raise `RigtoolError` if the versions differ."""
        tables = [unpack(parts[-1]) for parts in pending_messages(self.socket)]
        if any(table.get("version") != VERSION for table in tables):
            raise RigtoolError("The rig runs another version of rigtool. Install the same on both.")
        if tables:
            self.last_message_s = time.monotonic()
        return [RemoteReply(**table) for table in tables]

    def close(self) -> None:
        """Close the socket."""
        self.socket.close()
