"""A TCP client that never waits, and keeps trying to connect."""

import errno
import ipaddress
import logging
import math
import select
import socket
import threading
from collections.abc import Callable

logger = logging.getLogger(__name__)

MAX_READ_BYTES = 1 << 20
_RECONNECT_AFTER_S = 0.2
# What a connection that has begun well returns. Windows' EWOULDBLOCK is its socket error.
_UNDER_WAY = (0, errno.EINPROGRESS, errno.EWOULDBLOCK)


class Host:
    """A computer whose name is looked up in a thread, since a name server can take seconds."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._thread: threading.Thread | None = None
        try:
            self._address = str(ipaddress.IPv4Address(name))
        except ValueError:
            self._address = ""

    def address(self) -> str:
        """Return its IP address, or "" while that is being looked for."""
        if not self._address and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._look_up, daemon=True)
            self._thread.start()
        return self._address

    def _look_up(self) -> None:
        try:
            self._address = socket.gethostbyname(self.name)
        except OSError:
            return


class TcpClient:
    """One port's stream of bytes.

    Attributes:
        connected_s: when the present connection was made, by `clock`.
        received_s: when bytes last came on it; -inf if none have.
    """

    def __init__(self, host: Host, port: int, clock: Callable[[], float]) -> None:
        self.host = host
        self.port = port
        self.connected = False
        self.connected_s = self.received_s = -math.inf
        self._clock = clock
        self._last_attempt_s = -math.inf
        self._socket: socket.socket | None = None

    def read(self) -> bytes:
        """Return the bytes that have arrived, or take the next step towards a connection."""
        try:
            connection = self._socket if self.connected else self._connect()
            if connection is None:
                return b""
            if data := connection.recv(MAX_READ_BYTES):
                self.received_s = self._clock()
                return data
            logger.debug("%s closed port %d", self.host.name, self.port)
        except BlockingIOError:
            return b""
        except OSError as error:
            if self.connected:
                logger.debug("Lost port %d of %s: %r", self.port, self.host.name, error)
        self.close()
        return b""

    def send(self, data: bytes) -> None:
        """Send a short message. If that fails, the connection is closed."""
        try:
            if self._socket and self.connected:
                self._socket.sendall(data)
        except OSError as error:
            logger.debug("Cannot send to port %d of %s: %r", self.port, self.host.name, error)
            self.close()

    def close(self) -> None:
        """Close the connection. A later `read` opens it again."""
        if self._socket:
            self._socket.close()
        self._socket = None
        self.connected = False
        self.connected_s = self.received_s = -math.inf

    def _connect(self) -> socket.socket | None:
        """Return the socket if it has become connected, and raise `OSError` if it has failed."""
        if self._socket is None:
            if self._clock() - self._last_attempt_s < _RECONNECT_AFTER_S:
                return None
            self._last_attempt_s = self._clock()
            if not (address := self.host.address()):
                return None
            self._socket = socket.socket()
            self._socket.setblocking(False)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._socket.connect_ex((address, self.port)) not in _UNDER_WAY:
                raise ConnectionError
        _, writable, failed = select.select([], [self._socket], [self._socket], 0)
        if failed or self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise ConnectionError
        if not writable:
            return None
        self.connected, self.connected_s = True, self._clock()
        logger.debug("Connected to %s:%d", self.host.name, self.port)
        return self._socket
