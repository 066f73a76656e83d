"""The second computer: it copies the rig's session as it grows, and analyses and shows the copy."""

import logging
import time
from contextlib import ExitStack
from pathlib import Path

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.errors import RigtoolError, RunError
from rigtool.rig.bus.keys import Keys
from rigtool.rig.bus.messages import STOPPED, Command, Report, Status
from rigtool.rig.bus.remote import RemoteClient, RemoteReply
from rigtool.run.analysis_processes import AnalysisProcesses
from rigtool.run.process_group import ProcessGroup, error_for_exit
from rigtool.session.header import Header
from rigtool.session.store import TRUTH
from rigtool.session.writer import SessionWriter

logger = logging.getLogger(__name__)

_SILENT_S = 3.0
_OWN = ("session", "unit", "model", "back", "snapshots", "complete")


def mirror_run(
    address: str,
    keys: Keys,
    out: Path,
    export: Path | None,
    viewer: bool,
    linger: bool,
    wait_s: float,
) -> None:
    """Leaving, by Ctrl-C or by closing the viewer, does not stop the rig."""
    status = Status("run", str(out), 0.0, notice=f"looking for the rig at {address}")
    with Interrupts() as interrupts, ExitStack() as clean_up, ProcessGroup(status) as processes:
        analysis, progress = AnalysisProcesses(processes, out, export, viewer), ProgressLine()
        mirror, began_s = (
            _Mirror(RemoteClient(address, keys), processes, analysis, clean_up),
            time.monotonic(),
        )
        if viewer:
            analysis.start("viewer")
        while not (status.complete or interrupts.count or mirror.left):
            mirror.turn()
            progress.show(
                status.alarm or status.notice or f"{status.state} {status.stimulus_s:.0f} s"
            )
            if mirror.silent_s > wait_s and time.monotonic() - began_s > wait_s:
                break
        progress.clear()
        if mirror.writer is None:
            raise RigtoolError(
                f"No run answered at {address}. Start `rigtool run --remote` on the rig, and check "
                "remote.address, the firewall, and that both computers have the same keys."
            )
        if not status.complete:
            logger.info(
                "Left before the end. The whole session is on the rig, which may still be running."
            )
        status.state, status.alarm, status.complete = STOPPED, "", True
        analysis.await_result(mirror.turn, interrupts)
        print(f"Session: {out}", flush=True)
        analysis.linger(mirror.turn, interrupts, linger)


class _Mirror:
    def __init__(
        self,
        client: RemoteClient,
        processes: ProcessGroup,
        analysis: AnalysisProcesses,
        clean_up: ExitStack,
    ) -> None:
        self.writer: SessionWriter | None = None
        self.left = False
        self._client, self._processes, self._analysis, self._clean_up = (
            client,
            processes,
            analysis,
            clean_up,
        )
        self._after, self._created = -1, ""
        self._commands: list[Command] = []
        clean_up.callback(client.close)

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._client.last_message_s

    def turn(self) -> None:
        status = self._processes.status
        if not status.complete:
            for answer in self._client.answers():
                self._take(answer)
            if self._client.ask(self._after, self._analysis.ready, self._commands, status.complete):
                self._commands = []
            if self.writer and self.silent_s > _SILENT_S:
                status.alarm = "no answer from the rig, which may still be recording"
        for message in self._processes.receive(timeout_s=0.01):
            if isinstance(message, Command):
                status.choose(message)
                self._commands.append(message)
            elif isinstance(message, Report) and message.is_failure:
                self._on_death(message)
            elif isinstance(message, Report):
                self.left |= message.name == "closed"
                self._analysis.on_report(message)
        self._processes.publish()

    def _take(self, answer: RemoteReply) -> None:
        status = self._processes.status
        if answer.after != self._after:  # It was asked twice.
            return
        if answer.start is not None:
            self.writer = SessionWriter(
                Path(status.session), Header.model_validate(answer.start["header"])
            )
            self._clean_up.callback(self.writer.close)
            if answer.start["truth"] is not None:
                self.writer.attach(TRUTH, answer.start["truth"])
            self._after, self._created = 0, answer.created
            self._analysis.start("engine")
        elif answer.created != self._created:
            self.left = True
        elif self.writer:
            for position, kind, body in answer.rows:
                self.writer.append_row(kind, body)
                self._after = position
            self.writer.commit()
            vars(status).update({k: v for k, v in answer.status.items() if k not in _OWN})
            status.complete = answer.status["complete"] and not answer.rows

    def _on_death(self, report: Report) -> None:
        error = error_for_exit(report)
        if not (self._analysis.ready and isinstance(error, RunError)):
            raise error
        self._analysis.revive(report.sender, str(error))
