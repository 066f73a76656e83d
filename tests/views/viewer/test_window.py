import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from PyQt6 import QtCore, QtTest, QtWidgets

from rigtool.core.events import BinnedFrames
from rigtool.core.packing import pack
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.unit_results import unit_tuning
from rigtool.rig.bus.messages import PAUSED, READY, RUNNING, STOPPED, Command, Status
from rigtool.session.header import Header
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.geometry import Geometry
from rigtool.views import colours
from rigtool.views.snapshot.data import PlottedCurve, Snapshot, TrialsSnapshot
from rigtool.views.snapshot.population import take_population
from rigtool.views.snapshot.take import take_snapshot
from rigtool.views.viewer.window import Viewer
from tests.helpers import noise
from tests.rig.display.trials import queued_trial
from tests.views import probes

Key = QtCore.Qt.Key
LIVE = Status("run", "here", 600, state=RUNNING, stimulus_s=30, link="link ok")

# Collecting an old window's plots in the middle of another's painting aborts Qt.
OLD_WINDOWS = []


@pytest.fixture(scope="session")
def application():
    return QtWidgets.QApplication.instance() or QtWidgets.QApplication(
        ["t", "-platform", "offscreen"]
    )


@pytest.fixture
def viewer(application):
    sent = []
    window = Viewer(sent.append)
    window.sent = sent
    OLD_WINDOWS.append(window)
    window.show()
    window.activateWindow()
    assert QtTest.QTest.qWaitForWindowActive(window, 120_000)
    window.show_status(LIVE)
    yield window
    window.close()


@cache
def make_snapshot(rows=4, unit=0, frames=600, model=-1):
    """Unit "on" is excited by the top right check and inhibited by the bottom left, at lag 2."""
    geometry = Geometry(rows=rows, cols=4, size_deg=(8, 8), centre_deg=(10, 0))
    engine = Engine(
        Header(mode="run", geometry=geometry, frame_rate_hz=50, analysis=AnalysisSettings(lags=4))
    )
    stimulus = noise(frames, (rows, 4))
    drive = np.roll(stimulus[:, 0, 3] - stimulus[:, -1, 0], 2)
    counts = np.random.default_rng(0).poisson(np.column_stack([2 + drive, np.zeros(frames)]))
    engine.push(BinnedFrames(np.arange(frames) / 50, stimulus, counts, ["on", "<b>mute"], False))
    tuning = unit_tuning(engine.mapper, unit, engine.grid)
    population = take_population(engine)
    return Snapshot.from_bytes(pack(take_snapshot(engine, unit, None, model, tuning, population)))


def finish_layout(viewer):
    """Lay the window out and paint it until it stops changing.

    Axes learn their sizes only as they are painted, so this takes a few turns of the event loop.
    """
    pictures = []
    for _ in range(100):
        QtWidgets.QApplication.processEvents()
        pictures = [*pictures[-2:], viewer.grab().toImage()]
        if len(pictures) == 3 and pictures[0] == pictures[1] == pictures[2]:
            return
    pytest.fail("The window's layout never settled.")


def colour_at(viewer, panel, x, y):
    finish_layout(viewer)
    point = viewer.unit_page.fields.mapFromScene(panel.plot.vb.mapViewToScene(QtCore.QPointF(x, y)))
    colour = viewer.unit_page.fields.grab().toImage().pixelColor(point)
    if colour.lightness() < 70:
        return "dark"
    return "warm" if colour.red() > colour.blue() else "cool"


def test_the_map_is_drawn_the_right_way_up_in_degrees(viewer):
    viewer.show_snapshot(make_snapshot())
    panel = viewer.unit_page.fields.large[0]
    assert panel.plot.titleLabel.text == "40 ms"
    corners = [colour_at(viewer, panel, x, y) for x, y in ((13, 3), (7, -3), (7, 3))]
    assert corners == ["warm", "cool", "dark"]
    low, high = panel.image.getLevels()
    assert low == -high


