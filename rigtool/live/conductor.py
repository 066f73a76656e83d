"""The leading process of a recording in real time: it records, and directs the others."""

import time

import zmq

from rigtool.bus.messages import PAUSED, READY, RUNNING, STARTING, STOPPED, Command, Report, Status
from rigtool.display.timing import Refresh
from rigtool.errors import RigtoolError, RunError
from rigtool.events import Action, Flip
from rigtool.live.console import Interrupts, ProgressLine, tell
from rigtool.live.link import Link
from rigtool.live.plan import Plan
from rigtool.live.stage import CLOSING_PAUSE_S, Stage
from rigtool.session.store import SessionWriter
from rigtool.settings.rig import Acquisition

_TURN_S = 0.01
_LAST_SPIKES_WAIT_S = 3.0
_MOST_ENGINE_RESTARTS = 2
_HINTS = {
    "display": "See 'A window does not open' in docs/troubleshooting.md.",
    "viewer": "See 'A window does not open' in docs/troubleshooting.md, or use --headless.",
}


def record(plan: Plan) -> None:
    """Run a plan to its end, and print the result."""
    status = Status(
        "simulate" if plan.simulated else "run", str(plan.out), plan.protocol.duration_s
    )
    with Interrupts() as interrupts, Stage(status) as stage:
        conductor = Conductor(plan, stage, interrupts)
        try:
            conductor.conduct()
        finally:
            conductor.close()
    if conductor.failure:
        raise conductor.failure


