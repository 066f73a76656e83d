"""The SpikeGLX source, against the emulator on a free loopback port."""

import json
import socket
import threading

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigtool.core.errors import RigtoolError
from rigtool.core.events import Spikes
from rigtool.rig.acquisition.registry import open_source, record_control
from rigtool.rig.acquisition.spikeglx import control, source
from rigtool.rig.acquisition.spikeglx.client import SpikeGlxClient
from rigtool.rig.acquisition.spikeglx.clocks import RecentEdges, StreamClock
from rigtool.rig.acquisition.spikeglx.reader import SpikeGlxReader
from rigtool.rig.acquisition.spikeglx.streams import parse_geometry
from rigtool.rig.errors import MalformedMessage
from rigtool.settings.base import validate
from rigtool.settings.detection import DetectionSettings
from rigtool.settings.rig import AcquisitionSettings, Rig
from tests.helpers import free_port
from tests.processes import wait_until
from tests.spikeglx import EDGE_TIMES_S, SCREEN, Bench, RegularFeed


def assert_all_found(bench, at_least=40, **options):
    errors_s = bench.spike_errors_s(**options)
    assert len(errors_s) >= at_least and errors_s.max() < 2e-4


@pytest.mark.parametrize(
    ("probe", "unit", "place"),
    [
        ("np1", "imec0-ch3", (43, 20, "0")),
        ("np2", "imec0-ch3", (59, 15, "0")),
        ("np2-four-shank", "imec0-ch291", (809, 15, "3")),
        ("np2-quad", "imec0-ch770", (527, 15, "2")),
    ],
)
def test_each_probe_gives_its_spikes_and_positions(probe, unit, place):
    with Bench(probe=probe, split_replies=True) as bench:
        bench.advance(1.3)
        assert_all_found(bench)
    assert tuple(bench.positions[unit].values()) == (*place, "imec0")
    assert bench.messages[0].units == list(bench.positions) and len(bench.positions) == 32
    assert [message.seq for message in bench.messages] == list(range(len(bench.messages)))
    assert (bench.stats.lost, bench.stats.advice, bench.problem) == (0, "", "")
    assert bench.stats.edges == {"imec0 sync": 1, "nidq line 8": 1}


def test_bad_and_unused_channels_are_left_out():
    detection = {"bad_channels": [5], "reference": "shank"}
    with Bench(probe="np1", channels=384, common_uv=10, detection=detection) as bench:
        bench.advance(0.8)
        probe = bench.emulator.probes[0].probe
    assert len(bench.positions) == 382 and not {"imec0-ch5", "imec0-ch191"} & set(bench.positions)
    bad = [f"imec0-ch{channel}" for channel in sorted({*probe.dead, *probe.noisy} - {191})]
    assert bench.stats.remark == f"4 dead or noisy channel(s) left out: {', '.join(bad)}."


@pytest.mark.parametrize(
    ("photodiode", "tolerance_s"),
    [
        ({"line": 1}, 1e-4),
        ({"line": 32}, 1e-4),
        ({"channel": "XA1"}, 3e-4),
        ({"stream": "obx1", "line": 12}, 1e-4),
        ({"stream": "obx0", "channel": "1", "threshold": 1.0}, 3e-4),
    ],
)
def test_other_probes_and_the_photodiode_are_put_on_the_first_probes_clock(photodiode, tolerance_s):
    with Bench(photodiode=photodiode, probes=2, drift_ppm=300) as bench:
        bench.advance(2.2)
        assert_all_found(bench)
    edges_s = bench.edges_s("light")
    edges_s = edges_s[edges_s > 1.005]
    assert len(edges_s) > 70
    assert edges_s == pytest.approx(EDGE_TIMES_S[25:][: len(edges_s)], abs=tolerance_s)
    assert {place["probe"] for place in bench.positions.values()} == {"imec0", "imec1"}


def test_a_photodiode_on_the_chosen_probes_sync_input_and_an_abort_line():
    feed = RegularFeed(ttls=[(0.01, 3, True), (0.7, 3, False)])
    tables = {"stream": "imec1", "abort_line": 3}, {"stream": "imec1", "line": 7}
    with Bench(feed, *tables, probes=2) as bench:
        bench.advance(1.3)
        assert_all_found(bench, 20, units=[2, 3])
    assert bench.edges_s("light")[:40] == pytest.approx(EDGE_TIMES_S[:40], abs=1e-4)
    assert bench.edges_s("abort") == pytest.approx([0.148, 0.7], abs=1e-3)  # It was high at first.
    assert all(unit.startswith("imec1") for unit in bench.positions)


