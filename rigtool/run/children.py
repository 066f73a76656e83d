"""Starting rigtool's other processes, and making sure that none outlives the run."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from typing import IO, Any

from rigtool.core.errors import RigtoolError
from rigtool.core.threads import ONE_THREAD
from rigtool.rig.bus.messages import Addresses

logger = logging.getLogger(__name__)

# The child takes this process's import path whole. Left to itself it would look in the working
# folder first, where a lab may well keep a stimuli.py of its own.
_BOOTSTRAP = (
    "import sys; sys.path[:] = sys.argv[1].split('\\n'); "
    "from rigtool.run.child import main; main(*sys.argv[2:])"
)
_ENVIRONMENT = {**ONE_THREAD, "PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8:backslashreplace"}
_TERMINATE_TIMEOUT_S = 3.0
_LAST_OUTPUT_TIMEOUT_S = 0.2

ON_THE_RIG = "Run this on the rig's desktop, or set DISPLAY to the rig's screen."


def need_screen(remedy: str) -> None:
    """Raise RigtoolError, ending in `remedy`, if there is no screen to open a window on."""
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise RigtoolError(f"There is no screen to open a window on (DISPLAY is not set). {remedy}")


class Children:
    """The running child processes, by role. The roles are listed in `rigtool.run.child`."""

    def __init__(self, addresses: Addresses) -> None:
        self._addresses = addresses
        self._running: dict[str, _Child] = {}

    def __contains__(self, role: str) -> bool:
        return role in self._running

    def start(self, role: str, **arguments: Any) -> None:
        """Start a role. Its `main` is given the hub's addresses and these JSON arguments."""
        self._running[role] = _Child(role, {"addresses": self._addresses, **arguments})

    def collect_ended(self) -> dict[str, int]:
        """Return the exit codes of the children that have ended since the last call."""
        ended = [role for role, child in self._running.items() if child.process.poll() is not None]
        return {role: self._running.pop(role).finish() for role in ended}

    def end(self, *roles: str) -> None:
        """End these children, or all. None of them holds anything that is not yet recorded."""
        chosen = [role for role in roles or self._running if role in self._running]
        children = [self._running.pop(role) for role in chosen]
        for child in children:
            child.process.terminate()
        deadline_s = time.monotonic() + _TERMINATE_TIMEOUT_S
        for child in children:
            try:
                child.process.wait(max(0.0, deadline_s - time.monotonic()))
            except subprocess.TimeoutExpired:
                child.process.kill()
            child.finish()


class _Child:
    """One process, out of reach of the terminal's Ctrl-C, whose output is logged.

    Its stdout goes to the run's log alone. Its stderr is shown on the terminal too.
    """

    def __init__(self, role: str, arguments: dict[str, Any]) -> None:
        self._role = role
        argv = ["\n".join(sys.path), role, str(os.getpid()), json.dumps(arguments)]
        self.process = subprocess.Popen(
            [sys.executable, "-c", _BOOTSTRAP, *argv],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={**os.environ, **_ENVIRONMENT},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        logger.debug("Started the %s process, with id %d.", role, self.process.pid)
        self._readers = [
            threading.Thread(target=self._log_lines, args=(pipe, level), daemon=True)
            for pipe, level in (
                (self.process.stdout, logging.DEBUG),
                (self.process.stderr, logging.WARNING),
            )
        ]
        for reader in self._readers:
            reader.start()

    def finish(self) -> int:
        """Wait for the process to end and for its last output, and return its exit code."""
        code = self.process.wait()
        for reader in self._readers:
            reader.join(_LAST_OUTPUT_TIMEOUT_S)
        logger.debug("The %s process ended with code %d.", self._role, code)
        return code

    def _log_lines(self, pipe: IO[bytes], level: int) -> None:
        with pipe:
            for line in pipe:
                if text := line.decode(errors="replace").rstrip():
                    logger.log(level, text, extra={"role": self._role})
