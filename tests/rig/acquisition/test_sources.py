"""Each source, through real sockets."""

import json
import math
import os
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from unittest import mock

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
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings, host_and_port
from rigtool.simulation.emulator import plugins
from rigtool.simulation.emulator.feeds import PHOTODIODE, Batch, PlaybackFeed, SpontaneousFeed
from rigtool.simulation.emulator.open_ephys import BURST_S, OpenEphysEmulator
from tests.helpers import ROOT, code_blocks, free_port, shared
from tests.processes import wait_until


class ScriptedFeed:
    """A spike every 7 ms from three units in turn, and a photodiode edge every 20 ms."""

    rate_hz = 30_000.0
    channels = 2

    def __init__(self, ttls=None):
        units = [("Electrode 1", 0), ("Electrode 1", 1), ("Electrode 2", 0)]
        spikes = [(*units[n % 3], 0.5 + 0.007 * n) for n in range(300)]
        light = [(0.5 + 0.02 * n, PHOTODIODE, n % 2 == 0) for n in range(100)]
        self._batch = Batch(0, spikes, ttls or light)

    def take_batch(self, now_s):
        batch, self._batch = self._batch, Batch(0)
        return Batch(now_s, batch.spikes, batch.ttls)


class ObservedPublisher:
    """A plugin's PUB socket that counts its messages, and can tell when it has a subscriber."""

    def __init__(self, queue):
        self._socket = open_socket(zmq.XPUB, queue)
        self.bind = self._socket.bind
        self.close = self._socket.close
        self.messages = 0

    def send(self, part, flags=0):
        self._socket.send(part, flags)
        if not flags & zmq.SNDMORE:
            self.messages += 1

    def has_subscriber(self):
        return self._socket.closed or self._socket.poll(0)  # It is closed if its port was taken.


def observed_emulator(*arguments, **options):
    """Return an emulator on free ports, and its `ObservedPublisher`s."""
    publishers = []

    def open_observed_socket(kind, queue):
        if kind != zmq.PUB:
            return open_socket(kind, queue)
        publishers.append(ObservedPublisher(queue))
        return publishers[-1]

    with (
        mock.patch.object(plugins, "open_socket", open_observed_socket),
        mock.patch.object(plugins, "_direct_send", lambda publisher: publisher.send),
    ):
        return OpenEphysEmulator(*arguments, any_ports=True, **options), publishers


def stream(
    feed,
    seconds,
    source_name="open-ephys",
    photodiode=None,
    rate_hz=None,
    chatter=True,
    abort_line=None,
    burst_s=BURST_S,
    **faults,
):
    """Send a feed through the emulator on simulated time; return the source's events and stats."""
    settings = AcquisitionSettings(
        source=source_name, sample_rate_hz=rate_hz, abort_line=abort_line
    )
    emulator, publishers = observed_emulator(
        settings, photodiode, EmulatorSettings(drift_ppm=0, **faults), feed, chatter=chatter
    )
    source = open_source(emulator.acquisition, emulator.photodiode)
    events = []

    def is_connected():
        source.read()
        subscribed = all(publisher.has_subscriber() for publisher in publishers)
        return subscribed and "there, but" in source.explain_silence()

    try:
        wait_until(is_connected, "a connection")
        # A busy computer must not look like a stream whose ticks have stopped.
        with mock.patch("rigtool.rig.acquisition.assembler._TICK_TIMEOUT_S", math.inf):
            for now_s in np.arange(0, seconds, burst_s):
                emulator.send_burst(now_s)
                while source.stats.messages < sum(publisher.messages for publisher in publishers):
                    readable, _, _ = zmq.select(source.sockets, [], [], timeout=120)
                    assert readable, "gave up waiting for a burst"
                    events += source.read()
        return events, source.stats
    finally:
        source.close()
        emulator.close()


def spike_events(events):
    return [event for event in events if isinstance(event, Spikes)]


def spikes_of(events):
    """Return each spike's (time, unit), in order of time."""
    return sorted(
        (time_s, event.units[unit])
        for event in spike_events(events)
        for time_s, unit in zip(event.times_s, event.unit_index, strict=True)
    )


