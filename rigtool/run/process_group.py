"""A command's child processes, the sockets that reach them, and the status that they are sent."""

import time
from collections.abc import Callable

import zmq

from rigtool.core.events import Flip
from rigtool.rig.bus.hub import Hub
from rigtool.rig.bus.messages import Command, Report, Status
from rigtool.run.children import Children

Clock = Callable[[], float]
"""Returns the time in seconds, on the clock that stamps flips and the arrival of messages."""

_STATUS_PERIOD_S = 0.1
CLOSING_PAUSE_S = 2.0
"""How long the result stays on view when nobody is there to close the window."""


class ProcessGroup:
    """Owns the children and their hub, and ends them all when its `with` block is left.

    Attributes:
        clock: the only one that a run's supervision reads, so that it can run on simulated time.
    """

    def __init__(self, status: Status, clock: Clock = time.perf_counter) -> None:
        self.status = status
        self.clock = clock
        self.hub = Hub(Flip, Command, Report)
        self.children = Children(self.hub.addresses)
        self._poller = zmq.Poller()
        self._published_s = 0.0
        self.wake_on(self.hub.incoming)

    def __enter__(self) -> "ProcessGroup":
        return self

    def __exit__(self, *_: object) -> None:
        self.children.end()
        self.hub.close(linger_s=0)

    def wake_on(self, socket: zmq.Socket) -> None:
        """Make `wait` return as soon as this socket has a message, too."""
        self._poller.register(socket, zmq.POLLIN)

    def wait(self, timeout_s: float) -> None:
        """Wait until a message arrives, or the time is up."""
        self._poller.poll(round(1000 * timeout_s))

    def receive(self) -> list[Flip | Command | Report]:
        """Return the children's messages, with one `Report` for each child that has ended."""
        messages = self.hub.receive()
        for message in messages:
            if isinstance(message, Report) and message.is_failure:
                self.children.end(message.sender)
        for role, code in self.children.collect_ended().items():
            name = "closed" if role == "viewer" and code == 0 else "failed"
            messages.append(Report(role, name, f"it ended with code {code}"))
        return messages

    def publish(self, now: bool = False) -> None:
        """Send the status to every child: ten times a second, or at once if `now` is set."""
        if now or self.clock() - self._published_s > _STATUS_PERIOD_S:
            self._published_s = self.clock()
            self.hub.send(self.status)
