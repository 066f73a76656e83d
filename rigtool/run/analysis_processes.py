"""The engine's and the viewer's processes: starting them, and restarting them if they fail."""

import logging
from collections import defaultdict
from pathlib import Path

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.errors import RigtoolError, RunError
from rigtool.rig.bus.messages import Report
from rigtool.run.process_group import CLOSING_PAUSE_S
from rigtool.run.supervisor import Supervisor

logger = logging.getLogger(__name__)

# A process is given up on if it needs more restarts than these within this time. Once the recording
# is complete it gets one.
_MAX_RESTARTS, _RESTARTS_WINDOW_S = 3, 1800.0
# An engine that has been silent for the first of these gets a warning, and after the second it is
# taken to have hung. It is allowed the third while it compiles, and while it writes the result.
_BUSY_AFTER_S, _HUNG_AFTER_S, _LONG_TASK_S = 20.0, 120.0, 600.0


class AnalysisProcesses:
    """Looks after the engine and the viewer of one session, on behalf of a supervisor.

    Attributes:
        result: the engine's summary, once it has finished.
        engine_failure: why the engine has been given up on; empty unless it has.
    """

    def __init__(
        self, supervisor: Supervisor, session: Path, export: Path | None, viewer: bool
    ) -> None:
        self.result = ""
        self.engine_failure = ""
        self._supervisor = supervisor
        self._children = supervisor.processes.children
        self._clock = supervisor.clock
        self._session = session
        self._export = export
        self._not_ready = {"engine", "viewer"} if viewer else {"engine"}
        self._failures_s: defaultdict[str, list[float]] = defaultdict(list)
        self._restarted_at_the_end: set[str] = set()
        self._announced: set[str] = set()
        self._not_written: list[str] = []
        self._engine_heard_s = 0.0
        self._engine_has_long_task = False

    @property
    def ready(self) -> bool:
        """Whether the engine, and the viewer if there is one, have finished starting."""
        return not self._not_ready

    @property
    def alarm(self) -> str:
        """Says so if the engine has been given up on, since the map on view is then stale."""
        return "the analysis has failed, but the recording goes on" if self.engine_failure else ""

    def warnings(self) -> list[str]:
        """Return a warning if the engine has not been heard from for a while."""
        is_busy = not self._engine_has_long_task and self._engine_silent_s > _BUSY_AFTER_S
        return ["the analysis is not answering, but the recording goes on"] if is_busy else []

    def start(self, role: str) -> None:
        """Start the "engine" or the "viewer"."""
        if role == "engine":
            export = str(self._export) if self._export else None
            self._children.start(role, session=str(self._session), export=export)
            self._engine_heard_s, self._engine_has_long_task = self._clock(), True
        else:
            self._children.start(role)

    def on_report(self, report: Report) -> None:
        """Take note of a process that is ready or alive, a new verdict, or the final result."""
        if report.sender == "engine":
            self._engine_heard_s = self._clock()
            self._engine_has_long_task = report.name == "finishing"
        if report.name == "ready":
            self._not_ready.discard(report.sender)
            if report.sender == "engine":
                self._supervisor.status.snapshots = report.text
        elif report.name == "verdict" and report.text not in self._announced:
            self._announced.add(report.text)  # A restarted engine reaches every verdict again.
            logger.info(report.text)
        elif report.name == "finished":
            self.result = report.text
            self._not_written = report.values.get("not_written", [])

    def end_if_hung(self) -> None:
        """End an engine that has long been silent, and tell the supervisor that it has failed."""
        limit_s = _LONG_TASK_S if self._engine_has_long_task else _HUNG_AFTER_S
        if self._engine_silent_s > limit_s:
            self._children.end("engine")
            error = RunError(f"The engine process failed: it gave no answer for {limit_s:g} s.")
            self._supervisor.on_failure("engine", error, "")

    def restart(self, role: str, error: RigtoolError) -> None:
        """Restart a process that has failed, unless it would fail again or the result is in."""
        if self.result:
            return
        now_s = self._clock()
        recent = [
            time_s for time_s in self._failures_s[role] if time_s > now_s - _RESTARTS_WINDOW_S
        ]
        self._failures_s[role] = [*recent, now_s]
        was_refused = not isinstance(error, RunError)
        if was_refused or len(recent) >= _MAX_RESTARTS or role in self._restarted_at_the_end:
            logger.error("\a%s The recording goes on without it; Ctrl-C stops it.", error)
            if role == "engine":
                self.engine_failure = str(error)
            return
        if self._supervisor.status.complete:
            self._restarted_at_the_end.add(role)
        logger.warning("%s Restarting it; the recording goes on.", error)
        self.start(role)

    def print_result(self, interrupts: Interrupts) -> None:
        """Wait for the engine to finish, and print its summary. A further Ctrl-C ends the wait."""
        allowed = max(1, interrupts.count)
        progress = ProgressLine()
        while not self.result and "engine" in self._children and interrupts.count <= allowed:
            self._supervisor.step()
            self.end_if_hung()
            progress.show("The recording is saved. Analysing the rest (Ctrl-C twice skips) ...")
        progress.clear()
        print(self.result or f"Not analysed. Use: rigtool replay {self._session}")

    def failure(self) -> RunError | None:
        """Return the error to end with, if the engine was given up on or a file is missing."""
        if self._not_written:
            files = " or ".join(self._not_written)
            return RunError(f"The recording is saved, but not {files}. The summary says why.")
        if not self.engine_failure:
            return None
        return RunError(f"The recording is saved, but its analysis failed. {self.engine_failure}")

    def keep_viewer_open(self, interrupts: Interrupts, until_closed: bool) -> None:
        """Leave the result on view: until the viewer is closed, or else for a moment."""
        deadline_s = self._clock() + CLOSING_PAUSE_S
        if until_closed and "viewer" in self._children and not interrupts.count:
            logger.info("Close the viewer, or press Ctrl-C, to finish.")
        while "viewer" in self._children and not interrupts.count:
            if not until_closed and self._clock() > deadline_s:
                break
            self._supervisor.step()

    @property
    def _engine_silent_s(self) -> float:
        is_working = "engine" in self._children and not self.result
        return self._clock() - self._engine_heard_s if is_working else 0.0