def edges_of(events, line="light"):
    """Return the times of one line's edges."""
    on_line = [event for event in events if isinstance(event, Edges) and event.line == line]
    return [time_s for event in on_line for time_s in event.times_s]


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("open-ephys", {}),
        ("open-ephys", {"old_plugin": True, "cut_headers": 0.3}),
        ("open-ephys", {"photodiode": PhotodiodeSettings(channel="ADC1")}),
        ("open-ephys-broadcaster", {}),
        ("open-ephys-broadcaster", {"raw": True, "rate_hz": 30_000}),
    ],
)
def test_open_ephys_gives_every_spike_and_edge_and_keeps_its_promises(source, options):
    options = {"photodiode": PhotodiodeSettings(line=3), **options}
    events, stats = stream(ScriptedFeed(), 3, source, **options)
    times_s, units = zip(*spikes_of(events), strict=True)
    assert times_s == pytest.approx(300.5 + 0.007 * np.arange(300), abs=1e-4)
    assert units[:3] == ("Electrode 1", "Electrode 1.1", "Electrode 2")
    assert edges_of(events) == pytest.approx(300.5 + 0.02 * np.arange(100), abs=1e-4)
    assert not stats.malformed and stats.lost == (0 if source == "open-ephys" else None)
    for earlier, later in pairwise(spike_events(events)):
        assert later.times_s.min(initial=np.inf) >= earlier.complete_s


def test_an_emulator_that_has_stalled_does_not_seem_to_restart():
    events, stats = stream(ScriptedFeed(), 4, "open-ephys-broadcaster", burst_s=1.5)
    assert len(spikes_of(events)) == 300 and not stats.restarts


@pytest.mark.parametrize("source", ["open-ephys", "open-ephys-broadcaster"])
def test_the_abort_line_comes_through_and_no_other(source):
    feed = ScriptedFeed(ttls=[(0.6, 5, True), (0.7, 6, True), (0.8, 5, False)])
    events, _ = stream(feed, 1, source, abort_line=5)
    assert edges_of(events, "abort") == pytest.approx([300.6, 300.8], abs=1e-4)


def test_lost_messages_are_counted_and_cover_every_missing_spike():
    events, stats = stream(ScriptedFeed(), 3, lost_messages=0.05)
    gaps = [
        (earlier.complete_s, later.now_s)
        for earlier, later in pairwise(spike_events(events))
        if later.seq > earlier.seq + 1
    ]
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
    events, stats = stream(ScriptedFeed(), 3, source, **fault)
    pairs = pairwise(spike_events(events))
    (restart,) = [later for earlier, later in pairs if later.seq <= earlier.seq]
    assert stats.restarts == 1 and restart.now_s < 0.2 and not stats.lost


@pytest.mark.parametrize(
    ("source", "place"),
    [("open-ephys", {"address": "127.0.0.1:1"}), ("open-ephys-broadcaster", {"stream": "NI"})],
)
def test_a_photodiode_on_another_stream_comes_with_both_pulse_trains(source, place):
    events, _ = stream(
        ScriptedFeed(), 3, source, PhotodiodeSettings(line=1, pulse_lines=(1, 2), **place)
    )
    pulses = edges_of(events, "pulse")
    other_pulses = edges_of(events, "other_pulse")
    light = edges_of(events, "light")
    assert pulses[-3:] == pytest.approx([301.5, 302, 302.5], abs=1e-4) and len(light) == 100
    assert light[50] == pytest.approx(other_pulses[-3], abs=1e-4) and other_pulses[-3] > 340


def test_with_no_counter_a_long_silence_is_unknown_time():
    assembler = EventAssembler(SourceStats(sample_rate_hz=1000), 0, has_photodiode=False)
    numbers = []
    for sample in (100, 900, 5000, 5100):
        assembler.add_spike("a", sample)
        numbers += [event.seq for event in assembler.take_events()]
    assert numbers == [0, 1, 3, 4]


@pytest.mark.parametrize("source", ["open-ephys", "open-ephys-broadcaster"])
def test_a_real_recording_streams_through_the_emulator(source):
    folder = shared("open-ephys-recording")
    recorded = Counter()
    for path in folder.rglob("clusters.npy"):
        electrode = path.parent.name
        for sorted_id in np.load(path).tolist():
            recorded[f"{electrode}.{sorted_id}" if sorted_id else electrode] += 1
    feed = PlaybackFeed(folder)
    _, stats = stream(feed, feed.end_s + 0.5, source, chatter=False)
    assert stats.spikes == recorded and recorded.total() > 1000 and stats.edges.total() == 128


