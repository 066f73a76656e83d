"""Starting rigtool's other processes, and making sure that none outlives the run."""

import json
import os
import subprocess
import sys
import time
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.threads import ONE_THREAD
from rigtool.rig.bus.messages import Addresses

# The child takes our import path whole. Left to itself it would look in the working folder first,
# where a lab may well keep a stimuli.py of its own.
_BOOT = (
    "import sys; sys.path[:] = sys.argv[1].split('\\n'); "
    "from rigtool.run.child import main; main(*sys.argv[2:])"
)
ON_THE_RIG = "Run this on the rig's desktop, or set DISPLAY to the rig's screen."


def need_screen(remedy: str) -> None:
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise RigtoolError(f"There is no screen to open a window on (DISPLAY is not set). {remedy}")


class Children:
    def __init__(self, addresses: Addresses) -> None:
        self._addresses = addresses
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def __contains__(self, role: str) -> bool:
        return role in self._processes

    def start(self, role: str, **arguments: Any) -> None:
        """Run a role of `rigtool.run.child`, out of reach of the terminal's Ctrl-C."""
        job = json.dumps({"addresses": self._addresses, **arguments})
        self._processes[role] = subprocess.Popen(
            [sys.executable, "-c", _BOOT, "\n".join(sys.path), role, str(os.getpid()), job],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env={**os.environ, **ONE_THREAD},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def ended(self) -> dict[str, int]:
        """The exit codes of the children that have ended since the last call."""
        codes = {role: p.returncode for role, p in self._processes.items() if p.poll() is not None}
        for role in codes:
            del self._processes[role]
        return codes

    def end(self, *roles: str) -> None:
        """End these children, or all. None of them holds anything that is not yet recorded."""
        chosen = [role for role in roles or list(self._processes) if role in self._processes]
        processes = [self._processes.pop(role) for role in chosen]
        for process in processes:
            process.terminate()
        deadline_s = time.monotonic() + 3
        for process in processes:
            try:
                process.wait(max(0.0, deadline_s - time.monotonic()))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
