"""From a frame's last spike reaching rigtool to the viewer having painted a map that has it.

The display, neuron, recorder and engine are the real processes. The viewer's window runs in this
one, on Qt's offscreen platform, so that each paint can be timed.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from PyQt6 import QtCore, QtWidgets

from benchmarks.row import Row
from rigtool.core.events import Spikes
from rigtool.rig.bus.hub import HubClient
from rigtool.rig.bus.messages import Addresses, Status
from rigtool.session.reader import SessionReader
from rigtool.session.sync.aligner import make_aligner
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.process import POLL_MS, ViewerConnection
from rigtool.views.viewer.window import Viewer

DURATION_S = 120


class _TimedViewer(Viewer):
    painted: list[tuple[float, float]]

    def show_snapshot(self, snapshot: Snapshot) -> None:
        super().show_snapshot(snapshot)
        QtWidgets.QApplication.sendPostedEvents()
        QtWidgets.QApplication.sendPostedEvents()
        self.painted.append((snapshot.time_s * snapshot.frame_rate_hz, time.perf_counter()))


def measure() -> Iterator[Row]:
    application = QtWidgets.QApplication(["rigtool", "-platform", "offscreen"])
    with tempfile.TemporaryDirectory() as folder:
        session = Path(folder, "session")
        flags = ["--headless", "--duration", str(DURATION_S), "--out", str(session)]
        command = [sys.executable, "-m", "rigtool", "simulate", "white-noise", *flags]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            port = HubClient(_addresses(run.pid), Status)
            viewer = _TimedViewer(port.send)
            viewer.painted, feed, timer = [], ViewerConnection(port, viewer), QtCore.QTimer()
            viewer.show()
            timer.timeout.connect(lambda: feed.poll() if run.poll() is None else application.exit())
            timer.start(POLL_MS)
            application.exec()
        arrived_s = _arrivals(session)[:-8]  # The last frames wait for the end of the run.
    frames, painted_s = np.array(viewer.painted).T
    first_with = np.searchsorted(frames + 0.5, np.arange(1, len(arrived_s) + 1))
    median_ms, worst_ms = 1000 * np.quantile(painted_s[first_with] - arrived_s, [0.5, 0.99])
    yield Row(
        "from a frame's last spike arriving to the plot, one unit: 99th percentile (median)",
        f"{worst_ms:.0f} ms ({median_ms:.0f} ms)",
        "< 150 ms",
        bool(worst_ms < 150),
    )


def _addresses(controller: int) -> Addresses:
    while True:
        for child in psutil.Process(controller).children():
            if "display" in (arguments := child.cmdline()):
                return json.loads(arguments[-1])["addresses"]
        time.sleep(0.1)


def _arrivals(session: Path) -> np.ndarray:
    """For each frame, when the message came that let it be counted."""
    arrived_s, last_s = [], 0.0
    with SessionReader(session) as reader:
        aligner = make_aligner(reader.header)
        for event in reader.events():
            last_s = event.received_s if isinstance(event, Spikes) else last_s
            arrived_s += [last_s] * len(aligner.push(event))
    return np.array(arrived_s)
