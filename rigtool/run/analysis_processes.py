"""The engine's and the viewer's processes: starting them, and restarting them if they die."""

import logging
import time
from collections import Counter
from pathlib import Path

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.rig.bus.messages import Report
from rigtool.run.process_group import CLOSING_PAUSE_S
from rigtool.run.supervisor import Supervisor

logger = logging.getLogger(__name__)

# A process that keeps dying is given up on. The count starts again once one has run for a while.
_MAX_RESTARTS = 3
_COUNT_RESETS_AFTER_S = 60.0


class AnalysisProcesses:
    """Looks after the engine and the viewer of one session, on behalf of a supervisor.

    Attributes:
        result: the engine's summary, once it has finished.
    """

    def __init__(
        self, supervisor: Supervisor, session: Path, export: Path | None, viewer: bool
    ) -> None:
        self.result = ""
        self._supervisor = supervisor
        self._children = supervisor.processes.children
        self._session = session
        self._export = export
        self._not_ready = {"engine", "viewer"} if viewer else {"engine"}
        self._failures: Counter[str] = Counter()
        self._started_s: dict[str, float] = {}
        self._announced: set[str] = set()

    @property
    def ready(self) -> bool:
        """Whether the engine, and the viewer if there is one, have finished starting."""
        return not self._not_ready

    def start(self, role: str) -> None:
        """Start the "engine" or the "viewer"."""
        if role == "engine":
            export = str(self._export) if self._export else None
            self._children.start(role, session=str(self._session), export=export)
        else:
            self._children.start(role)
        self._started_s[role] = time.monotonic()

    def on_report(self, report: Report) -> None:
        """Take note of a process that is ready, a new verdict, or the final result."""
        if report.name == "ready":
            self._not_ready.discard(report.sender)
            if report.sender == "engine":
                self._supervisor.status.snapshots = report.text
        elif report.name == "verdict" and report.text not in self._announced:
            self._announced.add(report.text)  # A restarted engine reaches every verdict again.
            logger.info(report.text)
        elif report.name == "finished":
            self.result = report.text

    def restart(self, role: str, cause: str) -> None:
        """Restart a process that has died, unless it keeps dying or the result is already in."""
        if time.monotonic() - self._started_s[role] > _COUNT_RESETS_AFTER_S:
            self._failures[role] = 0
        self._failures[role] += 1
        if self._failures[role] > _MAX_RESTARTS:
            logger.error("\a%s The recording goes on without it; Ctrl-C stops it.", cause)
        elif not self.result:
            logger.warning("%s Restarting it; the recording goes on.", cause)
            self.start(role)

    def print_result(self, interrupts: Interrupts) -> None:
        """Wait for the engine to finish, and print its summary. A further Ctrl-C ends the wait."""
        allowed = max(1, interrupts.count)
        progress = ProgressLine()
        while not self.result and "engine" in self._children and interrupts.count <= allowed:
            self._supervisor.step()
            progress.show("The recording is saved. Analysing the rest (Ctrl-C twice skips) ...")
        progress.clear()
        print(self.result or f"Not analysed. Use: rigtool replay {self._session}")

    def keep_viewer_open(self, interrupts: Interrupts, until_closed: bool) -> None:
        """Leave the result on view: until the viewer is closed, or else for a moment."""
        deadline_s = time.monotonic() + CLOSING_PAUSE_S
        if until_closed and "viewer" in self._children and not interrupts.count:
            logger.info("Close the viewer, or press Ctrl-C, to finish.")
        while "viewer" in self._children and not interrupts.count:
            if not until_closed and time.monotonic() > deadline_s:
                break
            self._supervisor.step()