def test_open_ephys_own_listener_understands_the_emulator():
    from open_ephys.streaming import EventListener

    emulator, publishers = observed_emulator(
        AcquisitionSettings(source="open-ephys-broadcaster"),
        PhotodiodeSettings(line=3),
        EmulatorSettings(),
        ScriptedFeed(),
        chatter=False,
    )
    _, port = host_and_port(emulator.acquisition.address)
    listener = EventListener(port=port)
    spikes, ttls = [], []
    thread = threading.Thread(target=listener.start, args=(ttls.append, spikes.append), daemon=True)
    thread.start()
    wait_until(publishers[-1].has_subscriber, "the subscription")
    for now_s in np.arange(0, 3, BURST_S):
        emulator.send_burst(now_s)
    wait_until(lambda: (len(spikes), len(ttls)) == (300, 100), "the listener")
    listener.stop()
    thread.join()
    listener.context.destroy(0)
    emulator.close()
    assert {ttl["line"] for ttl in ttls} == {2}
    assert [ttl["state"] for ttl in ttls[:2]] == [True, False]
    assert {"amp2", "sorted_id", "sample_rate"} < spikes[0].keys()
    samples = [spike["sample_number"] for spike in spikes]
    assert samples != sorted(samples)


def open_ephys_emulator(**keys):
    settings = AcquisitionSettings(source="open-ephys", **keys)
    return OpenEphysEmulator(settings, None, EmulatorSettings(), SpontaneousFeed(1), not keys)


def test_a_heartbeat_crashes_the_emulator_and_rigtool_sends_none():
    emulator = open_ephys_emulator()
    source = open_source(emulator.acquisition)
    began_s = time.monotonic()

    def has_crashed():
        emulator.send_burst(time.monotonic() - began_s)
        source.read()
        return emulator.has_crashed

    # A client that sends heartbeats does so every second or two.
    wait_until(lambda: has_crashed() or time.monotonic() > began_s + 2.5, "2.5 s")
    assert not emulator.has_crashed and source.stats.messages
    _, port = host_and_port(emulator.acquisition.address)
    with open_socket(zmq.REQ) as client:
        client.connect(f"tcp://127.0.0.1:{port + 1}")
        client.send_json({"application": "test", "uuid": "1", "type": "heartbeat"})
        wait_until(has_crashed, "the crash")
    wait_until(lambda: source.read() is None or "No ZMQ" in source.explain_silence(), "the loss")
    source.close()
    emulator.close()


def test_an_emulator_that_cannot_have_its_http_port_frees_the_others():
    opened = []

    def open_noted_socket(*arguments):
        opened.append(open_socket(*arguments))
        return opened[-1]

    with socket.create_server(("127.0.0.1", 0)) as taken:
        keys = {"record": True, "control_port": taken.getsockname()[1]}
        with (
            mock.patch.object(plugins, "open_socket", open_noted_socket),
            pytest.raises(RigtoolError, match="Close Open Ephys"),
        ):
            open_ephys_emulator(address=f"127.0.0.1:{free_port()}", **keys)
    assert opened and all(each.closed for each in opened)


def test_the_emulator_loses_the_same_messages_on_any_port():
    first, second = (stream(ScriptedFeed(), 1.5, lost_messages=0.1)[0] for _ in range(2))
    assert 100 < len(spikes_of(first)) < 140 and spikes_of(first) == spikes_of(second)


def test_a_recording_that_has_ended_early_is_reported(caplog):
    emulator = open_ephys_emulator()
    control = RecordControl(emulator.acquisition)
    control.start("cell 7")
    emulator.http.mode = "IDLE"
    control.stop()
    emulator.close()
    assert "had stopped recording" in caplog.text and emulator.http.mode == "IDLE"


def test_recording_is_started_named_and_stopped():
    emulator = open_ephys_emulator()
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
    command = [sys.executable, "-m", "rigtool", "listen", "--source", "lsl", "--json"]

    def listen():
        """Return the summary, unless the sender was too slow to start."""
        output = subprocess.check_output([*command, "--seconds", "4"], env=env, cwd=ROOT)
        summary = json.loads(output)
        return summary if summary["spikes"].get("9", 0) > 20 else None

    with subprocess.Popen([sys.executable, "send.py"], cwd=tmp_path, env=env) as sender:
        try:
            summary = wait_until(listen, "the sender's spikes")
        finally:
            sender.kill()
    counts = summary["spikes"]
    assert counts["7"] == pytest.approx(2 * counts["9"], abs=2) and counts["9"] > 20
    assert summary["lost"] is None and summary["diagnosis"] == ""


