"""A session while it is recorded: its events go to the disk, and its lost time is shown again."""

import math

from rigtool.core.errors import RunError
from rigtool.core.events import Action, Event, Flip
from rigtool.rig.bus.messages import RUNNING, STOPPED, Status
from rigtool.run.display_watch import NOT_BEGUN, DisplayWatch
from rigtool.run.lost_time import LostTime
from rigtool.run.plan import RunPlan
from rigtool.run.process_group import Clock
from rigtool.run.recorder import Recorder
from rigtool.session.header import Header
from rigtool.session.sync.account import DISPLAY

MIN_PATIENCE_S = 15.0
"""A run gives up once it has lost as much time as its protocol lasts, but at least this much. It
also gives up on a display that is frozen for this long, which the experimenter cannot put right."""

# Frames that wait for their spikes are not given up for lost until a backlog has had this long.
_BACKLOG_S = 1.0


class LiveRecording:
    """Creates a run's session, and keeps its sequencer told of what is shown and what is lost.

    Attributes:
        display: judges the display.
        lost_time: knows which time cannot be used.
        awaits_link: the link is down, or it is not yet known what was lost while it was.
    """

    def __init__(self, plan: RunPlan, header: Header, status: Status, clock: Clock) -> None:
        self._plan = plan
        self._status = status
        self._clock = clock
        self._frame_rate_hz = header.frame_rate_hz
        self._waiting_for = ""
        self._link_down_s = -math.inf
        self._awaited_since_s = math.inf
        self.awaits_link = False
        self._lost_s = plan.resumed.lost_s if plan.resumed else 0.0  # Of `Status.stimulus_s`.
        self.display = DisplayWatch(1 / header.frame_rate_hz, clock())
        self.lost_time = LostTime(header)
        writer = plan.create_session(header)
        self.recorder = Recorder(writer, header, status, plan.rig.disk.reserve_gb, clock)
        self.sequencer = plan.sequencer(header, self.record)

    def record(self, event: Event) -> None:
        """Write an event to the session."""
        self.recorder.append(event)
        self.lost_time.push(event)

    def record_action(self, name: str, text: str = "", values: dict | None = None) -> Action:
        """Write an action that happens now, and return it."""
        action = Action(name, self._clock(), self._status.stimulus_s, text, values or {})
        self.record(action)
        return action

    def add_flip(self, flip: Flip) -> None:
        """Record a flip, and move the protocol on."""
        is_on = self._status.state != STOPPED
        if self.display.add_flip(flip, self._clock()) and is_on:
            self.sequencer.abort(DISPLAY)
        self.record(flip)
        if is_on:
            self.sequencer.push_flip(flip, bool(self.lost_time.account.waiting_frames))

    def follow_link(self, read_s: float, is_down: bool) -> None:
        """Keep new trials back while the link is down. Call it before a step's flips are added."""
        account = self.lost_time.account
        if is_down:
            self._link_down_s = read_s
        is_in_doubt = bool(account.waiting_frames) and account.settled_to_s < self._link_down_s
        self.awaits_link = is_down or (self.awaits_link and is_in_doubt)
        self._awaited_since_s = min(self._awaited_since_s, read_s) if self.awaits_link else math.inf
        self._report_lost_frames()
        self.sequencer.set_link_down(self.awaits_link)

    def update(self, read_s: float) -> None:
        """Judge the display, have lost frames shown again, and record what is being waited for.

        Args:
            read_s: the time up to which the flips have been read.
        """
        status, account = self._status, self.lost_time.account
        self.display.update(read_s, status.state == RUNNING and bool(self.sequencer.queued_trials))
        self._report_lost_frames()
        status.lost_s = self._lost_s + self.awaits_link * account.waiting_s
        waiting_for = "display" if self.display.problem == NOT_BEGUN else ""
        if self.awaits_link and not self.display.frozen_s:
            waiting_for = "link"
        if account.has_begun and waiting_for != self._waiting_for:
            self._waiting_for = waiting_for
            self.record_action("wait", values={"for": waiting_for})

    def finish(self, reason: str) -> None:
        """Record the frames whose spikes never came, for a resumed run to show, and the stop."""
        self._report_lost_frames(is_last=True)
        self._status.lost_s = self._lost_s
        self.record_action("stop", reason)

    def failure(self, is_over: bool = False) -> RunError | None:
        """Return why the run should give up; or, if it `is_over`, why it has failed."""
        is_dead = self._link_down_s - self._awaited_since_s > _BACKLOG_S
        losses_s = self.lost_time.losses_s(with_waiting=is_over or is_dead)
        losses_s[DISPLAY] += 0.0 if is_over else self.display.frozen_s
        lost_s = sum(losses_s.values())
        to_go_on = f" To go on, use: rigtool resume {self._plan.out}"
        if not self.lost_time.account.has_begun:
            to_go_on = ""
        if is_over and self.lost_time.is_nearly_all:
            verdict = "Next to nothing was recorded"
        elif self.display.frozen_s > MIN_PATIENCE_S:
            return RunError(
                f"The display has been frozen for {self.display.frozen_s:.0f} s. Close any other "
                f"program on its screen, and check the disk that its images are on.{to_go_on}"
            )
        elif not is_over and lost_s > max(MIN_PATIENCE_S, self._status.duration_s):
            verdict = "The run gave up"
        else:
            return None
        cause = max(losses_s, key=lambda cause: losses_s[cause])
        return RunError(
            f"{verdict}: {self.lost_time.kept_s:.1f} s can be used, and {lost_s:.0f} s were lost, "
            f"mostly because {cause}.{to_go_on}"
        )

    def _report_lost_frames(self, is_last: bool = False) -> None:
        on_screen = self.display.last_flip.trial if self.display.last_flip else 0
        for trial, frames in self.lost_time.take_lost_frames(on_screen, is_last).items():
            self._lost_s += frames / self._frame_rate_hz
            self.sequencer.note_lost(trial, frames)
