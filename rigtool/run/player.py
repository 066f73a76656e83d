"""Feeding the engine from a recording or from simulated time, with or without the viewer."""

import logging
import math
import time
from collections.abc import Callable, Iterator

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.events import BinnedFrames, Event
from rigtool.mapping.engine.engine import Engine
from rigtool.rig.bus.messages import PAUSED, RUNNING, STOPPED, Command, Report, Status
from rigtool.run.process_group import CLOSING_PAUSE_S, ProcessGroup
from rigtool.run.snapshots import SnapshotPublisher
from rigtool.run.supervisor import Supervisor
from rigtool.session.header import Header
from rigtool.simulation.neurons.population import GroundTruth
from rigtool.views.announcer import Announcer

logger = logging.getLogger(__name__)

_MAX_WORK_S = 0.05
_FRAMES_AT_ONCE = 8


class Player:
    """An engine and its place in a stream of events.

    Args:
        make_events: returns the stream from its start, given the engine that it will feed.
        block: the block whose map is the result; by default the last.

    Attributes:
        ended: every event has been played.
    """

    def __init__(
        self,
        header: Header,
        make_events: Callable[[Engine], Iterator[Event]],
        block: str | None = None,
    ) -> None:
        self._header = header
        self._block = block
        self._make_events = make_events
        self._announcer = Announcer()
        self.rewind()

    def rewind(self) -> None:
        """Go back to the first event, with a new engine."""
        self.engine = Engine(self._header, self._block)
        self.ended = False
        self._events = _split_long_events(self._make_events(self.engine))

    @property
    def position_s(self) -> float:
        """How much stimulus has been played."""
        return self.engine.time_s

    def advance(self, until_s: float = math.inf) -> None:
        """Play towards a time, but return within a moment, so that the caller stays responsive."""
        deadline_s = time.monotonic() + _MAX_WORK_S
        while not self.ended and self.position_s < until_s and time.monotonic() < deadline_s:
            event = next(self._events, None)
            if event is None:
                self.engine.finish()
                self.ended = True
            else:
                self.engine.push(event)
        for line in self._announcer.new_lines(self.engine):
            logger.info(line)

    def play_to_end(self, duration_s: float) -> None:
        """Play all the rest as fast as possible, showing progress on the terminal."""
        progress = ProgressLine()
        while not self.ended:
            self.advance()
            progress.show(f"{self.position_s:.0f} of {duration_s:.0f} s")
        progress.clear()


def play_in_viewer(
    player: Player,
    status: Status,
    truth: GroundTruth | None,
    interrupts: Interrupts,
    on_end: Callable[[], None],
    attended: bool,
) -> None:
    """Play at the viewer's speed, with its pause and seek, until it is closed.

    Args:
        on_end: called on first reaching the end.
        attended: keep the viewer open after the end; otherwise it closes after a moment.
    """
    snapshots = SnapshotPublisher(truth)
    status.snapshots = snapshots.address
    with ProcessGroup(status) as processes:
        processes.children.start("viewer")
        playback = _Playback(processes, player, snapshots, on_end, attended)
        playback.run_until(lambda: interrupts.count or playback.is_over)
    snapshots.close()


class _Playback(Supervisor):
    """Advances a player as time passes, and follows the viewer's commands."""

    def __init__(
        self,
        processes: ProcessGroup,
        player: Player,
        snapshots: SnapshotPublisher,
        on_end: Callable[[], None],
        attended: bool,
    ) -> None:
        super().__init__(processes)
        self._player = player
        self._snapshots = snapshots
        self._on_end = on_end
        self._attended = attended
        self._target_s = 0.0  # The position that the player should have reached by now.
        self._last_step_s = time.monotonic()
        self._close_at_s: float | None = None

    @property
    def is_over(self) -> bool:
        """Whether the viewer has been closed, or has shown the result for long enough."""
        is_due = self._close_at_s is not None and time.monotonic() >= self._close_at_s
        return is_due or "viewer" not in self.processes.children

    def on_analysis_report(self, report: Report) -> None:
        """Start playing once the viewer is ready."""
        if report.name == "ready":
            self.status.state = RUNNING

    def on_command(self, command: Command) -> None:
        """Change the speed, start, pause or seek."""
        status, player = self.status, self._player
        status.apply_selection(command)
        if command.name == "speed":
            status.speed = command.value
            self._target_s = min(self._target_s, player.position_s)
        elif command.name == "start" and status.state == PAUSED:
            status.state = RUNNING
        elif command.name == "pause" and status.state == RUNNING:
            status.state = PAUSED
            self._target_s = player.position_s
        elif command.name == "seek" and status.mode == "replay":
            if command.value < player.position_s:
                player.rewind()  # The estimator cannot unlearn, so it starts again.
                if status.state == STOPPED:
                    status.state, status.notice = PAUSED, ""
            self._target_s = math.inf if command.value >= status.duration_s else command.value

    def after_messages(self) -> None:
        """Play up to the present, and offer the viewer a snapshot."""
        if "viewer" not in self.processes.children:
            return
        status, player = self.status, self._player
        now_s = time.monotonic()
        # The target waits for a player that has fallen more than a second behind.
        if status.state == RUNNING and player.position_s >= self._target_s - status.speed:
            self._target_s += (now_s - self._last_step_s) * status.speed
        self._last_step_s = now_s
        player.advance(self._target_s)
        if player.ended and status.state != STOPPED:
            self._reach_the_end()
        status.stimulus_s = player.position_s
        status.dropped = player.engine.aligner.faults.dropped_refreshes
        self._snapshots.offer(player.engine, status)
        is_behind = not player.ended and player.position_s < self._target_s
        self.wait_s = 0.0 if is_behind else Supervisor.wait_s

    def _reach_the_end(self) -> None:
        self.status.state, self.status.notice = STOPPED, "end of the recording"
        self._snapshots.offer(self._player.engine, self.status, urgent=True)
        if self._close_at_s is None:
            self._on_end()
            self._close_at_s = math.inf if self._attended else time.monotonic() + CLOSING_PAUSE_S


def _split_long_events(events: Iterator[Event]) -> Iterator[Event]:
    """Cut imported frames, which are stored in long runs, into parts short enough to pause in."""
    for event in events:
        if not isinstance(event, BinnedFrames):
            yield event
            continue
        for start in range(0, len(event.frames), _FRAMES_AT_ONCE):
            yield event.slice_frames(start, start + _FRAMES_AT_ONCE)
