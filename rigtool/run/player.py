"""Feeding the engine from a recording or from simulated time, with or without the viewer."""

import logging
import math
import time
from collections.abc import Callable, Iterator

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.events import BinnedFrames, Event
from rigtool.mapping.engine.engine import Engine
from rigtool.rig.bus.messages import PAUSED, RUNNING, STOPPED, Command, Report, Status
from rigtool.run.process_group import CLOSING_PAUSE_S, ProcessGroup, error_for_exit
from rigtool.run.snapshots import SnapshotPublisher
from rigtool.session.header import Header
from rigtool.simulation.neurons.population import GroundTruth
from rigtool.views.summary import Announcer

logger = logging.getLogger(__name__)

_SLICE_S = 0.05
_FRAMES_AT_ONCE = 8


class Player:
    """An engine and its place in a stream of events.

    Args:
        events: gives the stream from its start, for the engine that will be fed with it.
        block: the one whose map is the result; by default the last.
    """

    def __init__(
        self, header: Header, events: Callable[[Engine], Iterator[Event]], block: str | None = None
    ) -> None:
        self._header, self._block = header, block
        self._source = events
        self._announcer = Announcer()
        self.rewind()

    def rewind(self) -> None:
        self.engine = Engine(self._header, self._block)
        self.ended = False
        self._events = _in_small_pieces(self._source(self.engine))

    @property
    def position_s(self) -> float:
        return self.engine.time_s

    def advance(self, until_s: float = math.inf) -> None:
        """Play towards a time, but return within a moment, so that the caller stays responsive."""
        deadline_s = time.monotonic() + _SLICE_S
        while not self.ended and self.position_s < until_s and time.monotonic() < deadline_s:
            event = next(self._events, None)
            if event is None:
                self.engine.finish()
                self.ended = True
            else:
                self.engine.push(event)
        for line in self._announcer.news(self.engine):
            logger.info(line)

    def play_to_end(self, duration_s: float) -> None:
        progress = ProgressLine()
        while not self.ended:
            self.advance()
            progress.show(f"{self.position_s:.0f} of {duration_s:.0f} s")
        progress.clear()


def watch(
    player: Player,
    status: Status,
    truth: GroundTruth | None,
    interrupts: Interrupts,
    on_end: Callable[[], None],
    linger: bool,
) -> None:
    """Play in the viewer until it is closed. `on_end` is called on first reaching the end."""
    snapshots = SnapshotPublisher(truth)
    status.snapshots = snapshots.address
    with ProcessGroup(status) as processes:
        processes.children.start("viewer")
        wanted_s, last_s, leave_s = 0.0, time.monotonic(), None
        while not interrupts.count and (leave_s is None or time.monotonic() < leave_s):
            idle = player.ended or player.position_s >= wanted_s
            for message in processes.receive(timeout_s=0.01 * idle):
                if isinstance(message, Command):
                    wanted_s = _on_command(message, status, player, wanted_s)
                elif isinstance(message, Report) and message.is_failure:
                    raise error_for_exit(message)
                elif isinstance(message, Report) and message.name == "ready":
                    status.state = RUNNING
            if "viewer" not in processes.children:
                break
            now_s = time.monotonic()
            if status.state == RUNNING and player.position_s >= wanted_s - status.speed:
                wanted_s += (now_s - last_s) * status.speed
            last_s = now_s
            player.advance(wanted_s)
            if player.ended and status.state != STOPPED:
                status.state, status.notice = STOPPED, "end of the recording"
                snapshots.offer(player.engine, status, urgent=True)
                if leave_s is None:
                    on_end()
                    leave_s = math.inf if linger else time.monotonic() + CLOSING_PAUSE_S
            status.stimulus_s = player.position_s
            status.dropped = player.engine.aligner.faults.dropped_refreshes
            processes.publish()
            snapshots.offer(player.engine, status)
    snapshots.close()


def _on_command(command: Command, status: Status, player: Player, wanted_s: float) -> float:
    """Obey the viewer, and return the time to play to."""
    status.choose(command)
    if command.name == "speed":
        status.speed = command.value
        return min(wanted_s, player.position_s)
    if command.name == "start" and status.state == PAUSED:
        status.state = RUNNING
    elif command.name == "pause" and status.state == RUNNING:
        status.state = PAUSED
        return player.position_s
    elif command.name == "seek" and status.mode == "replay":
        if command.value < player.position_s:
            player.rewind()  # The estimator cannot unlearn, so it starts again.
            if status.state == STOPPED:
                status.state, status.notice = PAUSED, ""
        return math.inf if command.value >= status.duration_s else command.value
    return wanted_s


def _in_small_pieces(events: Iterator[Event]) -> Iterator[Event]:
    """Imported frames are stored in long runs, too long to pause in."""
    for event in events:
        if not isinstance(event, BinnedFrames):
            yield event
            continue
        for start in range(0, len(event.frames), _FRAMES_AT_ONCE):
            yield event.part(start, start + _FRAMES_AT_ONCE)
