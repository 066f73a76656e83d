"""Real processes, sockets and windows, in real time."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import ImageGrab

from rigtool import open_session
from rigtool.rig.bus.messages import PAUSED, READY, STOPPED, Command
from rigtool.session.reader import SessionReader
from tests.helpers import code_blocks, cosine, free_port
from tests.run.files import FAMILIES, assert_replay_matches, write_protocol, write_rig

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_each_family_recovers_a_model_cell_and_replays_exactly(screen, launch, cli, tmp_path, kind):
    write_protocol(tmp_path, kind)
    run = launch("simulate", "p.toml", "--out", "s", "--duration", 10, "--export", "live.npz")
    run.finish()
    assert run.roles == {"display", "neurons", "engine", "viewer"} and "failed" not in run.stderr
    assert "Session: s" in run.stdout and "result.png" in run.stdout
    live = np.load("live.npz")
    assert cosine(live["rf"], live["true_rf"]) > 0.7
    assert sorted(path.name for path in (tmp_path / "s").iterdir()) == [
        "result.png",
        "run.log",
        "session.sqlite",
        "verdicts.json",
    ]
    assert_replay_matches(cli, live)


def test_a_headless_run_needs_no_screen_and_stops_itself(launch, cli, tmp_path):
    write_protocol(tmp_path, extra='[stop]\nwhen_converged = "stop"')
    (tmp_path / "stimuli").mkdir()  # A lab's own folder must not be mistaken for our package.
    flags = ("--headless", "--out", "s", "--export", "live.npz")
    run = launch("simulate", "p.toml", *flags, env={"DISPLAY": ""})
    run.finish()
    live = np.load("live.npz")
    assert live["verdict"] == "converged" and "converged at" in run.stderr
    assert cosine(live["rf_at_verdict"], live["true_rf"]) > 0.85
    assert len(open_session("s").counts) / 75 < live["verdict_s"][0] + 10
    assert_replay_matches(cli, live)


def test_start_pause_note_and_stop(screen, launch, tmp_path):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s", "--wait")
    assert run.wait_status(lambda status: status.state == READY).stimulus_s == 0
    run.port.send(Command("start"))
    run.wait_status(lambda status: status.stimulus_s > 1)
    run.port.send(Command("pause"))
    run.wait_status(lambda status: status.state == PAUSED)
    run.port.send(Command("note", "moved 5 µm"))
    time.sleep(1)
    run.port.send(Command("start"))
    run.wait_status(lambda status: status.stimulus_s > 3)
    run.port.send(Command("stop"))
    run.finish()
    recording = open_session(tmp_path / "s")
    assert [text for _, text in recording.notes] == ["moved 5 µm"]
    (resumed,) = np.flatnonzero(~recording.follows)[1:]
    assert recording.onset_s[resumed] - recording.onset_s[resumed - 1] > 0.5
    with SessionReader(tmp_path / "s") as reader:
        assert [a.name for a in reader.actions()] == ["start", "pause", "note", "start", "stop"]
        assert len(recording.counts) == pytest.approx(75 * reader.duration_s(), abs=2)


def close_window(title):
    """Press a window's close button, as a window manager would."""
    from Xlib import X, display, protocol

    server = display.Display()
    window = next(w for w in server.screen().root.query_tree().children
                  if w.get_wm_name() == title and w.get_attributes().map_state)  # fmt: skip
    data = (32, [server.intern_atom("WM_DELETE_WINDOW"), X.CurrentTime, 0, 0, 0])
    kind = server.intern_atom("WM_PROTOCOLS")
    window.send_event(protocol.event.ClientMessage(window=window, client_type=kind, data=data))
    server.sync()
    server.close()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["Ctrl-C", "rigtool", "rigtool stimulus"])
def test_ctrl_c_and_a_closed_window_end_cleanly(screen, launch, tmp_path, how):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s")
    run.wait_status(lambda status: status.stimulus_s > 1)
    if how == "Ctrl-C":
        run.process.send_signal(signal.SIGINT)
    else:
        close_window(how)
    run.finish()
    assert ("interrupted" if how == "Ctrl-C" else "was closed") in run.stderr
    assert len(open_session(tmp_path / "s").counts) >= 75 and (tmp_path / "s/result.png").exists()