@pytest.mark.parametrize("sync", [True, False])
def test_clocks_that_no_sync_wave_joins_are_reported(sync):
    with Bench(photodiode={"line": 1}, sync=sync) as bench:
        bench.advance(4.4, step_s=0.1)
    assert ("No sync wave joins the clock of nidq" in bench.stats.advice) != sync


def test_the_sync_wave_overrules_a_wrong_mapping_and_other_lines():
    clock, sync = StreamClock(), RecentEdges()
    halves_s, rising = np.arange(4) / 2, np.arange(4) % 2 == 0
    clock.note_counts(2.0, 102.03)
    clock.note_mapping(2.0, 102.5)
    assert clock.is_rough and clock.offset_s == pytest.approx(100.03)
    clock.note_mapping(2.0, 102.01)
    assert not clock.is_rough and clock.offset_s == pytest.approx(100.01)
    sync.add(100.0 + halves_s, rising)
    clock.lines[1].add(np.arange(100) / 60, np.arange(100) % 2 == 0)
    clock.lines[2].add(1.01 * halves_s, rising)
    clock.lines[3].add(halves_s, ~rising)
    clock.match(sync)
    assert not clock.follows_sync
    clock.lines[4].add(halves_s + 0.002, rising)
    clock.match(sync)
    assert clock.follows_sync and clock.offset_s == pytest.approx(99.998)


def test_zeros_on_any_probe_are_missing_time_and_never_silence():
    with Bench(probes=2, lost_messages=0.12) as bench:
        bench.advance(3)
        assert_all_found(bench)
    zeros_s = [p.times_s(a, b - a)[[0, -1]] for p in bench.emulator.probes for a, b in p.zeros]
    first_s, last_s = bench.true_time_s([bench.messages[0].now_s, bench.messages[-1].complete_s])
    zeros_s = [span for span in zeros_s if first_s < span[0] < last_s]
    assert len(zeros_s) >= 3 and bench.stats.lost >= len(bench.gaps_s()) >= 2
    for start_s, end_s in zeros_s:
        assert any(before_s <= start_s and end_s <= after_s for before_s, after_s in bench.gaps_s())
    assert bench.stats.missing_s == pytest.approx(0.05 * len(zeros_s), abs=0.11)


def test_a_probe_that_gives_only_zeros_sends_no_spike_messages():
    with Bench(lost_messages=1) as bench:
        bench.advance(0.5)
    assert not bench.messages and "imec0 gives only zeros" in bench.problem
    assert bench.stats.missing_s == pytest.approx(0.45, abs=0.01)


def test_a_backlog_is_caught_up_and_too_late_is_missing_time():
    with Bench() as bench:
        bench.advance(0.7)
        bench.advance(1.5, read=False)
        bench.advance(0.1)
        assert bench.stats.lost == 0
        bench.advance(8.5, read=False)
        bench.advance(0.5)
        assert_all_found(bench, 140)
    assert bench.gaps_s().tolist() == [pytest.approx([2.39, 11.0], abs=0.06)]
    assert (bench.stats.lost, bench.stats.restarts) == (1, 0)


def test_nothing_is_lost_in_a_hang_up():
    with Bench(hang_up_every_s=0.2, photodiode={"line": 1}) as bench:
        bench.advance(1.5)
        assert_all_found(bench, 60)
    assert (bench.stats.lost, bench.stats.restarts, len(bench.gaps_s())) == (0, 0, 0)
    assert np.diff(bench.edges_s("light")) == pytest.approx(1 / 60, abs=2e-4)


@pytest.mark.parametrize("silent_s", [0, 0.3])
def test_a_new_run_starts_the_numbering_again(silent_s):
    with Bench(restart_every_s=1.0, silent_s=silent_s) as bench:
        bench.advance(1.1)
        assert ("not acquiring" in bench.problem) == bool(silent_s)
        bench.advance(0.8)
        restarts = [index for index, message in enumerate(bench.messages) if message.seq == 0]
        assert len(restarts) == 2 and bench.stats.restarts == 1
        bench.events = bench.messages[restarts[1] :]
        assert bench.events[0].now_s < 0.5
        assert_all_found(bench, since_s=1.07 + silent_s)