def test_bars_get_an_x_t_plot(viewer):
    viewer.show_snapshot(make_snapshot(rows=1))
    points = ((3, 40), (-3, 40), (3, 20))
    panel = viewer.unit_page.fields.large[0]
    assert [colour_at(viewer, panel, x, y) for x, y in points] == ["warm", "cool", "dark"]


def test_z_shows_z_scores(viewer):
    snapshot = make_snapshot()
    viewer.show_snapshot(snapshot)
    QtTest.QTest.keyClick(viewer, Key.Key_Z)
    assert (
        viewer.unit_page.fields.large[0].image.image.max()
        == snapshot.z.max()
        > 5
        > snapshot.rf.max()
    )


def test_the_banner(viewer):
    def banner_for(status, snapshot):
        viewer.show_status(status)
        viewer.show_snapshot(snapshot)
        return viewer.banner.text()

    assert banner_for(LIVE, make_snapshot(frames=40)).startswith("SEARCHING")
    assert "29&nbsp;s&nbsp;behind" in viewer.status_line.text()
    under_way = replace(make_snapshot(frames=40), accuracy=0.7, needed_s=200.0)
    assert banner_for(LIVE, under_way) == "MAPPING · accuracy 0.70 · about 3 min more"
    assert "LOST" in banner_for(LIVE, replace(under_way, states=["lost", "undecided"]))
    assert banner_for(LIVE, replace(make_snapshot(), states=["no_rf"] * 2)).startswith(
        "NO RECEPTIVE FIELD"
    )
    assert banner_for(LIVE, make_snapshot()).startswith("CONVERGED at")
    assert "NO SPIKES" in banner_for(LIVE, make_snapshot(unit=1))
    assert (
        banner_for(replace(LIVE, alarm="no link", dropped=3), make_snapshot()) == "ALARM: no link"
    )
    assert "3&nbsp;dropped" in viewer.status_line.text()
    assert "UNDECIDED" in banner_for(replace(LIVE, state=STOPPED), make_snapshot(frames=40))


def test_the_banner_says_located_and_counts_a_complex_cell_as_a_success(viewer):
    def banner_for(*states, **changes):
        viewer.show_snapshot(replace(make_snapshot(), states=list(states), **changes))
        return viewer.banner.text()

    tuning = make_snapshot().tuning.copy()
    tuning[:2, 0] = 12.34, -0.01
    early = {"verdict_s": None, "tuning": tuning, "accuracy": 0.7}
    assert banner_for("located", "undecided", needed_s=np.nan, **early) == "LOCATED at (12.3, 0.0)°"
    assert banner_for("located", "undecided", needed_s=20.0, **early).endswith("about 20 s more")
    times = {"mapped_s": np.array([9.0, 5.0]), "verdict_s": None}
    assert banner_for("complex", "undecided", **times) == "COMPLEX CELL, MAPPED at 9 s"
    assert banner_for("mostly_nonlinear", "undecided").endswith("but MOSTLY NONLINEAR")
    QtTest.QTest.keyClick(viewer, Key.Key_A)
    assert banner_for("complex", "mostly_nonlinear") == "2 of 2 MAPPED"
    assert f"background: {colours.GREEN}" in viewer.banner.styleSheet()


def test_on_and_off_stand_side_by_side_with_their_overlap_and_the_outline(viewer):
    snapshot = replace(make_snapshot(model=1), overlap=np.array([0.12, 0.03]))
    viewer.show_snapshot(snapshot)
    panels = viewer.unit_page.fields.large
    titles = [panel.plot.titleLabel.text.split(",")[0] for panel in panels]
    assert titles == ["ON + OFF", "ON", "OFF"] and len(viewer.unit_page.fields.strips) == 1
    assert "overlap&nbsp;0.12&nbsp;±&nbsp;0.03" in viewer.unit_page.findings.text()
    x, y = panels[1].outline.getData()
    assert [x[:-1].mean(), y[:-1].mean()] == pytest.approx(snapshot.population.outlines[0, :2])
    viewer.show_snapshot(make_snapshot())
    assert len(viewer.unit_page.fields.large) == 1


