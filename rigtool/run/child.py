"""The first thing that every child process runs."""

import importlib
import json
import os
import time
import traceback

import psutil

from rigtool.core.errors import RigtoolError
from rigtool.core.parent import end_with_parent
from rigtool.rig.bus.hub import HubClient
from rigtool.rig.bus.messages import Report
from stimuli.base import StimulusError

_MODULES = {
    "display": "rigtool.rig.display.process",
    "neurons": "rigtool.simulation.neurons.process",
    "emulator": "rigtool.simulation.emulator.process",
    "engine": "rigtool.run.engine_process",
    "viewer": "rigtool.views.viewer.process",
}
_YIELDS_TO_DISPLAY = ("engine", "viewer")


def main(role: str, parent: str, job: str) -> None:
    end_with_parent(int(parent))
    if role in _YIELDS_TO_DISPLAY:
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", None) or _nicer())
    arguments = json.loads(job)
    try:
        importlib.import_module(_MODULES[role]).main(**arguments)
        return
    except (RigtoolError, StimulusError) as error:
        report = Report(role, "refused", str(error))
    except Exception as error:
        summary = f"{type(error).__name__}: {error}"
        report = Report(role, "failed", summary, {"traceback": traceback.format_exc()})
    port = HubClient(arguments["addresses"])  # Named, because a collected socket drops its queue.
    port.send(report)
    time.sleep(5)  # The leader ends us once it has read the report.
    os._exit(1)


def _nicer() -> int:
    return min(19, psutil.Process().nice() + 5)
