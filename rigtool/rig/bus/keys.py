"""CURVE keys, which keep strangers off any of rigtool's sockets that leave the computer."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

import zmq

from rigtool.core.errors import RigtoolError
from rigtool.core.text.decoding import read_text

_KEY_LENGTH = 40  # Characters, in ZeroMQ's Z85 encoding.


@dataclass(frozen=True)
class Keys:
    """The key pairs of both ends, which share one secret file. The server is the end that binds."""

    server_public: str
    server_secret: str
    client_public: str
    client_secret: str

    def secure_server(self, socket: zmq.Socket) -> None:
        """Encrypt a socket's traffic, before it binds.

        This alone does not keep other clients out. That takes an authenticator, with `callback`.
        """
        socket.curve_secretkey = self.server_secret.encode()
        socket.curve_server = True

    def secure_client(self, socket: zmq.Socket) -> None:
        """Encrypt a socket's traffic and make it accept only this server, before it connects."""
        socket.curve_serverkey = self.server_public.encode()
        socket.curve_publickey = self.client_public.encode()
        socket.curve_secretkey = self.client_secret.encode()

    def callback(self, _domain: str, key: bytes) -> bool:
        """Return whether to admit a client's key. ZeroMQ's authenticator calls this by name."""
        return key == self.client_public.encode()


def write_keys(path: Path) -> None:
    """Write new keys to a new file that only its owner can read."""
    server_pair, client_pair = zmq.curve_keypair(), zmq.curve_keypair()
    keys = Keys(*(key.decode() for key in (*server_pair, *client_pair)))
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w") as file:
            json.dump(asdict(keys), file, indent=2)
    except OSError as error:
        raise RigtoolError(
            f"Cannot create {path}: {error.strerror}. Choose another name."
        ) from None


def read_keys(path: Path) -> Keys:
    """Read a file that `write_keys` made, or raise `RigtoolError` if it holds anything else."""
    try:
        keys = Keys(**json.loads(read_text(path)))
        pairs = (keys.server_secret, keys.server_public), (keys.client_secret, keys.client_public)
        if all(_is_key_pair(secret, public) for secret, public in pairs):
            return keys
    except (ValueError, TypeError, AttributeError, zmq.ZMQError):
        pass
    raise RigtoolError(f"{path} does not hold rigtool's keys. Make them with `rigtool keys FILE`.")


def _is_key_pair(secret: str, public: str) -> bool:
    return len(secret) == _KEY_LENGTH and zmq.curve_public(secret.encode()).decode() == public