def test_keys_send_commands_only_when_they_apply(viewer):
    viewer.show_snapshot(make_snapshot())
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
    finish_layout(viewer)
    QtTest.QTest.mouseClick(viewer.controls.seek, QtCore.Qt.MouseButton.LeftButton)
    assert viewer.sent[:2] == [Command("speed", value=2), Command("seek", value=20)]
    assert viewer.sent[2].value == pytest.approx(300, abs=10)


def test_a_map_that_does_not_yet_predict_is_dim_and_says_so(viewer):
    viewer.show_snapshot(replace(make_snapshot(), predicts=[False] * 3, accuracy=0.1))
    image = viewer.unit_page.fields.large[0].image
    assert image.image.max() < 0.2 * image.getLevels()[1]
    assert "may be noise" in viewer.unit_page.fields.strips[0].plot.titleLabel.text


def test_tuning_and_the_best_model_are_written_out(viewer):
    viewer.show_snapshot(make_snapshot())
    text = viewer.unit_page.findings.text().replace("&nbsp;", " ")
    assert re.search(r"luminance r 0\.\d+ \(best\)", text) and re.search(r"latency 4\d\S* ±", text)


def test_m_steps_through_the_models_and_a_spectrum_is_in_cycles(viewer):
    viewer.show_snapshot(make_snapshot(model=2))
    assert viewer.unit_page.fields.large[0].plot.getAxis("bottom").labelText == "cycles/deg"
    for model in (-1, 2):
        viewer.show_status(replace(LIVE, model=model))
        QtTest.QTest.keyClick(viewer, Key.Key_M)
    assert viewer.sent == [Command("model", value=0), Command("model", value=-1)]


def test_the_population_sorts_is_coloured_by_verdict_and_opens_a_unit_on_a_click(viewer):
    snapshot = replace(make_snapshot(), states=["no_rf", "converged"])
    viewer.show_snapshot(snapshot)
    QtTest.QTest.keyClick(viewer, Key.Key_A)
    finish_layout(viewer)
    mosaic = viewer.population_page.mosaic
    screen_map = viewer.population_page.screen_map
    assert viewer.banner.text() == "1 of 2 LOCATED · 1 MAPPED" and list(mosaic.click_areas) == [
        0,
        1,
    ]
    QtTest.QTest.keyClick(viewer, Key.Key_O)
    picture = mosaic.grab().toImage()
    assert list(mosaic.click_areas) == [1, 0]
    edge = mosaic.click_areas[1].bottomLeft() + QtCore.QPointF(20, 0)
    assert picture.pixelColor(edge.toPoint()).name() == colours.GREEN
    assert list(screen_map.click_areas) == [0]  # A silent unit has no outline.
    click = (QtCore.Qt.MouseButton.LeftButton, QtCore.Qt.KeyboardModifier.NoModifier)
    QtTest.QTest.mouseClick(mosaic, *click, mosaic.click_areas[1].center().toPoint())
    assert viewer.sent == [Command("unit", value=1)] and viewer.unit_page.isVisible()


def test_an_outline_is_drawn_where_the_field_is(viewer):
    snapshot = make_snapshot()
    outlines = np.array([[13.0, 3, 1, 1, 0], [7, -3, 1, 1, 0]])
    viewer.show_snapshot(
        replace(snapshot, population=replace(snapshot.population, outlines=outlines))
    )
    QtTest.QTest.keyClick(viewer, Key.Key_A)
    finish_layout(viewer)
    first, second = (
        area.center() for area in viewer.population_page.screen_map.click_areas.values()
    )
    assert first.x() - second.x() == pytest.approx(second.y() - first.y())
    assert first.x() > second.x()


