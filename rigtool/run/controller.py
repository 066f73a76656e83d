"""The main process of a recording in real time: it records, and supervises the others."""

import logging
import time
from contextlib import ExitStack
from pathlib import Path

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.events import ABORT, Edges, Flip
from rigtool.rig.bus.keys import read_keys
from rigtool.rig.bus.messages import (
    PAUSED,
    READY,
    RUNNING,
    STARTING,
    STOPPED,
    Command,
    Report,
    Status,
)
from rigtool.rig.bus.remote import RemoteServer
from rigtool.rig.display.timing import RefreshRate
from rigtool.run import sequencer_commands
from rigtool.run.alarms import Alarms
from rigtool.run.analysis_processes import AnalysisProcesses
from rigtool.run.child import ANALYSIS_ROLES
from rigtool.run.link import AcquisitionLink
from rigtool.run.live_recording import LiveRecording
from rigtool.run.own_recording import OwnRecording
from rigtool.run.plan import RunPlan
from rigtool.run.process_group import ProcessGroup
from rigtool.run.run_log import RunLog
from rigtool.run.supervisor import Supervisor
from rigtool.session.reader import SessionReader
from rigtool.session.sync.account import account_lines
from rigtool.settings.rig import Rig

logger = logging.getLogger(__name__)

# The last spikes are awaited for this long, and for the source's usual lag up to the second time.
_LAST_SPIKES_TIMEOUT_S, _MAX_LAG_S = 3.0, 30.0
_LAST_FLIPS_TIMEOUT_S = 0.5
_DISPLAY_START_UP_S = 300.0
_REMOTE_SILENT_S = 3.0


def record(plan: RunPlan) -> None:
    """Run a plan to its end in real time, and print the result."""
    mode = "simulate" if plan.mode == "simulate" else "run"
    status = Status(mode, str(plan.out), plan.protocol.longest_s)
    with RunLog() as log:
        with Interrupts() as interrupts, ProcessGroup(status) as processes, ExitStack() as clean_up:
            controller = RunController(plan, processes, interrupts, clean_up, log)
            controller.run()
        if controller.failure:
            raise controller.failure


