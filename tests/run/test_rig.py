"""`rigtool run` and its helpers, with the real display, against the emulator."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zmq
from PIL import ImageGrab

from rigtool import open_session
from rigtool.core.packing import pack
from rigtool.rig.bus.hub import open_socket
from rigtool.rig.bus.keys import read_keys
from rigtool.rig.bus.messages import Command
from rigtool.rig.bus.remote import VERSION, RemoteRequest
from rigtool.settings.base import read_toml
from rigtool.settings.rig import DEFAULT_ADDRESSES, Rig
from tests.helpers import cosine, free_port
from tests.processes import wait_until
from tests.run.files import REHEARSE, assert_replay_matches, write_protocol, write_rehearsal_rig

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

WIRINGS = {
    "crt on a line": (
        "open-ephys",
        "record = true\n[photodiode]\nline = 2\n[emulator]\nmonitor = 'crt'\n"
        "inverted = true\nbounce = true\n"
        "missed_edges = 0.02\nspurious_edges = 0.02\ndrift_ppm = 200\ncut_headers = 0.01\n",
    ),
    "lcd on a channel": (
        "open-ephys",
        "[photodiode]\nchannel = 'ADC1'\ncorner = 'bottom-right'\n[emulator]\n",
    ),
    "another stream": (
        "open-ephys-broadcaster",
        "[photodiode]\nline = 1\nstream = 'NI'\npulse_lines = [3, 4]\n[emulator]\n",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("wiring", WIRINGS)
def test_model_cells_are_recovered_with_the_right_latency(screen, launch, cli, tmp_path, wiring):
    source, tables = WIRINGS[wiring]
    write_protocol(tmp_path)
    write_rehearsal_rig(tmp_path, tables + "latency_s = 0.03\n", source, screen="gamma = 2.0")
    run = launch(*REHEARSE, "--headless", "--units", 3)
    run.wait_status(lambda status: status.stimulus_s > 0.5)
    corner = (639, 479) if "bottom" in tables else (0, 0)
    for level in (0, 255):
        wait_until(
            lambda level=level: ImageGrab.grab((0, 0, 640, 480)).getpixel(corner)[0] == level,
            "the patch",
        )
    assert ImageGrab.grab((0, 0, 640, 480)).getpixel((5, 240))[0] == 181  # Half the light.
    # A busy computer drops flips, so the recording is counted in images.
    run.wait_status(lambda status: 75 * status.stimulus_s - status.dropped > 900)
    run.port.send(Command("stop"))
    run.finish()
    live = np.load("live.npz")
    assert sorted(live["unit"]) == ["Electrode 1", "Electrode 1.1", "Electrode 2"]
    assert min(map(cosine, live["rf"], live["true_rf"])) > 0.95
    latency = live["measure"].tolist().index("latency_s")
    assert live["tuning"][:, latency] == pytest.approx(0.039, abs=0.002)
    assert (
        "BEFORE" not in run.stdout
        and open_session("s").header["rig"]["screen"]["levels"][128] == 181
    )
    assert_replay_matches(cli, live)
    assert (
        cli("replay", "s", "--headless", "--no-photodiode", "--lags", 14, "--export", "soft.npz")[0]
        == 0
    )
    assert np.load("soft.npz")["tuning"][0, latency] > 0.06


def test_check_finds_the_photodiode_and_says_what_is_wrong(screen, launch, tmp_path):
    write_rehearsal_rig(
        tmp_path, "record = true\n[photodiode]\nline = 1\n[emulator]\nmonitor = 'crt'\n"
    )
    run = launch("check", "--rig", "rig.toml", "--rehearse", "--seconds", 5)
    run.finish(code=1)
    lines = {line.split()[1]: line for line in run.stdout.splitlines()}
    grades = {
        name: lines[name].split()[0]
        for name in ("screen", "vsync", "link", "photodiode", "recording", "gamma")
    }
    assert list(grades.values()) == ["ok", "FAIL", "ok", "ok", "ok", "WARN"]
    assert "CRT" in lines["photodiode"] and {"frames", "refresh", "disk"} < set(lines)
    assert not (tmp_path / "sessions").exists()


def test_check_with_no_screen_and_no_source_reports_both(launch, tmp_path):
    write_rehearsal_rig(tmp_path, f"address = '127.0.0.1:{free_port()}'", "rigtool")
    run = launch("check", "--rig", "rig.toml", "--seconds", 0.5, env={"DISPLAY": ""})
    run.finish(code=1)
    assert "screen, link" in run.stderr and "Start the bridge" in run.stdout


@pytest.mark.slow
def test_a_photodiode_that_sees_nothing_stops_the_run_before_it_starts(screen, launch, tmp_path):
    write_protocol(tmp_path)
    write_rehearsal_rig(
        tmp_path, "wait_s = 4\n[photodiode]\nline = 1\n[emulator]\nmissed_edges = 1\n"
    )
    run = launch(*REHEARSE, "--headless")
    run.finish(code=2)
    assert "no edges from the photodiode" in run.stderr and not (tmp_path / "s").exists()


def test_listen_counts_what_the_emulator_sends_and_explains_silence(launch, cli):
    flags = ("--source", "open-ephys-broadcaster", "--address", f"127.0.0.1:{free_port()}")
    code, out, _ = cli("listen", *flags, "--seconds", 0.3)
    assert code == 0 and "No Event Broadcaster is there" in out
    emulator = launch("emulate", *flags, "--units", 3)
    emulator.wait_for("Emulating")
    received = json.loads(cli("listen", *flags, "--seconds", 2, "--json")[1])
    assert len(received["spikes"]) == 3 and received["edges"] > 0 and received["lost"] is None
    assert (
        "use the source open-ephys-broadcaster"
        in cli("listen", "--source", "open-ephys", *flags[2:], "--seconds", 1)[1]
    )
    emulator.process.send_signal(signal.SIGINT)
    emulator.finish()


@pytest.mark.parametrize("source", DEFAULT_ADDRESSES)
def test_a_new_rig_file_is_valid_and_never_overwrites(cli, source):
    assert cli("new-rig", "--source", source)[0] == 0 and cli("new-rig")[0] == 2
    assert read_toml(Rig, Path("rig.toml")).acquisition.address == DEFAULT_ADDRESSES[source]


def test_calibrate_shows_each_level_and_saves_what_a_photometer_reads(screen, tmp_path):
    write_rehearsal_rig(tmp_path, screen="gamma = 3")  # The old table must not be applied.
    command = [sys.executable, "-m", "rigtool", "calibrate", "--rig", "rig.toml", "--steps", "6"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
        try:
            for level, answer in [
                (255, "7,5"),
                *((n, 80 * (n / 255) ** 2) for n in range(0, 256, 51)),
            ]:
                wait_until(
                    lambda n=level: ImageGrab.grab((320, 240, 321, 241)).getpixel((0, 0))[0] == n,
                    level,
                    60,
                )
                print("oops", answer, sep="\n", file=process.stdin, flush=True)
            out, _ = process.communicate(timeout=60)
        finally:
            process.kill()
    assert "Gamma is about 2.00" in out and "width_cm = 20.00" in out
    assert len((tmp_path / "photometer.csv").read_text().splitlines()) == 7


@pytest.mark.slow
def test_a_second_computer_analyses_the_run_and_nobody_without_the_keys_can_stop_it(
    screen, launch, cli, tmp_path
):
    address = f"tcp://127.0.0.1:{free_port()}"
    assert (
        cli("keys", "lab.keys")[0] == cli("keys", "other.keys")[0] == 0
        and cli("keys", "lab.keys")[0] == 2
    )
    write_protocol(tmp_path)
    write_rehearsal_rig(tmp_path, f"[remote]\naddress = '{address}'\nkeys = 'lab.keys'\n")
    run = launch(*REHEARSE[:-2], "--remote")
    run.wait_status(lambda status: "attach" in status.notice)
    attached = launch(
        "attach", address, "--keys", "lab.keys", "--out", "copy", "--export", "live.npz"
    )
    shown_s = run.wait_status(lambda status: status.stimulus_s > 1).stimulus_s

    lab_keys, other_keys = read_keys(Path("lab.keys")), read_keys(Path("other.keys"))
    knows_the_server = type(lab_keys)(
        lab_keys.server_public, "", other_keys.client_public, other_keys.client_secret
    )
    stop = pack(RemoteRequest(VERSION, 0, True, [vars(Command("stop"))]))
    for keys, message in (
        (None, stop),
        (other_keys, stop),
        (knows_the_server, stop),
        (lab_keys, b"\xc1"),
    ):
        with open_socket(zmq.DEALER) as client:
            if keys:
                keys.secure_client(client)
            client.connect(address)
            client.send(message, zmq.NOBLOCK)
            assert not client.poll(500)
    run.wait_status(lambda status: status.stimulus_s > shown_s + 4)

    attached.wait_status(lambda status: status.stimulus_s > 1)
    attached.port.send(Command("note", "from afar"))
    attached.port.send(Command("stop"))
    run.finish()
    attached.finish()
    assert run.roles == {"display", "emulator"} and attached.roles == {"engine", "viewer"}
    original, copy = open_session("s"), open_session("copy")
    assert np.array_equal(original.counts, copy.counts) and original.notes == copy.notes != []
    assert_replay_matches(cli, np.load("live.npz"))