def test_the_trials_page_shows_tuning_and_its_keys_steer(viewer):
    x = np.array([0.25, 0.5, 1.0])
    rates = np.array([4.0, 20.0, 8.0])
    curve = PlottedCurve(
        "spatial_frequency_cpd", x, rates, rates / 10, np.empty((2, 0)), rates[::-1]
    )
    raster = np.array([[0, 2, np.nan], [1, 0, 1]])
    trials = TrialsSnapshot("sf", "tuning", 10.0, ["F1/F0 1.50: simple"], {}, 1.0, [curve], raster)
    snapshot = replace(
        make_snapshot(), trials=trials, on_trials=True, block="sf", decisions=["3 s: <b>x"]
    )
    trial, scene = queued_trial(whole=True)
    status = replace(
        LIVE, block="block 1 of 2", vetoable="sf takes", queued_trials=[[vars(trial), vars(scene)]]
    )
    viewer.show_status(status)
    viewer.show_snapshot(Snapshot.from_bytes(pack(snapshot)))
    page = viewer.trials_page
    assert page.isVisible()
    assert "simple" in page.findings.text()
    assert "&lt;b&gt;" in page.decisions.text()
    np.testing.assert_allclose(page.tuning_plots[0].measured.getData(), [[-2, -1, 0], rates])
    np.testing.assert_allclose(page.tuning_plots[0].predicted.getData()[1], rates[::-1])
    np.testing.assert_allclose(page.psth.getData()[1], [5, 10, 10])
    np.testing.assert_allclose(page.spike_marks.getData()[0][::2], [0.125, 0.175, 0.05, 0.25])
    for key in (Key.Key_V, Key.Key_X):
        QtTest.QTest.keyClick(viewer, key)
    assert [command.name for command in viewer.sent] == ["veto", "abort"]
    viewer.show_snapshot(make_snapshot())
    assert viewer.unit_page.isVisible()


def test_the_trials_page_names_its_unit_and_opens_on_the_one_that_steers(viewer):
    rates = np.array([4.0, 20.0])
    curve = PlottedCurve("contrast", rates / 20, rates, rates / 10, np.empty((2, 0)), np.empty(0))
    trials = TrialsSnapshot("c", "tuning", 10.0, [], curves=[curve], raster=np.ones((2, 3)))
    snapshot = replace(make_snapshot(), trials=trials, on_trials=True, lead_unit=1, trials_unit=1)
    page = viewer.trials_page

    def title_for(**changes):
        viewer.show_snapshot(replace(snapshot, **changes))
        return page.findings.text().replace("&nbsp;", " ")

    assert "unit on (unit &lt;b&gt;mute steers)" in title_for()
    assert "unit &lt;b&gt;mute, which steers" in title_for(unit=1)
    assert viewer.sent == [Command("unit", value=1)]
    assert "predicted" not in page.psth_plot.titleLabel.text
    assert not page.tuning_plots[0].spontaneous.isVisible()

    QtTest.QTest.keyClick(viewer, Key.Key_Down)
    known = replace(trials, spontaneous_hz=2.0, predicted_hz=np.ones(3))
    title_for(trials=known, lead_unit=0, trials_unit=0)
    assert len(viewer.sent) == 2  # The user's own choice stands.
    assert "predicted" in page.psth_plot.titleLabel.text
    assert page.tuning_plots[0].spontaneous.isVisible()


def click(canvas, point, action=QtTest.QTest.mouseClick):
    action(canvas, QtCore.Qt.MouseButton.LeftButton, pos=point.toPoint())