def test_an_old_spikeglx_gives_spikes_and_a_file_gives_positions(tmp_path):
    with Bench(old_plugin=True) as bench:
        bench.advance(1.3)
        assert_all_found(bench)
    assert not bench.positions and "probe_file" in bench.stats.advice
    probes = [
        {
            "contact_positions": [[number, 10 * n] for n in range(32)],
            "device_channel_indices": list(range(384 * number, 384 * number + 32)),
        }
        for number in range(2)
    ]
    path = tmp_path / "probe.json"
    path.write_text(json.dumps({"specification": "probeinterface", "probes": probes}))
    with Bench(old_plugin=True, probes=2, detection={"probe_file": str(path)}) as bench:
        bench.advance(0.1)
    assert len(bench.positions) == 64 and not bench.stats.advice
    assert tuple(bench.positions["imec1-ch31"].values()) == (1, 310, "", "imec1")


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"acquisition": {"stream": "imec3"}}, "no probe imec3, only imec0"),
        ({"detection": {"bad_channels": [384]}}, "0 to 383"),
        ({"photodiode": {"line": 17}}, "nidq has no line 17, which SpikeGLX calls 16"),
        ({"photodiode": {"channel": "MA0"}}, "nidq has no channel MA0"),
        ({"photodiode": {"stream": "obx0", "line": 1}}, "not among nidq, imec0"),
    ],
)
def test_a_rig_file_that_does_not_match_the_streams_is_explained(tables, words):
    with Bench() as bench:
        acquisition = {"source": "spikeglx", "address": bench.address}
        tables = {**tables, "acquisition": acquisition | tables.get("acquisition", {})}
        rig = Rig.model_validate({"screen": SCREEN, **tables})
        bench.reader = SpikeGlxReader(rig.acquisition, rig.photodiode, rig.detection)
        bench.advance(0.1)
    assert words in bench.problem + bench.stats.advice


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"acquisition": {"source": "spikeglx", "stream": "nidq"}}, "must name probes"),
        ({"photodiode": {"line": 1, "pulse_lines": [1, 2]}}, "sync wave"),
        ({"photodiode": {"line": 1, "stream": "NI-DAQ"}}, '"nidq"'),
        ({"photodiode": {"line": 1, "stream": "imec0"}}, "line = 7"),
        ({"photodiode": {"channel": "0"}}, "XA0"),
        ({"acquisition": {"source": "intan"}, "detection": {"merge_um": 40}}, "Remove merge_um"),
    ],
)
def test_settings_that_cannot_work_are_refused(tables, words):
    with pytest.raises(RigtoolError, match=words):
        validate(Rig, {"screen": SCREEN, "acquisition": {"source": "spikeglx"}, **tables}, "rig")


KEYS = st.sampled_from(["ch0_s", "ch0_x", "ch0_z", "ch0_u", "head_shankPitch"])


@given(st.dictionaries(KEYS, st.floats() | st.integers() | st.just("x")))
def test_any_geometry_is_read_or_called_malformed(changes):
    values = {"ch0_s": 0, "ch0_x": 1, "ch0_z": 2, "ch0_u": 1, **changes}
    lines = [f"{key}={value}" for key, value in values.items()]
    try:
        assert parse_geometry(lines, 1, "imec0").has_positions
    except MalformedMessage as error:
        assert "imec0" in str(error)


@pytest.mark.parametrize("reply", [b"OK\n" + b"yes\nOK\n", b"\xff" * 5000, b"OK\nnan\nOK\n"])
def test_another_kind_of_server_is_called_malformed(reply):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        settings = AcquisitionSettings(source="spikeglx", address=address)
        connections = []

        def answer():
            connections.append(server.accept()[0])
            connections[0].sendall(reply)

        threading.Thread(target=answer).start()
        batch = SpikeGlxReader(settings, None, DetectionSettings()).read()
        connections[0].close()
    assert batch.malformed and "Check the address" in batch.problem


@pytest.mark.parametrize("remote_trigger", [False, True])
def test_recording_is_started_named_and_stopped(remote_trigger, monkeypatch):
    if remote_trigger:
        monkeypatch.setattr(control, "_TAKES_EFFECT_S", 1.0)
    with Bench(remote_trigger=remote_trigger) as bench, bench.in_real_time():
        ours = record_control(bench.rig.acquisition)
        assert ours.mode() == "ACQUIRE"
        files = ours.start("séance\n7")
        first = bench.state.file_starts[2, 0]
        assert files == f"SpikeGLX's files begin at sample {first} of imec0"
        assert bench.state.metadata == {"rigtoolSession": "séance 7"}
        later = record_control(bench.rig.acquisition)  # It finds the recording under way.
        later.start("another")
        later.stop()
        assert ours.mode() == "RECORD"
        ours.stop()
        assert not bench.state.saving
        ours.start("again")
        bench.state.file_starts[2, 0] += 1  # The user has stopped it, and begun another.
        ours.stop()
        assert ours.mode() == "RECORD"
        with SpikeGlxClient(bench.address) as client:
            client.request("STOPRUN")
        wait_until(lambda: ours.mode() == "IDLE", "the run to stop")
        with pytest.raises(RigtoolError, match="Start its run"):
            ours.start("too soon")
    with pytest.raises(RigtoolError, match="Options menu"):
        ours.mode()


