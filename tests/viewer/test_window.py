from dataclasses import replace

import numpy as np
import pytest
from PyQt6 import QtCore, QtTest, QtWidgets

from rigtool.bus.messages import PAUSED, READY, RUNNING, STOPPED, Command, Status
from rigtool.engine.engine import Engine
from rigtool.engine.snapshot import Snapshot, take_snapshot
from rigtool.events import Binned
from rigtool.packing import pack, unpack_as
from rigtool.session.header import Geometry, Header
from rigtool.settings.analysis import Analysis
from rigtool.viewer.window import Viewer
from tests.helpers import noise

Key = QtCore.Qt.Key
LIVE = Status("run", "here", 600, state=RUNNING, stimulus_s=30, link="link ok")


@pytest.fixture(scope="module")
def application():
    return QtWidgets.QApplication.instance() or QtWidgets.QApplication(
        ["t", "-platform", "offscreen"]
    )


@pytest.fixture
def viewer(application):
    sent = []
    window = Viewer(sent.append)
    window.sent = sent
    window.show()
    window.activateWindow()
    assert QtTest.QTest.qWaitForWindowActive(window)
    window.show_status(LIVE)
    yield window
    window.close()


def snapshot(rows=4, unit=0, frames=1500):
    """Unit "on" is excited by the top right check and inhibited by the bottom left, at lag 2."""
    geometry = Geometry(rows=rows, cols=4, size_deg=(8, 8), centre_deg=(10, 0))
    engine = Engine(
        Header(mode="run", geometry=geometry, frame_rate_hz=50, analysis=Analysis(lags=4))
    )
    stimulus = noise(frames, (rows, 4))
    drive = np.roll(stimulus[:, 0, 3] - stimulus[:, -1, 0], 2)
    counts = np.random.default_rng(0).poisson(np.column_stack([2 + drive, np.zeros(frames)]))
    engine.push(Binned(np.arange(frames) / 50, stimulus, counts, ["on", "<b>mute"], False))
    return unpack_as(Snapshot, pack(take_snapshot(engine, unit, None)))


def colour_at(viewer, panel, x, y):
    QtTest.QTest.qWait(30)
    point = viewer.fields.mapFromScene(panel.plot.vb.mapViewToScene(QtCore.QPointF(x, y)))
    colour = viewer.fields.grab().toImage().pixelColor(point)
    if colour.lightness() < 70:
        return "dark"
    return "warm" if colour.red() > colour.blue() else "cool"


def test_the_map_is_drawn_the_right_way_up_in_degrees(viewer):
    viewer.show_snapshot(snapshot())
    panel = viewer.fields.large[0]
    assert panel.plot.titleLabel.text == "40 ms"
    corners = [colour_at(viewer, panel, x, y) for x, y in ((13, 3), (7, -3), (7, 3))]
    assert corners == ["warm", "cool", "dark"]
    low, high = panel.image.getLevels()
    assert low == -high


def test_bars_get_an_x_t_plot(viewer):
    viewer.show_snapshot(snapshot(rows=1))
    points = ((3, 40), (-3, 40), (3, 20))
    assert [colour_at(viewer, viewer.fields.large[0], *p) for p in points] == [
        "warm",
        "cool",
        "dark",
    ]


def test_z_shows_z_scores(viewer):
    shown = snapshot()
    viewer.show_snapshot(shown)
    QtTest.QTest.keyClick(viewer, Key.Key_Z)
    assert viewer.fields.large[0].image.image.max() == shown.z.max() > 10


def test_the_banner(viewer):
    def says(status, shown):
        viewer.show_status(status)
        viewer.show_snapshot(shown)
        return viewer.banner.text()

    assert says(LIVE, snapshot(frames=100)).startswith("MAPPING")
    assert "28 s behind" in viewer.facts.text()
    assert says(LIVE, snapshot()).startswith("CONVERGED at")
    assert "NO SPIKES" in says(LIVE, snapshot(unit=1))
    assert says(replace(LIVE, alarm="no link", dropped=3), snapshot()) == "ALARM: no link"
    assert "3 dropped" in viewer.facts.text()
    assert "UNDECIDED" in says(replace(LIVE, state=STOPPED), snapshot(frames=100))


def test_keys_send_commands_only_when_they_apply(viewer):
    viewer.show_snapshot(snapshot())
    for state, key in ((READY, "s"), (READY, "p"), (RUNNING, "s"), (RUNNING, "p"), (PAUSED, " ")):
        viewer.show_status(replace(LIVE, state=state))
        QtTest.QTest.keyClicks(viewer, key)
    QtTest.QTest.keyClick(viewer, Key.Key_Down)
    QtTest.QTest.keyClick(viewer, Key.Key_E, QtCore.Qt.KeyboardModifier.ControlModifier)
    assert [command.name for command in viewer.sent] == ["start", "pause", "start", "unit", "stop"]


def test_typing_a_note_presses_no_buttons(viewer):
    QtTest.QTest.keyClick(viewer, Key.Key_N)
    QtTest.QTest.keyClicks(QtWidgets.QApplication.focusWidget(), "spikes dip + z")
    QtTest.QTest.keyClick(viewer.controls.note, Key.Key_Return)
    assert viewer.sent == [Command("note", "spikes dip + z")]


def test_replay_keys_and_slider(viewer):
    viewer.show_status(replace(LIVE, mode="replay"))
    QtTest.QTest.keyClick(viewer, Key.Key_Plus)
    QtTest.QTest.keyClick(viewer, Key.Key_Left)
    QtTest.QTest.qWait(30)
    QtTest.QTest.mouseClick(viewer.controls.seek, QtCore.Qt.MouseButton.LeftButton)
    assert viewer.sent[:2] == [Command("speed", value=2), Command("seek", value=20)]
    assert viewer.sent[2].value == pytest.approx(300, abs=10)