@pytest.mark.parametrize("sender", ["our keys", "other keys", "no keys"])
def test_with_keys_only_the_bridge_with_the_same_keys_is_read(tmp_path, sender):
    for name in ("our keys", "other keys"):
        write_keys(tmp_path / name)
    with open_socket(zmq.PUB) as bridge:
        if sender != "no keys":
            read_keys(tmp_path / sender).secure_server(bridge)
        port = bridge.bind_to_random_port("tcp://127.0.0.1")
        source = open_source(
            AcquisitionSettings(address=f"127.0.0.1:{port}", keys=str(tmp_path / "our keys"))
        )

        def is_settled():
            bridge.send_json({"rigtool": 1, "seq": 0, "time_s": 1.0, "spikes": {"a": [0.5]}})
            return source.read() or "refuses" in source.explain_silence()

        wait_until(is_settled, "a message or a refusal")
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
    wait_until(lambda: source.read() is None or source.stats.lost == 8, "the good message")
    assert source.stats.malformed == 2
    source.close()
    bridge.close()


def test_a_bridges_unit_over_the_limit_costs_the_others_nothing(monkeypatch):
    monkeypatch.setattr("rigtool.rig.acquisition.source.MAX_UNITS", 2)
    bridge, address = bind_loopback(zmq.PUB)
    source = open_source(AcquisitionSettings(address=address))
    source.stats.count_spikes("c", 0)
    spikes = {"a": [0.1], "b": [0.2, 0.3], "c": [0.4]}
    message = {"rigtool": 1, "seq": 0, "time_s": 1.0, "spikes": spikes}
    events = wait_until(lambda: bridge.send_json(message) or source.read(), "a message")
    assert spikes_of(events[:1]) == [(0.1, "a"), (0.4, "c")] and events[0].units == ["a", "c"]
    assert "over 2 units" in source.stats.last_problem
    source.close()
    bridge.close()


def test_a_broadcasters_brief_disconnection_is_unknown_time():
    publisher, address = bind_loopback(zmq.XPUB)
    source = open_source(AcquisitionSettings(source="open-ephys-broadcaster", address=address))
    spike = {"event_type": "spike", "stream": "a", "electrode": "E", "sorted_id": 0}

    def seq_of_spike(sample):
        body = json.dumps({**spike, "sample_rate": 1000, "sample_number": sample})
        publisher.send_multipart([b"\1\0", body.encode()])
        return wait_until(source.read, "the spike")[0].seq

    def bind_again():
        with suppress(zmq.ZMQError):  # The port is freed a little after the close.
            return publisher.bind(address)

    wait_until(lambda: source.read() or publisher.poll(0), "the subscription")
    assert [seq_of_spike(100), seq_of_spike(200)] == [0, 1]
    publisher.close()
    publisher = open_socket(zmq.XPUB)
    wait_until(bind_again, "the port")
    wait_until(lambda: source.read() or publisher.poll(0), "the subscription")
    assert [seq_of_spike(500), seq_of_spike(600)] == [3, 4]
    source.close()
    publisher.close()


def test_listen_says_that_a_link_has_stopped(cli, monkeypatch):
    monkeypatch.setattr("rigtool.cli.listen._SILENT_AFTER_S", 0.2)
    bridge, address = bind_loopback(zmq.XPUB)
    message = {"rigtool": 1, "seq": 0, "time_s": 1.0, "spikes": {"a": [0.5]}}
    thread = threading.Thread(target=lambda: bridge.poll(60_000) and bridge.send_json(message))
    thread.start()
    flags = "--source", "rigtool", "--address", address
    result = json.loads(cli("listen", *flags, "--json", "--seconds", 1.5)[1])
    thread.join()
    bridge.close()
    assert result["spikes"] == {"a": 1} and "Nothing has come for" in result["diagnosis"]


@pytest.mark.parametrize("host", ["rig..lab", "a" * 64])
def test_a_host_name_that_could_not_be_looked_up_is_refused(host):
    with pytest.raises(ValueError, match="not a host and a port"):
        AcquisitionSettings(source="intan", address=f"{host}:5000")
