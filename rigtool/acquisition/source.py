"""What the recorder asks of an acquisition system. A vendor's adapter is one more `Source`."""

import time
from typing import Protocol

import zmq

from rigtool.bus.hub import open_socket, waiting
from rigtool.bus.spike_format import MalformedMessage, decode
from rigtool.events import Spikes
from rigtool.settings.rig import Acquisition


class Source(Protocol):
    socket: zmq.Socket
    """Readable when `read` has something to give."""
    malformed: int
    last_problem: str

    def read(self) -> list[Spikes]:
        """Whatever has arrived, without waiting."""

    def close(self) -> None: ...


class BusSource:
    """Any program that publishes rigtool's own spike format."""

    def __init__(self, settings: Acquisition) -> None:
        self.socket = open_socket(zmq.SUB)
        self.socket.subscribe(b"")
        self.socket.connect(settings.address)
        self.malformed = 0
        self.last_problem = ""

    def read(self) -> list[Spikes]:
        messages = []
        for parts in waiting(self.socket):
            try:
                messages.append(decode(parts[-1], time.perf_counter()))
            except MalformedMessage as error:
                self.malformed += 1
                self.last_problem = str(error)
        return messages

    def close(self) -> None:
        self.socket.close()


_ADAPTERS = {"rigtool": BusSource}


def open_source(settings: Acquisition) -> Source:
    return _ADAPTERS[settings.source](settings)
