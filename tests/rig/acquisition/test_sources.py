"""Each source, through real sockets."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import zmq

from rigtool.core.errors import RigtoolError
from rigtool.core.events import Edges, Spikes
from rigtool.rig.acquisition.assembler import EventAssembler
from rigtool.rig.acquisition.open_ephys_control import RecordControl
from rigtool.rig.acquisition.registry import open_source
from rigtool.rig.acquisition.source import SourceStats
from rigtool.rig.bus.hub import bind_loopback, open_socket
from rigtool.rig.bus.keys import read_keys, write_keys
from rigtool.settings.emulator import EmulatorSettings
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings
from rigtool.simulation.emulator.feeds import PHOTODIODE, Batch, PlaybackFeed, SpontaneousFeed
from rigtool.simulation.emulator.open_ephys import BURST_S, OpenEphysEmulator
from tests.helpers import ROOT, code_blocks, free_port, shared
from tests.processes import wait_until
from tests.rig.acquisition.test_wire import intan_block, intan_spike


class Script:
    """A spike every 7 ms from three units in turn, and a photodiode edge every 20 ms."""

    rate_hz, channels = 30_000.0, 2

    def __init__(self):
        spikes = [(f"Electrode {1 + n % 3 // 2}", n % 3 % 2, 0.5 + 0.007 * n) for n in range(300)]
        self._batch = Batch(
            0, spikes, [(0.5 + 0.02 * n, PHOTODIODE, n % 2 == 0) for n in range(100)]
        )

    def take(self, now_s):
        batch, self._batch = self._batch, Batch(0)
        return Batch(now_s, batch.spikes, batch.ttls)


def stream(
    feed, seconds, source="open-ephys", diode=None, rate_hz=None, chatter=True, abort=None, **faults
):
    """Send on simulated time, and give what the adapter made of it."""
    wanted = AcquisitionSettings(source=source, sample_rate_hz=rate_hz, abort_line=abort)
    emulator = OpenEphysEmulator(
        wanted, diode, EmulatorSettings(drift_ppm=0, **faults), feed, True, chatter
    )
    adapter, events = open_source(emulator.acquisition, emulator.photodiode), []
    try:
        wait_until(
            lambda: adapter.read() or "there, but" in adapter.explain_silence(), "a connection"
        )
        time.sleep(0.2)
        for now_s in np.arange(0, seconds, BURST_S):
            emulator.burst(now_s)
            time.sleep(0.001)
            events += adapter.read()
        time.sleep(0.2)
        return events + adapter.read(), adapter.stats
    finally:
        adapter.close()
        emulator.close()


def spikes_of(events):
    return sorted(
        (t, e.units[u])
        for e in events
        if isinstance(e, Spikes)
        for t, u in zip(e.times_s, e.unit_index, strict=True)
    )


def edges_of(events, line="light"):
    return [t for e in events if isinstance(e, Edges) and e.line == line for t in e.times_s]


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("open-ephys", {}),
        ("open-ephys", {"old_plugin": True, "cut_headers": 0.3}),
        ("open-ephys", {"diode": PhotodiodeSettings(channel="ADC1")}),
        ("open-ephys-broadcaster", {}),
        ("open-ephys-broadcaster", {"raw": True, "rate_hz": 30_000}),
    ],
)
def test_open_ephys_gives_every_spike_and_edge_and_keeps_its_promises(source, options):
    events, stats = stream(Script(), 3, source, **{"diode": PhotodiodeSettings(line=3), **options})
    times_s, units = zip(*spikes_of(events), strict=True)
    assert times_s == pytest.approx(300.5 + 0.007 * np.arange(300), abs=1e-4)
    assert units[:3] == ("Electrode 1", "Electrode 1.1", "Electrode 2")
    assert edges_of(events) == pytest.approx(300.5 + 0.02 * np.arange(100), abs=1e-4)
    assert not stats.malformed and stats.lost == (0 if source == "open-ephys" else None)
    messages = [event for event in events if isinstance(event, Spikes)]
    for earlier, later in pairwise(messages):
        assert later.times_s.min(initial=np.inf) >= earlier.complete_s


@pytest.mark.parametrize("source", ["open-ephys", "open-ephys-broadcaster"])
def test_the_abort_line_comes_through_and_no_other(source):
    feed = Script()
    feed._batch.ttls = [(0.6, 5, True), (0.7, 6, True), (0.8, 5, False)]
    events, _ = stream(feed, 1, source, abort=5)
    assert edges_of(events, "abort") == pytest.approx([300.6, 300.8], abs=1e-4)


def test_lost_messages_are_counted_and_cover_every_missing_spike():
    events, stats = stream(Script(), 3, lost_messages=0.05)
    messages = [event for event in events if isinstance(event, Spikes)]
    gaps = [(a.complete_s, b.now_s) for a, b in pairwise(messages) if b.seq > a.seq + 1]
    arrived = {round((time_s - 300.5) / 0.007) for time_s, _ in spikes_of(events)}
    missing = [300.5 + 0.007 * n for n in set(range(300)) - arrived]
    assert 3 < len(missing) <= stats.lost
    assert all(any(start <= time_s <= end for start, end in gaps) for time_s in missing)


@pytest.mark.parametrize("source", ["open-ephys", "open-ephys-broadcaster"])
@pytest.mark.parametrize(
    "fault",
    [
        {"restart_every_s": 1.6, "silent_s": 0.2},
        {"restart_every_s": 1.6, "old_plugin": True},
        {"loop_every_s": 1.6},
    ],
)
def test_a_restart_or_a_loop_starts_the_numbering_again(source, fault):
    events, stats = stream(Script(), 3, source, **fault)
    messages = [event for event in events if isinstance(event, Spikes)]
    (restart,) = [later for earlier, later in pairwise(messages) if later.seq <= earlier.seq]
    assert stats.restarts == 1 and restart.now_s < 0.2 and not stats.lost


@pytest.mark.parametrize(
    ("source", "place"),
    [("open-ephys", {"address": "127.0.0.1:1"}), ("open-ephys-broadcaster", {"stream": "NI"})],
)
def test_a_photodiode_on_another_stream_comes_with_both_pulse_trains(source, place):
    events, _ = stream(Script(), 3, source, PhotodiodeSettings(line=1, pulse_lines=(1, 2), **place))
    own, other, light = (edges_of(events, line) for line in ("pulse", "other_pulse", "light"))
    assert own[-3:] == pytest.approx([301.5, 302, 302.5], abs=1e-4) and len(light) == 100
    assert light[50] == pytest.approx(other[-3], abs=1e-4) and other[-3] > 340


def test_with_no_counter_a_long_silence_is_unknown_time():
    assembler = EventAssembler(SourceStats(sample_rate_hz=1000), 0, has_photodiode=False)
    numbers = []
    for sample in (100, 900, 5000, 5100):
        assembler.spike("a", sample)
        numbers += [event.seq for event in assembler.take()]
    assert numbers == [0, 1, 3, 4]


@pytest.mark.parametrize("source", ["open-ephys", "open-ephys-broadcaster"])
def test_a_real_recording_streams_through_the_emulator(source):
    folder = shared("open-ephys-recording")
    recorded = Counter()
    for path in folder.rglob("clusters.npy"):
        recorded.update(path.parent.name + f".{n}" * bool(n) for n in np.load(path).tolist())
    feed = PlaybackFeed(folder)
    _, stats = stream(feed, feed.end_s + 0.5, source, chatter=False)
    assert stats.spikes == recorded and recorded.total() > 1000 and stats.edges.total() == 128


def test_open_ephys_own_listener_understands_the_emulator():
    from open_ephys.streaming import EventListener

    wanted = AcquisitionSettings(source="open-ephys-broadcaster")
    emulator = OpenEphysEmulator(
        wanted,
        PhotodiodeSettings(line=3),
        EmulatorSettings(),
        Script(),
        any_ports=True,
        chatter=False,
    )
    listener, spikes, ttls = (
        EventListener(port=int(emulator.acquisition.address.split(":")[-1])),
        [],
        [],
    )
    thread = threading.Thread(target=listener.start, args=(ttls.append, spikes.append), daemon=True)
    thread.start()
    time.sleep(0.5)
    for now_s in np.arange(0, 3, BURST_S):
        emulator.burst(now_s)
    wait_until(lambda: (len(spikes), len(ttls)) == (300, 100), "the listener", 20)
    listener.stop()
    thread.join()
    listener.context.destroy(0)
    emulator.close()
    assert {ttl["line"] for ttl in ttls} == {2} and [ttl["state"] for ttl in ttls[:2]] == [
        True,
        False,
    ]
    assert {"amp2", "sorted_id", "sample_rate"} < spikes[0].keys()
    samples = [spike["sample_number"] for spike in spikes]
    assert samples != sorted(samples)


def test_the_heartbeat_answers_and_recording_is_started_named_and_stopped():
    emulator = OpenEphysEmulator(
        AcquisitionSettings(source="open-ephys"), None, EmulatorSettings(), SpontaneousFeed(1), True
    )
    with open_socket(zmq.REQ) as client:
        client.connect(f"tcp://127.0.0.1:{int(emulator.acquisition.address.split(':')[-1]) + 1}")
        client.send_json({"application": "test", "uuid": "1", "type": "heartbeat"})
        wait_until(lambda: emulator.burst(0) or client.poll(0), "a reply")
        assert client.recv() == b"heartbeat received"
    for _ in range(2):
        control = RecordControl(emulator.acquisition)
        control.start("cell 7")
        control.stop()
        emulator.http.mode = "RECORD"  # The second time, the user has already pressed Record.
    assert emulator.http.log == [
        "RECORD",
        "rigtool session cell 7",
        "ACQUIRE",
        "rigtool session cell 7",
    ]
    emulator.close()
    with pytest.raises(RigtoolError, match="File menu"):
        control.mode()


def three_ports():
    while True:
        first, servers = free_port(), []
        try:
            servers.extend(socket.create_server(("127.0.0.1", first + n)) for n in range(3))
            return first, servers
        except OSError:
            for server in servers:
                server.close()


def test_intan_through_a_wrap_of_its_counter():
    port, servers = three_ports()
    source, events = (
        open_source(
            AcquisitionSettings(source="intan", address=f"127.0.0.1:{port}"),
            PhotodiodeSettings(line=2),
        ),
        [],
    )
    wait_until(lambda: source.read() or "sample rate" in source.explain_silence(), "a connection")
    commands, waves, spikes = (server.accept()[0] for server in servers)
    source.read()
    assert commands.recv(99) == b"get sampleratehertz"
    commands.sendall(b"Return: SampleRateHertz 20000")
    wait_until(lambda: source.read() or source.stats.sample_rate_hz, "the rate")
    first = 2**32 - 128 * 10
    for n in range(20):
        spikes.sendall(intan_spike(b"A-007", (first + 128 * n + 5) % 2**32))
        waves.sendall(intan_block(first + 128 * n, [1 + 2 * (n % 2)] * 128))
        time.sleep(0.005)
        events += source.read()
    wait_until(lambda: events.extend(source.read()) or len(spikes_of(events)) == 20, "spikes", 20)
    starts = first + 128 * np.arange(20)
    assert spikes_of(events) == [((start + 5) / 20_000, "A-007") for start in starts]
    assert edges_of(events) == (starts[1:] / 20_000).tolist() and not source.stats.restarts
    for each in (commands, waves, spikes, *servers):
        each.close()
    wait_until(lambda: source.read() or "not open" in source.explain_silence(), "the loss", 20)
    source.close()


def test_lsl_with_the_documented_sender(tmp_path):
    pytest.importorskip("pylsl")
    (tmp_path / "lsl.cfg").write_text(
        "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\n"
        "MachineAddresses = {127.0.0.1}\nListenAddress = 127.0.0.1\n"
        "[lab]\nKnownPeers = {127.0.0.1}\n"
    )
    (tmp_path / "my_amplifier.py").write_text(
        "import time\ndef read_block():\n    time.sleep(0.02)\n"
        "    now_s = time.monotonic()\n"
        "    return now_s, {7: [now_s - 0.01, now_s - 0.005], 9: [now_s - 0.002]}\n"
    )
    (tmp_path / "send.py").write_text(code_blocks("docs/sources.md", "python")[0])
    env = {**os.environ, "LSLAPICFG": str(tmp_path / "lsl.cfg")}
    with subprocess.Popen([sys.executable, "send.py"], cwd=tmp_path, env=env) as sender:
        try:
            command = [
                sys.executable,
                "-m",
                "rigtool",
                "listen",
                "--source",
                "lsl",
                "--json",
                "--seconds",
                "4",
            ]
            heard = json.loads(subprocess.check_output(command, env=env, cwd=ROOT))
        finally:
            sender.kill()
    assert (
        heard["spikes"]["7"] == pytest.approx(2 * heard["spikes"]["9"], abs=2)
        and heard["spikes"]["9"] > 20
    )
    assert heard["lost"] is None and heard["diagnosis"] == ""


@pytest.mark.parametrize("sender", ["our keys", "other keys", "no keys"])
def test_with_keys_only_our_own_bridge_is_heard(tmp_path, sender):
    for name in ("our keys", "other keys"):
        write_keys(tmp_path / name)
    with open_socket(zmq.PUB) as bridge:
        if sender != "no keys":
            read_keys(tmp_path / sender).secure_server(bridge)
        port = bridge.bind_to_random_port("tcp://127.0.0.1")
        source = open_source(
            AcquisitionSettings(address=f"127.0.0.1:{port}", keys=str(tmp_path / "our keys"))
        )

        def settled():
            bridge.send_json({"rigtool": 1, "seq": 0, "time_s": 1.0, "spikes": {"a": [0.5]}})
            return source.read() or "refuses" in source.explain_silence()

        wait_until(settled, "a message or a refusal", 20)
        source.close()
    assert bool(source.stats.spikes) == (sender == "our keys")


def test_oversized_and_malformed_messages_are_counted_and_skipped():
    bridge, address = bind_loopback(zmq.PUB)
    source = open_source(AcquisitionSettings(address=address))
    good = {"rigtool": 1, "seq": 0, "time_s": 1.0, "edges": [[0.5, 1], [0.6, False]]}
    first = wait_until(lambda: bridge.send_json(good) or source.read(), "a message")
    assert first[0].rising.tolist() == [True, False]
    for message in (bytes(5 << 20), b"{", json.dumps({**good, "seq": 9}).encode()):
        bridge.send(message)
    wait_until(lambda: source.read() is None or source.stats.lost == 8, "the good message", 20)
    assert source.stats.malformed == 2
    source.close()
    bridge.close()
