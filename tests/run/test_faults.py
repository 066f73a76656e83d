"""Whatever fails during a recording, what was recorded is kept."""

import signal
import sys

import numpy as np
import psutil
import pytest
import zmq

from rigtool import open_session
from rigtool.rig.bus.hub import open_socket, pending_messages
from rigtool.rig.bus.messages import PAUSED, Command
from rigtool.session.reader import SessionReader
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.viewer.wording import status_items
from tests.helpers import cosine
from tests.processes import wait_until
from tests.run.files import REHEARSE, assert_replay_matches, write_protocol, write_rehearsal_rig

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")


def stop_after(run, stimulus_s):
    """End a run that has no short time limit, which a test's own steps would have to race."""
    run.wait_status(lambda status: status.stimulus_s >= stimulus_s)
    run.port.send(Command("stop"))
    run.finish()


@pytest.mark.parametrize(
    "victim",
    [
        "main",
        "display",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("neurons", "all")),
    ],
)
def test_kill_9_leaves_a_session_up_to_the_last_second_and_no_process(launch, tmp_path, victim):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s", "--headless")
    shown_s = run.wait_status(lambda status: status.stimulus_s > 2).stimulus_s
    processes = {"main": run.process, **run.children()}
    assert len(processes) == 4
    for name, process in processes.items():
        if victim in (name, "all"):
            process.kill()
    if victim in ("display", "neurons"):
        run.finish(code=1)
        assert "rigtool resume s" in run.stderr
    wait_until(lambda: not run.survivors(), "the children to leave", 20)
    assert len(open_session(tmp_path / "s").counts) / 75 > shown_s - 1


@pytest.mark.slow
def test_a_dead_viewer_and_engine_come_back_while_the_stimulus_goes_on(
    screen, launch, cli, tmp_path
):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s", "--export", "live.npz")
    first = run.wait_status(lambda status: status.stimulus_s > 1).snapshots
    dead = {run.children()[role] for role in ("viewer", "engine")}
    for process in dead:
        process.kill()
    run.wait_status(lambda status: status.snapshots != first)
    assert {run.children()[role] for role in ("viewer", "engine")}.isdisjoint(dead)
    stop_after(run, 8)
    recording = open_session("s")
    assert len(recording.counts) >= 8 * 75 - 1 and recording.follows[1:].all()
    assert_replay_matches(cli, np.load("live.npz"))


@pytest.mark.slow
def test_an_overloaded_engine_falls_behind_and_catches_up_with_nothing_lost(launch, cli, tmp_path):
    write_protocol(tmp_path)
    flags = ("--headless", "--units", 3, "--out", "s", "--export", "live.npz")
    run = launch("simulate", "p.toml", *flags)
    with open_socket(zmq.SUB) as snapshots:
        snapshots.subscribe(b"")
        snapshots.connect(run.wait_status(lambda status: status.stimulus_s > 1).snapshots)
        shown = []

        def is_behind(status):
            shown.extend(Snapshot.from_bytes(parts[0]) for parts in pending_messages(snapshots))
            return any("behind" in text for text, _ in status_items(status, shown[-1], False))

        wait_until(lambda: snapshots.poll(0), "a snapshot")
        engine = run.children()["engine"]
        engine.suspend()  # As if it had no processor time at all.
        run.wait_status(is_behind)
        engine.resume()
        run.wait_status(lambda status: not is_behind(status))
    stop_after(run, 12)
    recording = open_session("s")
    assert len(recording.counts) >= 12 * 75 - 1 and recording.follows[1:].all()
    assert_replay_matches(cli, np.load("live.npz"))


@pytest.mark.slow
def test_a_silent_and_restarted_acquisition_raises_the_alarm_and_is_made_up_for(
    screen, launch, cli, tmp_path
):
    write_protocol(tmp_path)
    write_rehearsal_rig(
        tmp_path, "[photodiode]\nline = 1\n[emulator]\nrestart_every_s = 8\nsilent_s = 3\n"
    )
    run = launch(*REHEARSE, "--headless", "--duration", 22)
    run.finish()
    for words in ("ALARM: no spike messages", "ALARM: the acquisition restarted", "All is well"):
        assert words in run.stderr
    live, recording = np.load("live.npz"), open_session("s")
    assert 22 - 2.5 < len(recording.counts) / 75 < 22.5
    assert "were lost because the acquisition restarted" in run.stdout
    assert np.convolve(recording.counts[:, 0], np.ones(40), "valid").min() > 0
    assert cosine(live["rf"], live["true_rf"]) > 0.95


