"""The viewer's process: the window, fed from the bus."""

import time

import zmq
from PyQt6 import QtCore, QtWidgets

from rigtool.rig.bus.hub import HubClient, open_socket, pending_messages
from rigtool.rig.bus.messages import Addresses, Report, Status
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.window import Viewer

POLL_MS = 5
_SHARE_OF_TIME = 0.5


class ViewerConnection:
    """Gives the window the newest status and snapshot, skipping any that it had no time for."""

    def __init__(self, port: HubClient, viewer: Viewer) -> None:
        self._port = port
        self._viewer = viewer
        self._socket = open_socket(zmq.SUB, queue=4, most_bytes=1 << 30)
        self._socket.subscribe(b"")
        self._address = ""
        self._newest: bytes | None = None
        self._rest_until_s = 0.0

    def poll(self) -> None:
        for status in self._port.receive()[-1:]:
            self._viewer.show_status(status)
            if status.snapshots != self._address:  # The engine has started, or restarted.
                if self._address:
                    self._socket.disconnect(self._address)
                self._address = status.snapshots
                self._socket.connect(self._address)
        for (self._newest,) in pending_messages(self._socket):  # noqa: B020
            continue
        if self._newest and time.monotonic() >= self._rest_until_s:
            began_s, cpu_s = time.monotonic(), time.thread_time()
            self._viewer.show_snapshot(Snapshot.unpacked(self._newest))
            self._newest = None
            QtWidgets.QApplication.sendPostedEvents()  # Paint now, so that it is in the cost.
            self._rest_until_s = began_s + (time.thread_time() - cpu_s) / _SHARE_OF_TIME


def main(addresses: Addresses) -> None:
    application = QtWidgets.QApplication(["rigtool"])
    port = HubClient(addresses, Status)
    viewer = Viewer(port.send)
    if screen := application.primaryScreen():
        # To the right, clear of a windowed stimulus in the top left corner if there is room.
        room = screen.availableGeometry()
        viewer.resize(viewer.size().boundedTo(room.size()))
        viewer.move(room.right() + 1 - viewer.width(), room.top())
    viewer.show()
    feed, timer = ViewerConnection(port, viewer), QtCore.QTimer()
    timer.timeout.connect(feed.poll)
    timer.start(POLL_MS)
    port.send(Report("viewer", "ready"))
    application.exec()
    port.close()
