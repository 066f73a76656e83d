"""The engine's and the viewer's processes: starting them, and bringing them back if they die."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.rig.bus.messages import Report
from rigtool.run.process_group import CLOSING_PAUSE_S, ProcessGroup

logger = logging.getLogger(__name__)

ROLES = ("engine", "viewer")
# A process that keeps dying is given up on. One that ran for a while starts with a clean record.
_MOST_RESTARTS, _FORGIVEN_AFTER_S = 3, 60.0


class AnalysisProcesses:
    """Attributes: result: the engine's summary, once it has finished."""

    def __init__(
        self, processes: ProcessGroup, session: Path, export: Path | None, viewer: bool
    ) -> None:
        self.result = ""
        self._processes, self._session, self._export = processes, session, export
        self._waiting = {"engine", "viewer"} if viewer else {"engine"}
        self._deaths: Counter[str] = Counter()
        self._started_s: dict[str, float] = {}
        self._told: set[str] = set()

    @property
    def ready(self) -> bool:
        return not self._waiting

    def start(self, role: str) -> None:
        arguments = {"session": str(self._session), "export": self._export and str(self._export)}
        self._processes.children.start(role, **(arguments if role == "engine" else {}))
        self._started_s[role] = time.monotonic()

    def on_report(self, report: Report) -> None:
        if report.name == "ready":
            self._waiting.discard(report.sender)
            if report.sender == "engine":
                self._processes.status.snapshots = report.text
        elif report.name == "verdict" and report.text not in self._told:
            self._told.add(report.text)  # An engine that has come back reaches them all again.
            logger.info(report.text)
        elif report.name == "finished":
            self.result = report.text

    def revive(self, role: str, cause: str) -> None:
        if time.monotonic() - self._started_s[role] > _FORGIVEN_AFTER_S:
            self._deaths[role] = 0
        self._deaths[role] += 1
        if self._deaths[role] > _MOST_RESTARTS:
            logger.info(f"\a{cause} The recording goes on without it; Ctrl-C stops it.")
        elif not self.result:
            logger.info(f"{cause} Restarting it; the recording goes on.")
            self.start(role)

    def await_result(self, turn: Callable[[], None], interrupts: Interrupts) -> None:
        allowed, progress = max(1, interrupts.count), ProgressLine()
        while (
            not self.result and "engine" in self._processes.children and interrupts.count <= allowed
        ):
            turn()
            progress.show("The recording is saved. Analysing the rest (Ctrl-C twice skips) ...")
        progress.clear()
        print(self.result or f"Not analysed. Use: rigtool replay {self._session}")

    def linger(self, turn: Callable[[], None], interrupts: Interrupts, until_closed: bool) -> None:
        children, until_s = self._processes.children, time.monotonic() + CLOSING_PAUSE_S
        if until_closed and "viewer" in children and not interrupts.count:
            logger.info("Close the viewer, or press Ctrl-C, to finish.")
        while "viewer" in children and not interrupts.count:
            if not until_closed and time.monotonic() > until_s:
                break
            turn()
