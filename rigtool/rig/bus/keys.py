"""CURVE keys, which keep strangers off any of rigtool's sockets that leave the computer."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

import zmq

from rigtool.core.errors import RigtoolError
from rigtool.core.text.decoding import read_text


@dataclass(frozen=True)
class Keys:
    """Both ends' pairs, in one secret file. The server is the end that binds."""

    server_public: str
    server_secret: str
    client_public: str
    client_secret: str

    def secure_server(self, socket: zmq.Socket) -> None:
        """This hides the traffic. Only an authenticator that asks `callback` keeps others out."""
        socket.curve_secretkey, socket.curve_server = self.server_secret.encode(), True

    def secure_client(self, socket: zmq.Socket) -> None:
        socket.curve_serverkey = self.server_public.encode()
        socket.curve_publickey = self.client_public.encode()
        socket.curve_secretkey = self.client_secret.encode()

    def callback(self, _domain: str, key: bytes) -> bool:
        return key == self.client_public.encode()


def write_keys(path: Path) -> None:
    keys = Keys(*(key.decode() for key in (*zmq.curve_keypair(), *zmq.curve_keypair())))
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:  # noqa: PTH123
            json.dump(asdict(keys), file, indent=2)
    except OSError as error:
        raise RigtoolError(
            f"Cannot create {path}: {error.strerror}. Choose another name."
        ) from None


def read_keys(path: Path) -> Keys:
    try:
        keys = Keys(**json.loads(read_text(path)))
        pairs = (keys.server_secret, keys.server_public), (keys.client_secret, keys.client_public)
        if all(len(s) == 40 and zmq.curve_public(s.encode()).decode() == p for s, p in pairs):
            return keys
    except (ValueError, TypeError, AttributeError, zmq.ZMQError):
        pass
    raise RigtoolError(f"{path} does not hold rigtool's keys. Make them with `rigtool keys FILE`.")