@pytest.mark.slow
def test_a_frozen_display_is_named_and_its_time_is_made_up(launch, tmp_path):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s", "--headless", "--duration", 5)
    run.wait_status(lambda status: status.stimulus_s > 0.5)
    display = run.children()["display"]
    display.suspend()
    run.wait_status(lambda status: "frozen" in status.alarm and status.link == "link DOWN")
    display.resume()
    run.finish()
    assert "no spike messages" not in run.stderr
    assert "were lost because the display stood still" in run.stdout
    assert len(open_session(tmp_path / "s").counts) / 75 == pytest.approx(5, abs=0.3)


@pytest.mark.slow
def test_a_file_that_takes_the_exports_name_in_mid_run_is_kept_and_the_run_says_so(
    launch, tmp_path
):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s", "--headless", "--export", "live.npz")
    run.wait_status(lambda status: status.stimulus_s > 0.5)
    np.savez(tmp_path / "live.npz", mine=[1])
    run.port.send(Command("stop"))
    run.finish(code=1)
    assert "NOT WRITTEN" in run.stdout and "but not live.npz" in run.stderr
    assert list(np.load(tmp_path / "live.npz")) == ["mine"]


def test_a_filling_disk_warns_and_then_stops_cleanly(screen, launch, disk, tmp_path):
    write_protocol(tmp_path)
    write_rehearsal_rig(tmp_path, "[disk]\nreserve_gb = 2\n")
    run = launch(*REHEARSE, "--headless")
    run.wait_status(lambda status: status.stimulus_s > 1)
    assert "nearly full" not in run.stderr
    disk.set_free_gb(2.5)
    run.wait_status(lambda status: "nearly full" in str(status.warnings))
    disk.set_free_gb(1.9)
    run.finish(code=1)
    assert "disk is full" in run.stderr and "analysed" in run.stdout
    with SessionReader(tmp_path / "s") as reader:
        assert reader.actions()[-1].name == "stop"


@pytest.mark.slow
def test_a_write_that_fails_stops_cleanly_and_keeps_what_was_written(launch, tmp_path):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s", "--headless")
    shown_s = run.wait_status(lambda status: status.stimulus_s > 2).stimulus_s
    psutil.Process(run.process.pid).rlimit(psutil.RLIMIT_FSIZE, (30_000, 30_000))
    run.finish(code=1)
    assert "Cannot write the session" in run.stderr
    assert len(open_session(tmp_path / "s").counts) / 75 > shown_s - 1


def test_an_interrupted_protocol_resumes_where_it_was(launch, cli, tmp_path):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s", "--headless", "--duration", 7)
    run.wait_status(lambda status: status.stimulus_s > 1.5)
    run.process.kill()
    again = launch("resume", "s", "--headless")
    again.wait_status(lambda status: status.stimulus_s > 3)
    again.port.send(Command("pause"))  # So that it cannot finish in the meantime.
    again.wait_status(lambda status: status.state == PAUSED)
    code, _, error = cli("resume", "s", "--headless")
    assert code == 2 and "still being recorded" in error
    again.process.send_signal(signal.SIGINT)
    again.finish()
    launch("resume", "s", "--headless").finish()
    with SessionReader(tmp_path / "s") as reader:
        indices = [flip.index for flip in reader.flips() if flip.frame is not None]
    assert indices == list(range(len(indices)))
    assert len(open_session("s").counts) / 75 == pytest.approx(7, abs=0.3)
    assert cli("replay", "s", "--headless", "--export", "all.npz")[0] == 0
    assert cosine(*(np.load("all.npz")[name] for name in ("rf", "true_rf"))) > 0.95
    assert "ran to its end" in cli("resume", "s", "--headless")[2]
    assert (tmp_path / "s/run.log").read_text("utf-8").count("Command: rigtool") == 3