def test_the_viewer_opens_on_the_probe_and_a_click_chooses_a_channel(viewer):
    viewer.show_snapshot(make_snapshot())
    assert viewer.controls.probe.isHidden()
    viewer.show_snapshot(probes.snapshot())
    finish_layout(viewer)
    page = viewer.probe_page
    assert page.isVisible() and viewer.banner.text().startswith("24 of 28 LOCATED")
    assert "move the monitor right" in viewer.advice.text() and viewer.advice.isVisible()
    assert re.search(r"jump of \d+° at 460 µm", page.findings.text())

    deep, shallow = page.panels.points_of(3), page.panels.points_of(20)
    assert len(deep) == 7 and len(page.panels.points_of(27)) == 5  # A silent unit has no place.
    assert deep[0].y() > shallow[0].y() and deep[5].x() < shallow[5].x()
    for point in shallow:
        click(page.panels, point)
    assert viewer.sent == [Command("unit", value=20)] * 7 and page.isVisible()
    (deep_field,), (shallow_field,) = map(page.field_map.points_of, (3, 20))
    assert deep_field.x() < shallow_field.x() and deep_field.y() < shallow_field.y()

    click(page.panels, deep[0], QtTest.QTest.mouseDClick)
    viewer.show_snapshot(probes.snapshot())
    assert viewer.sent[-1] == Command("unit", value=3) and viewer.unit_page.isVisible()
    for key, shown in ((Key.Key_D, page), (Key.Key_A, viewer.population_page), (Key.Key_D, page)):
        QtTest.QTest.keyClick(viewer, key)
        assert shown.isVisible()


def test_many_probes_are_shown_a_few_at_a_time(viewer):
    snapshot = probes.snapshot()
    shanks = [[f"<i>{number // 4}", str(number % 4)] for number in range(7)]
    probe = replace(snapshot.probe, shanks=shanks, shank=np.arange(28) // 4)
    page = viewer.probe_page

    def drawn_units():
        finish_layout(viewer)
        return [unit for unit in range(28) if page.panels.points_of(unit)]

    viewer.show_snapshot(replace(snapshot, probe=probe))
    assert drawn_units() == list(range(16)) and "probe &lt;i&gt;0, shank 3" in page.findings.text()
    QtTest.QTest.keyClick(viewer, Key.Key_O)
    viewer.show_snapshot(replace(snapshot, probe=probe))
    assert drawn_units() == list(range(16, 28))
    viewer.show_snapshot(replace(snapshot, probe=probe, unit=2))
    assert drawn_units() == list(range(16))


def test_the_mouse_moves_the_bar(viewer):
    trial, scene = queued_trial()
    scene = replace(scene, geometry={"rows": 3, "cols": 4, "size_deg": [20, 15]})
    viewer.show_status(
        replace(LIVE, bar=[0, 0, 90, 4, 1, 1], queued_trials=[[vars(trial), vars(scene)]])
    )
    pad = viewer.trials_page.pad
    finish_layout(viewer)
    position = pad.mapFromScene(pad.getViewBox().mapViewToScene(QtCore.QPointF(5, -3)))
    QtTest.QTest.mouseMove(pad.viewport(), position)
    QtTest.QTest.mouseClick(pad.viewport(), QtCore.Qt.MouseButton.LeftButton, pos=position)
    pose = viewer.sent[-1].values
    assert [pose[key] for key in ("x_deg", "y_deg", "contrast")] == pytest.approx(
        [5, -3, -1], abs=0.1
    )


def test_the_curves_follow_every_change_though_they_are_not_always_redrawn(viewer):
    curves = viewer.unit_page.curves
    first = make_snapshot()
    stronger, weaker = (replace(first, rf=gain * first.rf) for gain in (1.2, 0.1))
    for snapshot in (first, stronger, weaker, make_snapshot(unit=1), make_snapshot(frames=300)):
        viewer.show_snapshot(snapshot)
        for key, line in curves.lines.items():
            np.testing.assert_array_equal(line.yData, snapshot.curves[key])
        if peak := np.abs(curves._estimate.yData).max():
            assert peak <= curves._time_course.viewRange()[1][1] < 1.7 * peak
