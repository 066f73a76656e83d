"""What every leading process has: the hub, the children, and the status that it repeats."""

import time

from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.events import Flip
from rigtool.rig.bus.hub import Hub
from rigtool.rig.bus.messages import Command, Report, Status
from rigtool.run.children import Children

_REPEAT_S = 0.1
CLOSING_PAUSE_S = 2.0
"""How long the result stays on view when nobody is there to close the window."""


def error_for_exit(report: Report) -> RigtoolError:
    """A child's refusal is bad input. Any other end is a RunError."""
    if report.name == "refused":
        return RigtoolError(report.text)
    windowed = report.sender in ("display", "viewer") and "code -" not in report.text
    hint = " See 'A window does not open' in docs/troubleshooting.md." * windowed
    return RunError(f"The {report.sender} process failed: {report.text}.{hint}")


class ProcessGroup:
    def __init__(self, status: Status) -> None:
        self.status = status
        self.hub = Hub(Flip, Command, Report)
        self.children = Children(self.hub.addresses)
        self._published_s = 0.0

    def __enter__(self) -> "ProcessGroup":
        return self

    def __exit__(self, *_: object) -> None:
        self.children.end()
        self.hub.close(linger_s=0)

    def receive(self, timeout_s: float = 0.0) -> list[Flip | Command | Report]:
        """What the children have said. One that has died, or been closed, is reported once."""
        messages = self.hub.receive(timeout_s)
        for report in messages:
            if isinstance(report, Report) and report.is_failure:
                self.children.end(report.sender)
        for role, code in self.children.ended().items():
            closed = role == "viewer" and code == 0
            messages.append(
                Report(role, "closed" if closed else "failed", f"it ended with code {code}")
            )
        return messages

    def publish(self, now: bool = False) -> None:
        if now or time.monotonic() - self._published_s > _REPEAT_S:
            self._published_s = time.monotonic()
            self.hub.send(self.status)