class Conductor:
    """Takes a recording from start-up to its result.

    Attributes:
        failure: what ended the run, if it did not end as asked.
    """

    def __init__(self, plan: Plan, stage: Stage, interrupts: Interrupts) -> None:
        self.failure: RigtoolError | None = None
        self._plan = plan
        self._stage = stage
        self._status = stage.status
        self._children = stage.children
        self._interrupts = interrupts
        self._progress = ProgressLine()
        self._poller = zmq.Poller()
        self._poller.register(stage.hub.incoming, zmq.POLLIN)
        self._windowed = plan.viewer or not plan.simulated
        self._writer: SessionWriter | None = None
        self._link: Link | None = None
        self._refresh_s = 0.0
        self._last_flip: Flip | None = None
        self._stimulus_ended_s: float | None = None
        self._viewer_pending = plan.viewer
        self._started = False
        self._engine_restarts = 0
        self._result = ""

    def conduct(self) -> None:
        plan, status = self._plan, self._status
        tell("Starting the display and compiling the estimator ...")
        self._children.start(
            "display",
            protocol=plan.protocol.model_dump(),
            screen=plan.rig.screen.model_dump(),
            windowed=self._windowed,
        )
        if plan.viewer:
            self._children.start("viewer")
        while status.state != STOPPED:
            self._turn()
            self._supervise()
        self._progress.clear()
        if self._started:
            self._collect_last_spikes()
            self._await_result()
            self._linger()

    def close(self) -> None:
        self._children.end()
        if self._link:
            self._link.source.close()
        if self._writer:
            self._writer.close()
            self._writer.discard_if_empty()

    def _turn(self) -> None:
        """Record what has arrived, and act on it."""
        self._poller.poll(round(1000 * _TURN_S))
        recording = self._writer if not self._status.complete else None
        for spikes in self._link.read() if self._link else ():
            if recording:
                recording.append(spikes)
        for message in self._stage.hub.receive():
            if isinstance(message, Flip) and recording:
                recording.append(message)
                self._on_flip(message)
            elif isinstance(message, Command):
                self._on_command(message)
            elif isinstance(message, Report):
                self._on_report(message)
        if self._writer:
            self._writer.commit()
        for role, code in self._children.ended().items():
            if role == "viewer" and code == 0:
                self._stop("the viewer was closed")
            else:
                self._on_death(Report(role, "failed", f"it ended with code {code}"))
        self._stage.publish()

    def _supervise(self) -> None:
        """Start when everything is ready, raise the alarm, and stop when the time is up."""
        status, link = self._status, self._link
        trouble = link.trouble() if link else ""
        status.link = link.describe() if link else ""
        if self._interrupts.count:
            self._stop("interrupted")
        elif status.state == STARTING:
            self._start_when_ready(trouble)
        elif status.stimulus_s >= status.duration_s:
            self._stop("the time was up")
        elif status.state != STOPPED:
            if trouble != status.alarm:
                tell(f"\aALARM: {trouble}. This time is left out." if trouble else "Link restored.")
            status.alarm = trouble
            self._progress.show(
                f"{status.state} {status.stimulus_s:.0f} of {status.duration_s:.0f} s, "
                f"{status.dropped} dropped, {status.link}"
            )

    def _start_when_ready(self, trouble: str) -> None:
        status, link = self._status, self._link
        if link is None or not status.snapshots or self._viewer_pending:
            status.notice = "starting the display and compiling the estimator"
        elif trouble:
            status.notice = trouble
            self._progress.show(f"Waiting: {trouble}")
            if time.perf_counter() - link.opened_s > self._plan.rig.acquisition.wait_s:
                self._fail(
                    RigtoolError(
                        f"Nothing was shown: {trouble}. Start the bridge (docs/bus.md), "
                        "and check acquisition.address in the rig file."
                    )
                )
        else:
            status.state, status.notice = READY, ""
            if self._plan.wait:
                tell("Ready. Press Start in the viewer.")
            else:
                self._on_command(Command("start"))

    def _collect_last_spikes(self) -> None:
        rig, deadline_s = self._plan.rig, time.perf_counter() + _LAST_SPIKES_WAIT_S
        delay_s = rig.screen.latency_s + rig.acquisition.settle_s
        while self._link and time.perf_counter() < deadline_s:
            ended_s = self._stimulus_ended_s
            if ended_s is not None and self._link.has_covered(ended_s + delay_s):
                break
            self._turn()
        self._log("stop", self._status.notice)
        self._turn()
        self._status.complete = True
        self._children.end("display", "neurons")

    def _await_result(self) -> None:
        interrupts = max(1, self._interrupts.count)
        while not self._result and "engine" in self._children:
            if self._interrupts.count > interrupts:
                break
            self._turn()
            self._progress.show(
                "The recording is saved. Analysing the rest (Ctrl-C twice skips) ..."
            )
        self._progress.clear()
        print(self._result or f"Not analysed. Use: rigtool replay {self._plan.out}")
        print(f"Session: {self._plan.out}", flush=True)

    def _linger(self) -> None:
        if self._plan.linger and "viewer" in self._children and not self._interrupts.count:
            tell("Close the viewer, or press Ctrl-C, to finish.")
        until_s = time.monotonic() + CLOSING_PAUSE_S
        while "viewer" in self._children and not self._interrupts.count:
            if not self._plan.linger and time.monotonic() > until_s:
                break
            self._turn()

    def _on_flip(self, flip: Flip) -> None:
        if self._plan.simulated:
            self._stage.hub.send(flip)
        last, self._last_flip = self._last_flip, flip
        self._status.dropped = flip.dropped
        if last and last.frame is not None:
            self._status.stimulus_s += (flip.refresh - last.refresh) * self._refresh_s
        if flip.frame is not None:
            self._stimulus_ended_s = None
        elif self._stimulus_ended_s is None:
            self._stimulus_ended_s = flip.time_s

    def _on_command(self, command: Command) -> None:
        status = self._status
        if command.name == "start" and status.state in (READY, PAUSED):
            tell("Resumed." if self._started else f"Recording to {self._plan.out}. Ctrl-C stops.")
            status.state, self._started = RUNNING, True
            self._log("start")
        elif command.name == "pause" and status.state == RUNNING:
            tell("Paused.")
            status.state = PAUSED
            self._log("pause")
        elif command.name == "stop":
            self._stop(command.text or "Stop was pressed")
        elif command.name == "note" and self._writer:
            status.notes.append(self._log("note", command.text).line)
        status.choose(command)
        self._stage.publish(now=True)

    def _on_report(self, report: Report) -> None:
        match report.sender, report.name:
            case "display", "ready":
                self._open_session(Refresh(**report.values))
            case "neurons", "ready":
                self._open_link(Acquisition(address=report.text))
            case "engine", "ready":
                self._status.snapshots = report.text
            case "viewer", "ready":
                self._viewer_pending = False
            case _, "verdict":
                tell(report.text)
            case _, "finished":
                self._result = report.text
            case _, "refused" | "failed":
                self._children.end(report.sender)
                self._on_death(report)

    def _open_session(self, refresh: Refresh) -> None:
        plan, header = self._plan, self._plan.header(refresh, self._windowed)
        self._writer = plan.create_session(header)
        self._refresh_s, self._status.vsync = 1 / refresh.hz, header.vsync
        if header.vsync is False:
            tell(f"This screen has no vsync: frames are timed in software, at {refresh.hz:g} Hz.")
        self._start_engine()
        if plan.simulated:
            self._children.start(
                "neurons",
                protocol=plan.protocol.model_dump(),
                detail=plan.placement.detail,
                frame_rate_hz=header.frame_rate_hz,
            )
        else:
            self._open_link(plan.rig.acquisition)

    def _open_link(self, settings: Acquisition) -> None:
        self._link = Link(settings)
        self._poller.register(self._link.source.socket, zmq.POLLIN)

    def _start_engine(self) -> None:
        export = self._plan.export
        self._children.start("engine", session=str(self._plan.out), export=export and str(export))

    def _on_death(self, report: Report) -> None:
        """Once the stimulus has started, only the loss of the display or the spikes ends it."""
        role = report.sender
        text = f"The {role} process failed: {report.text}."
        if report.name == "refused":
            text = report.text
        if self._started and self._writer:
            self._log("fault", f"{text}\n{report.values.get('traceback', '')}".strip())
        if self._started and role == "viewer":
            tell(f"{text} The recording goes on; Ctrl-C stops it.")
        elif self._started and role == "engine" and report.name != "refused":
            self._engine_restarts += 1
            if self._engine_restarts <= _MOST_ENGINE_RESTARTS:
                tell(f"{text} Restarting it; the recording goes on.")
                self._start_engine()
            else:
                tell(f"\a{text} The recording goes on without a live map; Ctrl-C stops it.")
        elif report.name == "refused":
            self._fail(RigtoolError(text))
        else:
            self._fail(RunError(f"{text} {_HINTS.get(role, '')}".strip()))

    def _fail(self, error: RigtoolError) -> None:
        self.failure = self.failure or error
        self._stop(str(error))

    def _stop(self, reason: str) -> None:
        if self._status.state != STOPPED:
            self._status.state, self._status.notice, self._status.alarm = STOPPED, reason, ""
            self._stage.publish(now=True)
            if not self.failure:
                tell(f"Stopping: {reason}.")

    def _log(self, name: str, text: str = "") -> Action:
        action = Action(name, time.perf_counter(), self._status.stimulus_s, text)
        if self._writer:
            self._writer.append(action)
        return action