@pytest.mark.slow
def test_run_maps_a_cell_that_watches_the_screen_through_the_documented_bridge(
    screen, launch, cli, tmp_path
):
    port = free_port()
    write_rig(tmp_path, port)
    (tmp_path / "p.toml").write_text(
        '[stimulus]\nkind = "binary-noise"\ngrid = [3, 4]\nhold_refreshes = 5\n'
        "[analysis]\nlags = 3\n"
    )
    # The amplifier's "cell" fires while the X server shows the top right check bright.
    (tmp_path / "my_amplifier.py").write_text(
        "import time\nfrom Xlib import X, display\nroot = display.Display().screen().root\n"
        "def read_block():\n"
        "    time.sleep(0.004)\n"
        "    now_s = time.monotonic() - 50\n"
        "    level = root.get_image(420, 170, 1, 1, X.ZPixmap, 255).data\n"
        "    return now_s, {'eye': [now_s - 1e-4] * (level[:1] in (b'\\xff', '\\xff'))}\n"
    )
    bridge = code_blocks("docs/bus.md", "python")[0]
    (tmp_path / "bridge.py").write_text(bridge.replace("5570", str(port)))
    run = launch(
        "run", "p.toml", "--rig", "rig.toml", "--out", "s", "--headless", "--export", "live.npz"
    )
    run.wait_status(lambda status: "no spike messages" in status.notice)
    assert np.ptp(np.asarray(ImageGrab.grab((0, 0, 640, 480)))) == 0
    with subprocess.Popen([sys.executable, "bridge.py"], cwd=tmp_path, env=os.environ) as sender:
        try:
            run.wait_status(lambda status: status.stimulus_s > 7)
        finally:
            sender.kill()
    alarm_s = run.wait_status(lambda status: "no spike messages" in status.alarm).stimulus_s
    run.wait_for("ALARM")
    run.port.send(Command("stop"))
    run.finish()
    live = np.load("live.npz")
    assert live["unit"].tolist() == ["eye"]
    assert np.unravel_index(live["rf"].argmax(), live["rf"].shape) == (0, 0, 0, 3)
    assert np.square(live["rf"][0, :, 0, 3]).sum() > 0.8 * np.square(live["rf"]).sum()
    # The alarm comes 2 s after the link died, and that time is left out.
    assert 6.5 < len(open_session("s").counts) / 15 < alarm_s - 1.5
    assert_replay_matches(cli, live)


def test_with_no_spike_source_nothing_is_shown_or_left(screen, launch, tmp_path):
    write_rig(tmp_path, free_port(), "wait_s = 1")
    run = launch("run", "demo", "--rig", "rig.toml", "--out", "s", "--headless")
    run.finish(code=2)
    assert "no spike messages" in run.stderr and not (tmp_path / "s").exists()


def test_the_wrong_screen_size_is_refused(screen, launch, tmp_path):
    write_rig(tmp_path, free_port())
    rig = tmp_path / "rig.toml"
    rig.write_text(rig.read_text().replace("false", "true"))
    run = launch("run", "demo", "--rig", "rig.toml", "--out", "s", "--headless")
    run.finish(code=2)
    assert "1920 x 1080" in run.stderr


@pytest.mark.slow
def test_replay_in_the_viewer_pauses_seeks_and_gives_the_same_result(screen, launch, cli):
    assert cli("simulate", "--headless", "--fast", "--duration", 30, "--out", "s")[0] == 0
    run = launch("replay", "s", "--export", "live.npz")
    run.wait_status(lambda status: status.stimulus_s > 0.3)
    run.port.send(Command("pause"))
    assert run.wait_status(lambda status: status.state == PAUSED).stimulus_s < 20
    for time_s in (20, 5):
        run.port.send(Command("seek", value=time_s))
        run.wait_status(lambda status, t=time_s: t <= status.stimulus_s < t + 0.6)
    run.port.send(Command("speed", value=500))
    run.port.send(Command("start"))
    run.wait_status(lambda status: status.state == STOPPED)
    close_window("rigtool")
    run.finish()
    assert_replay_matches(cli, np.load("live.npz"))


@pytest.mark.slow
def test_fast_with_a_viewer(screen, launch):
    run = launch("simulate", "--fast", "--duration", 20, "--out", "s")
    run.finish()
    assert "20.0 s analysed" in run.stdout and run.roles == {"viewer"}
