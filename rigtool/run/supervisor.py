"""The loop with which a command supervises its child processes."""

import logging
from collections.abc import Callable

from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.events import Flip
from rigtool.rig.bus.messages import Command, Report
from rigtool.rig.display.timing import RefreshRate
from rigtool.run.child import ANALYSIS_ROLES
from rigtool.run.process_group import ProcessGroup
from rigtool.settings.rig import Rig

logger = logging.getLogger(__name__)


class Supervisor:
    """Receives the children's messages, hands each to a method, and publishes the status.

    A subclass overrides the methods that it needs. By default a failed child raises its error, and
    every other message is ignored.

    Attributes:
        wait_s: the longest that one step waits for a message.
    """

    wait_s = 0.01

    def __init__(self, processes: ProcessGroup) -> None:
        self.processes = processes
        self.status = processes.status
        self.clock = processes.clock

    def run_until(self, is_done: Callable[[], object]) -> None:
        """Take steps until `is_done` returns a true value."""
        while not is_done():
            self.step()

    def step(self) -> None:
        """Wait briefly for messages, and handle all that have arrived."""
        self.processes.wait(self.wait_s)
        self.before_messages()
        for message in self.processes.receive():
            if isinstance(message, Flip):
                self.on_flip(message)
            elif isinstance(message, Command):
                self.on_command(message)
            else:
                self._dispatch_report(message)
        self.after_messages()
        self.processes.publish()

    def before_messages(self) -> None:
        """Read any source other than the children, at the start of a step."""

    def after_messages(self) -> None:
        """Do the rest of a step's work, before the status is published."""

    def on_flip(self, flip: Flip) -> None:
        """Handle a change of image on the display."""

    def on_command(self, command: Command) -> None:
        """Handle a request from the viewer, the engine or the display."""

    def on_display_ready(self, refresh: RefreshRate, screens: str) -> None:
        """Handle the opening of the stimulus window. `screens` lists the monitors, in words."""

    def on_source_ready(self, rig: Rig) -> None:
        """Handle the start of the model neurons or the emulator, which `rig` connects to."""

    def on_analysis_report(self, report: Report) -> None:
        """Handle a report of progress from the engine or the viewer."""

    def on_viewer_closed(self) -> None:
        """Handle the user's closing of the viewer."""

    def on_failure(self, role: str, error: RigtoolError, traceback: str) -> None:
        """Handle the end of a child that failed or refused its input. `traceback` may be empty."""
        raise error

    def _dispatch_report(self, report: Report) -> None:
        traceback = report.values.get("traceback", "")
        entry = f"The {report.sender} process reports {report.name}: {report.text}\n{traceback}"
        if report.name != "alive":
            logger.debug(entry.rstrip())
        if report.is_failure:
            self.on_failure(report.sender, _error_for(report), traceback)
        elif report.name == "closed":
            self.on_viewer_closed()
        elif report.sender in ANALYSIS_ROLES:
            self.on_analysis_report(report)
        elif report.sender == "display":
            self.on_display_ready(RefreshRate(**report.values), report.text)
        else:
            self.on_source_ready(Rig.model_validate(report.values))


def _error_for(report: Report) -> RigtoolError:
    """Return a RigtoolError if a child refused its input, and a RunError for any other failure."""
    if report.name == "refused":
        return RigtoolError(report.text)
    message = f"The {report.sender} process failed: {report.text}."
    was_killed = "code -" in report.text
    if report.sender in ("display", "viewer") and not was_killed:
        message += " See 'A window does not open' in docs/troubleshooting.md."
    return RunError(message)