class RunController(Supervisor):
    """Takes a recording from start-up to its result.

    Start-up is a chain. The display reports its refresh rate, and the session is then created. The
    engine and any simulated source start, and the acquisition link opens. The stimulus begins once
    all of them are ready.

    Attributes:
        failure: what ended the run, if it did not end as asked.
    """

    def __init__(
        self,
        plan: RunPlan,
        processes: ProcessGroup,
        interrupts: Interrupts,
        clean_up: ExitStack,
        log: RunLog,
    ) -> None:
        super().__init__(processes)
        self.failure: RigtoolError | None = None
        self._plan = plan
        self._interrupts = interrupts
        self._clean_up = clean_up
        self._log = log
        self._progress = ProgressLine()
        self._analysis = AnalysisProcesses(self, plan.out, plan.export, plan.viewer)
        self._alarms = Alarms(self.status)
        self._recording: LiveRecording | None = None
        self._link: AcquisitionLink | None = None
        self._own_recording: OwnRecording | None = None
        self._server: RemoteServer | None = None
        self._served_session: SessionReader | None = None
        self._refresh_hz = 0.0
        self._started = False
        # When the run began, when the engine was last seen starting, and when this step began.
        self._began_s = self._compiled_s = self._read_s = self.clock()

    def run(self) -> None:
        """Start the processes, record until the run stops, and print the result."""
        plan = self._plan
        if plan.remote and (remote := plan.rig.remote):
            self._server = RemoteServer(remote.address, read_keys(Path(remote.keys)))
            self._clean_up.callback(self._server.close)
            self.processes.wake_on(self._server.socket)
        logger.info("Starting the display and compiling the estimator ...")
        plan.start_display(self.processes.children)
        if plan.viewer:
            self._analysis.start("viewer")
        while self.status.state != STOPPED:
            self.step()
            self._update_state()
        self._progress.clear()
        if not (self._started and self._recording and self._link):
            return
        self._collect_last_spikes(self._recording, self._link)
        if self._server:
            self._serve_the_rest(self._server)
        else:
            self._analysis.print_result(self._interrupts)
        if not self._analysis.result:
            print(*account_lines(self._recording.lost_time.account), sep="\n")
        self.failure = self.failure or self._recording.failure(is_over=True)
        self.failure = self.failure or self._analysis.failure()
        print(f"Session: {plan.out}", flush=True)
        self._analysis.keep_viewer_open(self._interrupts, plan.attended)

    def before_messages(self) -> None:
        """Record what the acquisition system has sent, and follow its abort line."""
        self._read_s = self.clock()
        self._alarms.note_step(self._read_s)
        if not (self._link and self._recording):
            return
        for event in self._link.read():
            self._recording.record(event)
            if isinstance(event, Edges) and event.line == ABORT:
                for time_s, rising in zip(event.times_s, event.rising.tolist(), strict=True):
                    self._recording.sequencer.set_abort_line(rising, self._link.flip_time(time_s))
        if self.status.state != STOPPED:
            self._recording.follow_link(self._read_s, self._link.is_down)

    def after_messages(self) -> None:
        """Commit the session, answer the second computer, and update the display's queue."""
        if recording := self._recording:
            if self.status.state != STOPPED:
                recording.update(self._read_s)
            recording.recorder.commit()
            if recording.recorder.failure:
                self._fail(recording.recorder.failure)
        if self._server and self._served_session:
            for command in self._server.serve(self.status, self._served_session):
                self.on_command(command)
        self._publish()

    def on_flip(self, flip: Flip) -> None:
        """Record a flip, and pass it to everything that follows the display."""
        if not self._recording:
            return
        self._recording.add_flip(flip)
        if self._link:
            self._link.add_flip(flip)
        if self._plan.mode != "run":  # The model neurons see the screen through these.
            self.processes.hub.send(flip)

    def on_command(self, command: Command) -> None:
        """Start, pause or stop, keep a note, or pass the command to the sequencer."""
        status = self.status
        if command.name == "start" and status.state in (READY, PAUSED):
            self._start()
        elif command.name == "pause" and status.state == RUNNING:
            logger.info("Paused.")
            status.state = PAUSED
            self._record_action("pause")
        elif command.name == "stop":
            self._stop(command.text or "Stop was pressed")
        elif command.name == "note" and self._recording:
            status.notes.append(self._recording.record_action("note", command.text).line)
        if self._recording and status.state in (RUNNING, PAUSED):
            sequencer_commands.apply_command(self._recording.sequencer, command)
        status.apply_selection(command)
        self._publish(now=True)

    def on_display_ready(self, refresh: RefreshRate, screens: str) -> None:
        """Create the session, and start the engine and the source of spikes."""
        plan = self._plan
        plan.check_measured(refresh)
        header = plan.header(refresh)
        self._refresh_hz = refresh.hz
        self._recording = LiveRecording(plan, header, self.status, self.clock)
        self._clean_up.callback(self._recording.recorder.close)
        # Callbacks run last first, so no child is still reading when the session is closed.
        self._clean_up.callback(self.processes.children.end)
        if plan.resumed:
            self._log.write_to(plan.out)
            self.status.stimulus_s = plan.resumed.shown_s
            self.status.notes = plan.resumed.notes
            self._record_action("resume")
        self.status.vsync = header.vsync
        if header.vsync is False:
            logger.warning(
                "This screen has no vsync: frames are timed in software, at %g Hz.", refresh.hz
            )
        if self._server:
            self._served_session = self._clean_up.enter_context(SessionReader(plan.out))
        else:
            self._analysis.start("engine")
        if plan.mode == "run":
            self.on_source_ready(plan.rig)
        else:
            plan.start_simulated_source(self.processes.children, header)

    def on_source_ready(self, rig: Rig) -> None:
        """Open the acquisition link."""
        resumed = self._plan.resumed
        positions = resumed.header.positions if resumed else None
        self._link = AcquisitionLink(rig, self._refresh_hz, positions, self.clock)
        self._clean_up.callback(self._link.close)
        for socket in self._link.source.sockets:
            self.processes.wake_on(socket)
        self._own_recording = OwnRecording(rig, self._link.source.stats)
        self._clean_up.callback(self._own_recording.stop)

    def on_analysis_report(self, report: Report) -> None:
        """Pass the report to the owner of the engine and the viewer."""
        self._analysis.on_report(report)

    def on_viewer_closed(self) -> None:
        """Stop the run."""
        self._stop("the viewer was closed")

    def on_failure(self, role: str, error: RigtoolError, traceback: str) -> None:
        """Restart an engine or a viewer that failed during the recording; otherwise stop."""
        if self._started:
            self._record_action("fault", f"{error}\n{traceback}".strip())
        if self._started and role in ANALYSIS_ROLES:
            self._analysis.restart(role, error)
        elif self._started and self.status.state != STOPPED:
            self._fail(type(error)(f"{error} To go on, use: rigtool resume {self._plan.out}"))
        else:
            self._fail(error)

    def _publish(self, now: bool = False) -> None:
        if self._recording:
            now |= sequencer_commands.update_status(self._recording.sequencer, self.status)
        self.processes.publish(now)

    def _update_state(self) -> None:
        """Start when everything is ready, raise the alarm, and stop when the time is up."""
        status, link, recording = self.status, self._link, self._recording
        status.link = link.describe() if link else ""
        self._analysis.end_if_hung()
        self._alarms.set_warnings(self._warnings())
        if self._interrupts.count:
            self._stop("interrupted")
        elif status.state == STARTING:
            self._start_when_ready()
        elif not (link and recording) or status.state == STOPPED:
            return
        elif status.usable_s >= self._plan.protocol.limit_s and not recording.awaits_link:
            self._stop("the time was up")
        elif recording.sequencer.finished:
            self._stop(recording.sequencer.finished)
        elif failure := recording.failure():
            self._fail(failure)
        else:
            self._alarms.update(self._read_s, recording, link, self._analysis.alarm)
            self._show_progress()

    def _warnings(self) -> list[str]:
        warnings = self._analysis.warnings()
        if self._link and self._own_recording:
            warnings += self._link.warnings() + self._own_recording.warnings()
        if self._recording and self._recording.recorder.disk_warning:
            warnings.append(self._recording.recorder.disk_warning)
        if self._server and self._started and _is_silent(self._server):
            warnings.append("the other computer is not attached")
        return warnings

    def _show_progress(self) -> None:
        status = self.status
        lost = f"{status.lost_s:.0f} s lost, " if status.lost_s >= 1 else ""
        text = (
            f"{status.state} {status.usable_s:.0f} of {status.duration_s:.0f} s, {lost}"
            f"{status.dropped} dropped, {status.link}"
        )
        self._progress.show(f"{text}; {status.block}" if status.block else text)

    def _start_when_ready(self) -> None:
        status, link, recording = self.status, self._link, self._recording
        if link is None and self._read_s - self._began_s > _DISPLAY_START_UP_S:
            part = "simulated source" if recording else "display"
            self._fail(
                RunError(f"The {part} did not start in {_DISPLAY_START_UP_S:g} s. Try again.")
            )
        elif recording and (failure := recording.failure()):
            self._fail(failure)
        elif recording and recording.display.problem:
            status.notice = recording.display.problem
        elif link is None or not (self._server or self._analysis.ready):
            status.notice = "starting the display and compiling the estimator"
            self._compiled_s = self._read_s
        elif problem := link.problem() or link.photodiode_problem():
            status.notice = problem
            remedy = link.remedy() if link.problem() else ""
            self._progress.show(f"Waiting: {problem}. {remedy}")
            waited_s = self._read_s - max(link.opened_s, self._compiled_s)
            if waited_s > self._plan.rig.acquisition.wait_s:
                self._fail(RigtoolError(f"Nothing was shown: {problem}. {remedy}"))
        elif self._server and not self._server.ready:
            status.notice = "waiting for `rigtool attach` on the other computer"
            self._progress.show(status.notice)
        else:
            status.state, status.notice = READY, ""
            if self._plan.wait:
                logger.info("Ready. Press Start in the viewer.")
            else:
                self.on_command(Command("start"))

    def _start(self) -> None:
        """Start the stimulus, for the first time or after a pause."""
        if self.failure or not (self._recording and self._own_recording):
            return
        try:
            files = self._own_recording.start(self._plan.out)
        except RigtoolError as error:
            self._fail(error)
            return
        if self._started:
            logger.info("Resumed.")
        else:
            self._log.write_to(self._plan.out)
            logger.info("Recording to %s. Ctrl-C stops.", self._plan.out)
        self.status.state = RUNNING
        self._started = True
        if files:
            logger.info("%s.", files)
        self._record_action("start", files)
        self._recording.sequencer.start()

    def _collect_last_spikes(self, recording: LiveRecording, link: AcquisitionLink) -> None:
        """Record until the last frame's spikes are in, then complete the session."""
        rig = self._plan.rig
        timeout_s = _LAST_SPIKES_TIMEOUT_S + min(link.lag_s, _MAX_LAG_S)
        deadline_s = self.clock() + (_LAST_FLIPS_TIMEOUT_S if link.is_down else timeout_s)
        delay_s = rig.screen.latency_s + rig.acquisition.settle_s
        while self.clock() < deadline_s and self._interrupts.count < 2:
            grey_since_s = recording.recorder.grey_since_s
            is_timed = not recording.lost_time.account.waiting_frames
            if (
                is_timed
                and grey_since_s is not None
                and link.has_spikes_until(grey_since_s + delay_s)
            ):
                break
            self.step()
        recording.finish(self.status.notice)
        self.step()
        self.status.complete = True
        logger.debug("%.1f s shown, %d flips dropped.", self.status.stimulus_s, self.status.dropped)
        if self._own_recording:
            self._own_recording.stop()
        self.processes.children.end("display", "neurons", "emulator")

    def _serve_the_rest(self, server: RemoteServer) -> None:
        """Answer the second computer until it has everything. To close sooner can lose a reply."""
        while not _is_silent(server) and self._interrupts.count < 2:
            self.step()
            if server.done:
                break

    def _fail(self, error: RigtoolError) -> None:
        self.failure = self.failure or error
        self._stop(str(error))

    def _stop(self, reason: str) -> None:
        status = self.status
        if status.state == STOPPED:
            return
        status.state, status.notice, status.alarm = STOPPED, reason, ""
        self.processes.publish(now=True)
        if not self.failure:
            logger.info("Stopping: %s.", reason)

    def _record_action(self, name: str, text: str = "") -> None:
        if self._recording:
            self._recording.record_action(name, text)


def _is_silent(server: RemoteServer) -> bool:
    return time.monotonic() - server.last_message_s > _REMOTE_SILENT_S
