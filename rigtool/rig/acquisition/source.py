"""What the recorder asks of an acquisition system."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field

import zmq

from rigtool.core.events import Edges, Spikes
from rigtool.core.limits import MOST_UNITS

MOST_MESSAGE_BYTES = 4 << 20


class Malformed(ValueError):
    """A message cannot be used. The text says what the sender should change."""


@dataclass
class SourceStats:
    """Everything that has arrived, whether or not it is of use.

    Attributes:
        spikes: by unit.
        edges: by the name of their line.
        lost: None if the source cannot tell.
        advice: something about the set-up that the user should put right.
    """

    messages: int = 0
    spikes: Counter[str] = field(default_factory=Counter)
    edges: Counter[str] = field(default_factory=Counter)
    lost: int | None = None
    restarts: int = 0
    malformed: int = 0
    last_problem: str = ""
    sample_rate_hz: float | None = None
    advice: str = ""

    def refuse(self, error: Exception) -> None:
        self.malformed += 1
        self.last_problem = str(error)[:200]

    def count_spikes(self, unit: str, count: int = 1) -> None:
        if unit not in self.spikes and len(self.spikes) >= MOST_UNITS:
            raise Malformed(f"there are over {MOST_UNITS} units; a unit must keep its name")
        self.spikes[unit] += count

    def count_edges(self, line: str, count: int = 1) -> None:
        self.edges[line if line in self.edges or len(self.edges) < 1024 else "others"] += count


class Source(ABC):
    """Attributes: sockets: any that become readable when `read` has something to give."""

    def __init__(self) -> None:
        self.stats = SourceStats()
        self.sockets: list[zmq.Socket] = []

    @abstractmethod
    def read(self) -> list[Spikes | Edges]:
        """Whatever has arrived, without waiting."""

    @abstractmethod
    def explain_silence(self) -> str:
        """Why nothing usable is arriving, as far as can be told, and what to do."""

    def close(self) -> None:
        for socket in self.sockets:
            socket.close()
