"""The second computer: it copies the rig's session as it grows, and analyses and shows the copy."""

import logging
import time
from contextlib import ExitStack
from pathlib import Path

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.errors import RigtoolError
from rigtool.rig.bus.keys import Keys
from rigtool.rig.bus.messages import STOPPED, Command, Report, Status
from rigtool.rig.bus.remote import RemoteClient, RemoteReply
from rigtool.run.analysis_processes import AnalysisProcesses
from rigtool.run.process_group import ProcessGroup
from rigtool.run.run_log import RunLog
from rigtool.run.supervisor import Supervisor
from rigtool.session.header import Header
from rigtool.session.store import TRUTH
from rigtool.session.writer import SessionWriter

logger = logging.getLogger(__name__)

_SILENT_S = 3.0
# The fields of the status that are this computer's. The rest are copied from the rig's.
_LOCAL_FIELDS = ("session", "unit", "model", "back", "snapshots", "complete")


def attach_to_run(
    address: str,
    keys: Keys,
    out: Path,
    export: Path | None,
    viewer: bool,
    attended: bool,
    patience_s: float,
) -> None:
    """Copy and analyse a run on another computer, until it ends, and print the result.

    Leaving, by Ctrl-C or by closing the viewer, does not stop the rig.

    Args:
        attended: keep the viewer open after the end, until it is closed.
        patience_s: give up when the rig has been silent for this long.
    """
    status = Status("run", str(out), 0.0, notice=f"looking for the rig at {address}")
    with (
        RunLog() as log,
        Interrupts() as interrupts,
        ExitStack() as clean_up,
        ProcessGroup(status) as processes,
    ):
        copier = _SessionCopier(
            processes, RemoteClient(address, keys), export, viewer, clean_up, log
        )
        progress = ProgressLine()
        began_s = time.monotonic()
        while not (status.complete or interrupts.count or copier.detached):
            copier.step()
            progress.show(
                status.alarm or status.notice or f"{status.state} {status.usable_s:.0f} s"
            )
            if copier.silent_s > patience_s and time.monotonic() - began_s > patience_s:
                break
        progress.clear()
        if copier.writer is None:
            raise RigtoolError(
                f"No run answered at {address}. Start `rigtool run --remote` on the rig, and check "
                "remote.address, the firewall, and that both computers have the same keys."
            )
        if not status.complete:
            logger.warning(
                "Left before the end. The whole session is on the rig, which may still be running."
            )
        status.state, status.alarm, status.complete = STOPPED, "", True
        copier.analysis.print_result(interrupts)
        print(f"Session: {out}", flush=True)
        copier.analysis.keep_viewer_open(interrupts, attended)
        if failure := copier.analysis.failure():
            raise failure


class _SessionCopier(Supervisor):
    """Copies the rig's rows and status, and sends it the viewer's and the engine's commands.

    Attributes:
        writer: the copy; None until the rig has answered.
        detached: the viewer was closed, or the rig has begun another session.
    """

    def __init__(
        self,
        processes: ProcessGroup,
        client: RemoteClient,
        export: Path | None,
        viewer: bool,
        clean_up: ExitStack,
        log: RunLog,
    ) -> None:
        super().__init__(processes)
        self.writer: SessionWriter | None = None
        self.detached = False
        self._folder = Path(self.status.session)
        self.analysis = AnalysisProcesses(self, self._folder, export, viewer)
        self._client = client
        self._clean_up = clean_up
        self._log = log
        self._last_row = -1  # -1 asks for the session's header.
        self._session_created = ""
        self._commands: list[Command] = []
        clean_up.callback(client.close)
        if viewer:
            self.analysis.start("viewer")

    @property
    def silent_s(self) -> float:
        """The time since the rig last answered."""
        return time.monotonic() - self._client.last_message_s

    def before_messages(self) -> None:
        """Take in the rig's replies, and ask it for more."""
        status = self.status
        if status.complete:
            return
        for reply in self._client.receive_replies():
            self._on_reply(reply)
        if self._client.send_request(
            self._last_row, self.analysis.ready, self._commands, status.complete
        ):
            self._commands = []
        if self.writer and self.silent_s > _SILENT_S:
            status.alarm = "no answer from the rig, which may still be recording"
        status.alarm = status.alarm or self.analysis.alarm
        self.analysis.end_if_hung()

    def on_command(self, command: Command) -> None:
        """Follow a choice of what to look at, and queue the command for the rig."""
        self.status.apply_selection(command)
        self._commands.append(command)

    def on_analysis_report(self, report: Report) -> None:
        """Pass the report to the owner of the engine and the viewer."""
        self.analysis.on_report(report)

    def on_viewer_closed(self) -> None:
        """Stop copying. The rig goes on."""
        self.detached = True

    def on_failure(self, role: str, error: RigtoolError, traceback: str) -> None:
        """Restart a process that failed after start-up; otherwise raise its error."""
        if not self.analysis.ready:
            raise error
        self.analysis.restart(role, error)

    def _on_reply(self, reply: RemoteReply) -> None:
        if reply.after != self._last_row:  # The same request was sent twice.
            return
        if reply.start is not None:
            self._create_copy(reply.start, reply.created)
        elif reply.created != self._session_created:
            self.detached = True
        elif self.writer:
            for position, kind, body in reply.rows:
                self.writer.append_row(kind, body)
                self._last_row = position
            self.writer.commit()
            for name, value in reply.status.items():
                if name not in _LOCAL_FIELDS:
                    vars(self.status)[name] = value
            self.status.complete = reply.status["complete"] and not reply.rows

    def _create_copy(self, start: dict, created: str) -> None:
        self.writer = SessionWriter(self._folder, Header.model_validate(start["header"]))
        self._clean_up.callback(self.writer.close)
        self._log.write_to(self._folder)
        if start["truth"] is not None:
            self.writer.attach(TRUTH, start["truth"])
        self._last_row = 0
        self._session_created = created
        self.analysis.start("engine")
