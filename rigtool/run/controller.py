"""The leading process of a recording in real time: it records, and directs the others."""

import logging
import time
from contextlib import ExitStack
from pathlib import Path

import zmq

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.events import ABORT, Edges, Flip
from rigtool.experiment.sequencer import Sequencer
from rigtool.rig.acquisition.open_ephys_control import RecordControl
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
from rigtool.run.analysis_processes import ROLES, AnalysisProcesses
from rigtool.run.link import AcquisitionLink
from rigtool.run.plan import RunPlan
from rigtool.run.process_group import ProcessGroup, error_for_exit
from rigtool.run.recorder import Recorder
from rigtool.session.reader import SessionReader
from rigtool.settings.rig import Rig

logger = logging.getLogger(__name__)

_TURN_S = 0.01
_LAST_SPIKES_WAIT_S = 3.0
_REMOTE_SILENT_S = 3.0


def record(plan: RunPlan) -> None:
    """Run a plan to its end, and print the result."""
    status = Status(
        "simulate" if plan.mode == "simulate" else "run", str(plan.out), plan.protocol.longest_s
    )
    with Interrupts() as interrupts, ProcessGroup(status) as processes, ExitStack() as clean_up:
        controller = RunController(plan, processes, interrupts, clean_up)
        controller.run()
    if controller.failure:
        raise controller.failure