def test_a_recording_that_a_restart_has_ended_is_reported_until_it_goes_on(monkeypatch):
    monkeypatch.setattr("rigtool.simulation.emulator.spikeglx.acquisition._SAVING_DELAY_S", -1)
    with Bench(acquisition={"record": True}, restart_every_s=2.0) as bench:
        advice = []
        for enable in (False, True, False, True):  # It restarts in the third.
            if enable:
                with SpikeGlxClient(bench.address) as client:
                    client.request("SETRECORDENAB", 1)
            bench.advance(0.8, step_s=0.1)
            advice.append("has stopped recording" in bench.stats.advice)
    assert advice == [False, False, True, False] and bench.stats.restarts == 1


def test_a_detector_that_cannot_be_started_is_explained(monkeypatch):
    def refuse(*_):
        raise OSError(12, "Cannot allocate memory")

    monkeypatch.setattr(source, "ChildProcess", refuse)
    opened = open_source(AcquisitionSettings(source="spikeglx", address=f"127.0.0.1:{free_port()}"))
    assert opened.read() == [] and not opened.is_starting
    assert "could not start (Cannot allocate memory)" in opened.explain_silence()
    opened.close()


@pytest.mark.parametrize("fault", ["kill", pytest.param("suspend", marks=pytest.mark.slow)])
def test_the_detectors_death_is_noticed_and_survived(fault, caplog, monkeypatch):
    monkeypatch.setattr(source, "_HANGS_AFTER_S", 4.0)
    with Bench() as bench, bench.in_real_time():
        opened = open_source(bench.rig.acquisition)

        def has_spikes_after(gaps):
            bench.events += [event for event in opened.read() if isinstance(event, Spikes)]
            if len(bench.gaps_s()) != gaps or not (bench.events and len(bench.events[-1].times_s)):
                return False
            known_from_s = bench.gaps_s().max(initial=0)
            return bench.true_time_s(bench.events[-1].complete_s) > known_from_s + 0.05

        try:
            wait_until(lambda: has_spikes_after(0), "spikes")
            first = psutil.Process(opened._child.process.pid)
            getattr(first, fault)()
            wait_until(lambda: has_spikes_after(1), "spikes from another process")
            second = psutil.Process(opened._child.process.pid)
        finally:
            opened.close()
    assert not first.is_running() and not second.is_running()
    assert "being started again" in caplog.text and opened.stats.restarts == 0
    assert_all_found(bench, 1, since_s=bench.true_time_s(bench.events[0].now_s) + 0.001)


def test_listen_counts_what_arrives(cli):
    with Bench(photodiode={"line": 2}) as bench, bench.in_real_time():
        flags = "--source", "spikeglx", "--address", bench.address.removeprefix("tcp://")
        code, out, _ = cli("listen", *flags, "--json", "--seconds", 1.5)
    result = json.loads(out)
    assert code == 0 and (result["diagnosis"], result["lost"], result["missing_s"]) == ("", 0, 0)
    assert list(result["spikes"]) == list(result["positions"]) and len(result["spikes"]) == 32
    assert result["spikes"]["imec0-ch4"] > 0 and result["lines"]["nidq line 2"] > 0


@pytest.mark.slow
def test_listen_explains_an_absent_spikeglx(cli):
    flags = "--source", "spikeglx", "--address", f"127.0.0.1:{free_port()}"
    assert "enable its command server" in cli("listen", *flags, "--seconds", 0.3)[1]


@pytest.mark.slow
def test_the_emulator_runs_alone_and_the_detector_ends_with_its_parent(launch):
    flags = "--source", "spikeglx", "--address", f"127.0.0.1:{free_port()}"
    launch("emulate", *flags).wait_for("Emulating")
    listening = launch("listen", *flags, "--seconds", 2)
    listening.finish()
    assert "from 384 unit(s)" in listening.stdout and len(listening.stdout.splitlines()) < 20
    killed = launch("listen", *flags)
    wait_until(lambda: "detector" in killed.children(), "the detector")
    killed.process.kill()
    wait_until(lambda: not killed.survivors(), "the detector to end")
