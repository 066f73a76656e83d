"""The viewer's process: the window, fed from the bus."""

import logging
import time

import zmq
from PyQt6 import QtCore, QtWidgets

from rigtool.rig.bus.hub import HubClient, open_socket, pending_messages
from rigtool.rig.bus.messages import Addresses, Report, Status
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.window import Viewer

logger = logging.getLogger(__name__)

POLL_MS = 5
# Drawing may take this fraction of the time, so that the window still answers the user.
_MAX_DRAWING_SHARE = 0.5


class ViewerConnection:
    """Gives the window the newest status and snapshot, skipping any that it had no time for."""

    def __init__(self, hub: HubClient, viewer: Viewer) -> None:
        self._hub = hub
        self._viewer = viewer
        self._socket = open_socket(zmq.SUB, queue=4, max_bytes=1 << 30)
        self._socket.subscribe(b"")
        self._address = ""
        self._undrawn_snapshot: bytes | None = None
        self._next_draw_s = self._last_cost_s = 0.0

    def poll(self) -> None:
        """Show whatever has arrived, without waiting. Call this every `POLL_MS`."""
        if statuses := self._hub.receive():
            status = statuses[-1]
            self._viewer.show_status(status)
            if status.snapshots != self._address:  # The engine has started, or restarted.
                self._connect(status.snapshots)
        for (packed,) in pending_messages(self._socket):
            self._undrawn_snapshot = packed
        if self._undrawn_snapshot and time.monotonic() >= self._next_draw_s:
            self._draw(self._undrawn_snapshot)
            self._undrawn_snapshot = None

    def _connect(self, address: str) -> None:
        logger.debug("The viewer is subscribing to snapshots at %s", address)
        if self._address:
            self._socket.disconnect(self._address)
        self._address = address
        self._socket.connect(address)

    def _draw(self, packed: bytes) -> None:
        """Draw a snapshot, and put the next one off in proportion to the CPU time that it took."""
        began_s = time.monotonic()
        began_cpu_s = time.thread_time()
        self._viewer.show_snapshot(Snapshot.from_bytes(packed))
        QtWidgets.QApplication.sendPostedEvents()  # Paint now, so that painting is timed too.
        cost_s = time.thread_time() - began_cpu_s
        # One slow drawing, as when the panels are built, says nothing of the next.
        self._next_draw_s = began_s + min(cost_s, self._last_cost_s) / _MAX_DRAWING_SHARE
        self._last_cost_s = cost_s


def main(addresses: Addresses) -> None:
    """Open the viewer, and run it until its window is closed."""
    application = QtWidgets.QApplication(["rigtool"])
    hub = HubClient(addresses, Status)
    viewer = Viewer(hub.send)
    if screen := application.primaryScreen():
        # To the right, clear of a windowed stimulus in the top left corner if there is room.
        available = screen.availableGeometry()
        viewer.resize(viewer.size().boundedTo(available.size()))
        viewer.move(available.right() + 1 - viewer.width(), available.top())
    viewer.show()
    logger.debug(
        "Opened the viewer: %d x %d px, on Qt's %s platform",
        viewer.width(),
        viewer.height(),
        application.platformName(),
    )
    connection = ViewerConnection(hub, viewer)
    timer = QtCore.QTimer()
    timer.timeout.connect(connection.poll)
    timer.start(POLL_MS)
    hub.send(Report("viewer", "ready"))
    application.exec()
    hub.close()