class RunController:
    """Takes a recording from start-up to its result.

    Attributes:
        failure: what ended the run, if it did not end as asked.
    """

    def __init__(
        self, plan: RunPlan, processes: ProcessGroup, interrupts: Interrupts, clean_up: ExitStack
    ) -> None:
        self.failure: RigtoolError | None = None
        self._plan, self._processes, self._status = plan, processes, processes.status
        self._interrupts, self._clean_up = interrupts, clean_up
        self._progress, self._poller = ProgressLine(), zmq.Poller()
        self._poller.register(processes.hub.incoming, zmq.POLLIN)
        self._analysis = AnalysisProcesses(processes, plan.out, plan.export, plan.viewer)
        self._recorder: Recorder | None = None
        self._sequencer: Sequencer | None = None
        self._link: AcquisitionLink | None = None
        self._control: RecordControl | None = None
        self._server: RemoteServer | None = None
        self._served: SessionReader | None = None
        self._refresh_hz, self._started = 0.0, False

    def run(self) -> None:
        plan, status = self._plan, self._status
        if plan.remote and (remote := plan.rig.remote):
            self._server = RemoteServer(remote.address, read_keys(Path(remote.keys)))
            self._clean_up.callback(self._server.close)
            self._poller.register(self._server.socket, zmq.POLLIN)
        logger.info("Starting the display and compiling the estimator ...")
        plan.start_display(self._processes.children)
        if plan.viewer:
            self._analysis.start("viewer")
        while status.state != STOPPED:
            self._turn()
            self._supervise()
        self._progress.clear()
        if not self._started:
            return
        self._collect_last_spikes()
        if self._server:
            self._serve_the_rest(self._server)
        else:
            self._analysis.await_result(self._turn, self._interrupts)
        print(f"Session: {plan.out}", flush=True)
        self._analysis.linger(self._turn, self._interrupts, plan.linger)

    def _turn(self) -> None:
        """Record what has arrived, and act on it."""
        self._poller.poll(round(1000 * _TURN_S))
        recorder, link, sequencer = self._recorder, self._link, self._sequencer
        for event in link.read() if link else ():
            if recorder:
                recorder.append(event)
            if link and sequencer and isinstance(event, Edges) and event.line == ABORT:
                for time_s, rising in zip(event.times_s, event.rising.tolist(), strict=True):
                    sequencer.hold(rising, link.flip_time(time_s))
        for message in self._processes.receive():
            if isinstance(message, Flip) and recorder:
                recorder.append(message)
                if link:
                    link.watch(message)
                if sequencer and self._status.state != STOPPED:
                    sequencer.watch(message)
                if self._plan.mode != "run":
                    self._processes.hub.send(message)
            elif isinstance(message, Command):
                self._on_command(message)
            elif isinstance(message, Report):
                self._on_report(message)
        if recorder:
            recorder.commit()
            if recorder.failure:
                self._fail(recorder.failure)
        if self._server and self._served:
            for command in self._server.serve(self._status, self._served):
                self._on_command(command)
        self._publish()

    def _publish(self, now: bool = False) -> None:
        changed = self._sequencer and sequencer_commands.update_status(
            self._sequencer, self._status
        )
        self._processes.publish(now or bool(changed))

    def _supervise(self) -> None:
        """Start when everything is ready, raise the alarm, and stop when the time is up."""
        status, link = self._status, self._link
        status.link = link.describe() if link else ""
        self._warn()
        if self._interrupts.count:
            self._stop("interrupted")
        elif status.state == STARTING:
            self._start_when_ready()
        elif status.stimulus_s >= self._plan.protocol.limit_s:
            self._stop("the time was up")
        elif self._sequencer and self._sequencer.finished:
            self._stop(self._sequencer.finished)
        elif status.state != STOPPED and link:
            alarm = ""
            if problem := link.problem():
                alarm = f"{problem}. This time is left out"
            elif problem := link.photodiode_problem():
                alarm = f"{problem}. Software clocks are timing the frames"
            if alarm != status.alarm:
                logger.info(f"\aALARM: {alarm}." if alarm else "All is well again.")
            status.alarm = alarm
            self._progress.show(
                f"{status.state} {status.stimulus_s:.0f} of {status.duration_s:.0f} s, "
                f"{status.dropped} dropped, {status.link}"
                + f"; {status.block}"
                * bool(status.block)
            )

    def _warn(self) -> None:
        warnings = self._link.warnings() if self._link else []
        if self._recorder and self._recorder.disk_warning:
            warnings.append(self._recorder.disk_warning)
        server = self._server
        if server and self._started and time.monotonic() - server.last_message_s > _REMOTE_SILENT_S:
            warnings.append("the other computer is not attached")
        for warning in warnings:
            if warning not in self._status.warnings:
                logger.info(f"Warning: {warning}")
        self._status.warnings = warnings

    def _start_when_ready(self) -> None:
        status, link = self._status, self._link
        if link is None or not (self._server or self._analysis.ready):
            status.notice = "starting the display and compiling the estimator"
        elif problem := link.problem() or link.photodiode_problem():
            status.notice = problem
            remedy = link.remedy() if link.problem() else ""
            self._progress.show(f"Waiting: {problem}. {remedy}")
            if time.perf_counter() - link.opened_s > self._plan.rig.acquisition.wait_s:
                self._fail(RigtoolError(f"Nothing was shown: {problem}. {remedy}"))
        elif self._server and not self._server.ready:
            status.notice = "waiting for `rigtool attach` on the other computer"
            self._progress.show(status.notice)
        else:
            status.state, status.notice = READY, ""
            if self._plan.wait:
                logger.info("Ready. Press Start in the viewer.")
            else:
                self._on_command(Command("start"))

    def _collect_last_spikes(self) -> None:
        rig, deadline_s = self._plan.rig, time.perf_counter() + _LAST_SPIKES_WAIT_S
        delay_s = rig.screen.latency_s + rig.acquisition.settle_s + 0.8 * bool(rig.photodiode)
        while self._link and self._recorder and time.perf_counter() < deadline_s:
            grey_s = self._recorder.grey_since_s
            if grey_s is not None and self._link.has_covered(grey_s + delay_s):
                break
            self._turn()
        self._log("stop", self._status.notice)
        self._turn()
        self._status.complete = True
        self._stop_open_ephys()
        self._processes.children.end("display", "neurons", "emulator")

    def _serve_the_rest(self, server: RemoteServer) -> None:
        """Until the other computer says that it has all. To close sooner can lose an answer."""
        while (
            time.monotonic() - server.last_message_s < _REMOTE_SILENT_S
            and self._interrupts.count < 2
        ):
            self._turn()
            if server.done:
                break

    def _on_command(self, command: Command) -> None:
        status = self._status
        if command.name == "start" and status.state in (READY, PAUSED) and self._start_open_ephys():
            logger.info(
                "Resumed." if self._started else f"Recording to {self._plan.out}. Ctrl-C stops."
            )
            status.state, self._started = RUNNING, True
            self._log("start")
            if self._sequencer:
                self._sequencer.start()
        elif command.name == "pause" and status.state == RUNNING:
            logger.info("Paused.")
            status.state = PAUSED
            self._log("pause")
        elif command.name == "stop":
            self._stop(command.text or "Stop was pressed")
        elif command.name == "note" and self._recorder:
            status.notes.append(self._recorder.log("note", command.text).line)
        if self._sequencer and status.state in (RUNNING, PAUSED):
            sequencer_commands.apply_command(self._sequencer, command)
        status.choose(command)
        self._publish(now=True)

    def _on_report(self, report: Report) -> None:
        if report.is_failure:
            self._on_death(report)
        elif report.name == "closed":
            self._stop("the viewer was closed")
        elif report.sender in ROLES:
            self._analysis.on_report(report)
        elif report.sender == "display":
            self._open_session(RefreshRate(**report.values))
        else:
            self._open_link(Rig.model_validate(report.values))

    def _open_session(self, refresh: RefreshRate) -> None:
        plan, header = self._plan, self._plan.header(refresh)
        writer, self._refresh_hz = plan.create_session(header), refresh.hz
        self._recorder = Recorder(writer, self._status, refresh.hz, plan.rig.disk.reserve_gb)
        self._sequencer = plan.sequencer(header, self._recorder.append)
        self._clean_up.callback(self._recorder.close)
        self._clean_up.callback(
            self._processes.children.end
        )  # First, so that none is still reading.
        if plan.earlier:
            self._status.stimulus_s, self._status.notes = plan.earlier.shown_s, plan.earlier.notes
            self._log("resume")
        self._status.vsync = header.vsync
        if header.vsync is False:
            logger.info(
                f"This screen has no vsync: frames are timed in software, at {refresh.hz:g} Hz."
            )
        if self._server:
            self._served = self._clean_up.enter_context(SessionReader(plan.out))
        else:
            self._analysis.start("engine")
        if not plan.start_models(self._processes.children, header):
            self._open_link(plan.rig)

    def _open_link(self, rig: Rig) -> None:
        self._link = AcquisitionLink(rig, self._refresh_hz)
        self._clean_up.callback(self._link.source.close)
        for socket in self._link.source.sockets:
            self._poller.register(socket, zmq.POLLIN)
        if rig.acquisition.record:
            self._control = RecordControl(rig.acquisition)
            self._clean_up.callback(self._stop_open_ephys)

    def _start_open_ephys(self) -> bool:
        try:
            if self._control and not self._started:
                self._control.start(str(self._plan.out.resolve()))
        except RigtoolError as error:
            self._fail(error)
        return not self.failure

    def _stop_open_ephys(self) -> None:
        control, self._control = self._control, None
        try:
            if control:
                control.stop()
        except RigtoolError as error:
            logger.info(f"Open Ephys may still be recording. {error}")

    def _on_death(self, report: Report) -> None:
        """Once the stimulus has started, only the loss of the display or the spikes ends it."""
        error = error_for_exit(report)
        if self._started:
            self._log("fault", f"{error}\n{report.values.get('traceback', '')}".strip())
        if self._started and report.sender in ROLES and isinstance(error, RunError):
            self._analysis.revive(report.sender, str(error))
        elif self._started and self._status.state != STOPPED:
            self._fail(type(error)(f"{error} To go on, use: rigtool resume {self._plan.out}"))
        else:
            self._fail(error)

    def _fail(self, error: RigtoolError) -> None:
        self.failure = self.failure or error
        self._stop(str(error))

    def _stop(self, reason: str) -> None:
        if self._status.state != STOPPED:
            self._status.state, self._status.notice, self._status.alarm = STOPPED, reason, ""
            self._processes.publish(now=True)
            if not self.failure:
                logger.info(f"Stopping: {reason}.")

    def _log(self, name: str, text: str = "") -> None:
        if self._recorder:
            self._recorder.log(name, text)
