"""Each parser, on the layouts that the vendors document and on whatever else may arrive."""

import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigtool.core.packing import UNPACKING_ERRORS, pack, unpack_as
from rigtool.rig.acquisition.analog import Comparator
from rigtool.rig.acquisition.intan_wire import SpikeParser, WaveformParser
from rigtool.rig.acquisition.open_ephys_wire import Spike, Ttl, parse_broadcast, parse_interface
from rigtool.rig.acquisition.source import SourceStats
from rigtool.rig.bus.messages import Command
from rigtool.rig.errors import MalformedMessage

COMMON_FIELDS = {"stream": "Probe", "source_node": 100, "sample_num": 777}
SPIKE = {
    "message_num": 5,
    "type": "spike",
    "spike": {**COMMON_FIELDS, "electrode": "Tétrode 2", "sorted_id": 12, "threshold": [-50.0]},
    "timestamp": 1750000000146,
}
TTL = {"message_num": 6, "type": "event", "content": COMMON_FIELDS, "data_size": 10}
DATA = {
    "message_num": 7,
    "type": "data",
    "content": {**COMMON_FIELDS, "channel_num": 0, "num_samples": 2, "sample_rate": 30000},
}
BROADCAST_FIELDS = {"stream": "Probe", "sample_rate": 30000.0, "sample_number": 777}
BROADCASTS = [
    {
        "event_type": "ttl",
        **BROADCAST_FIELDS,
        "channel_name": "TTL Input",
        "line": 2,
        "state": True,
    },
    {"event_type": "spike", **BROADCAST_FIELDS, "electrode": "E", "sorted_id": 0},
]
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    st.lists,
    max_leaves=3,
)


def plugin_json(table):
    return json.dumps(table, indent=2, ensure_ascii=False).replace("\n", "\r\n").encode()


def test_the_zmq_interface():
    assert parse_interface([b"EVENT\0", plugin_json(SPIKE), bytes(160)]) == (
        5,
        Spike("Probe", 777, "Tétrode 2.12"),
    )
    payload = bytes.fromhex("02010400000000000000")
    assert parse_interface([b"EVENT\0", plugin_json(TTL), payload]) == (
        6,
        Ttl("Probe", 777, 3, True, "100"),
    )
    _, block = parse_interface([b"DATA\0", plugin_json(DATA), struct.pack("<2f", 1, -2)])
    assert (block.rate_hz, block.channel[0], block.values.tolist()) == (30000, "1", [1, -2])


def test_a_header_cut_short_is_read_rightly_or_refused():
    header = plugin_json(SPIKE)
    parsed = []
    for length in range(len(header)):
        with suppress(MalformedMessage):
            parsed.append(parse_interface([b"EVENT\0", header[:length], b""]))
    assert set(parsed) == {(5, Spike("Probe", 777, "Tétrode 2.12"))} and len(parsed) > 40


def test_the_event_broadcaster():
    raw = bytes.fromhex("01036400112700003075000000000000000000000000f0bf02010400000000000000")
    assert parse_broadcast([b"\0\0", raw + b"metadata"]) == (
        None,
        Ttl("10001", 30000, 3, True, "100"),
    )
    raw = struct.pack("<BBHHHqdH", 2, 3, 104, 10001, 4, 99, -1, 300) + bytes(656)
    assert parse_broadcast([b"\1\0", raw]) == (None, Spike("10001", 99, "Electrode 5.300"))
    assert [parse_broadcast([b"\0\0", plugin_json(table)]) for table in BROADCASTS] == [
        (30000, Ttl("Probe", 777, 3, True, "TTL Input")),
        (30000, Spike("Probe", 777, "E")),
    ]


@pytest.mark.parametrize(
    ("parse", "parts", "words"),
    [
        (parse_interface, [b"EVENT\0", b'{"message_no": 1}'], "upgrade"),
        (parse_interface, [b"\1\0", b"{}"], "open-ephys-broadcaster"),
        (parse_broadcast, [b"DATA\0", b"{}", b""], "source open-ephys"),
    ],
)
def test_the_wrong_plugin_is_named(parse, parts, words):
    with pytest.raises(MalformedMessage, match=words):
        parse(parts)


@settings(max_examples=300)
@given(st.data(), st.sampled_from([SPIKE, TTL, DATA, *BROADCASTS]), st.binary(max_size=12))
def test_a_spoiled_header_is_read_or_refused(data, table, payload):
    table = json.loads(json.dumps(table))
    inner = data.draw(st.sampled_from([table, table.get("spike") or table.get("content") or table]))
    inner[data.draw(st.sampled_from(sorted(inner)))] = data.draw(JSON_VALUES)
    for parse, parts in (
        (parse_interface, [b"EVENT\0", plugin_json(table), payload]),
        (parse_broadcast, [b"\0\0", plugin_json(table)]),
    ):
        with suppress(MalformedMessage):
            _, message = parse(parts)
            assert type(message.sample) is int and abs(message.sample) <= 2**53
            assert message.stream.encode() is not None


@settings(max_examples=200)
@given(
    st.sampled_from([b"", b"EVENT\0", b"DATA\0", b"\0\0"]),
    st.lists(st.binary(max_size=60), max_size=3),
    st.sampled_from([b"", b"{", b"\1", b"\2"]),
)
def test_any_bytes_are_read_or_refused(first, rest, start):
    for parse in (parse_interface, parse_broadcast):
        with suppress(MalformedMessage):
            assert abs(parse([first, *(start + part for part in rest)])[1].sample) <= 2**53


def intan_spike(name, sample, kind=1):
    return struct.pack("<I5sIB", 0x3AE2710F, name, sample, kind)


def intan_block(first, *signals):
    rows = zip(*signals, strict=True) if signals else [()] * 128
    frames = (
        struct.pack(f"<I{len(row)}H", (first + n) % 2**32, *row) for n, row in enumerate(rows)
    )
    return struct.pack("<I", 0x2EF07A08) + b"".join(frames)


def feed_in_chunks(parser, data, cuts):
    cuts = sorted(cut % (len(data) + 1) for cut in cuts)
    return [
        record
        for start, stop in zip([0, *cuts], [*cuts, len(data)], strict=True)
        for record in parser.feed(data[start:stop])
    ]


@given(st.lists(st.integers(0, 10_000), max_size=10), st.binary(max_size=40))
def test_intan_spikes_survive_any_cuts_and_rubbish_between(cuts, rubbish):
    data = (
        intan_spike(b"A-000", 5)
        + rubbish
        + intan_spike(b"A-001", 6, 128)
        + intan_spike(b"B-031", 2**32 - 1)
    )
    stats = SourceStats()
    assert feed_in_chunks(SpikeParser(stats), data, cuts) == [("A-000", 5), ("B-031", 2**32 - 1)]
    assert bool(stats.malformed) == bool(rubbish)


@given(
    st.lists(st.integers(0, 10_000), max_size=10),
    st.binary(max_size=40),
    st.integers(0, 5),
    st.sampled_from([0, 7, 2**32 - 128]),
)
def test_intan_blocks_reveal_their_layout_through_any_cuts_and_rubbish(
    cuts, rubbish, signals, first
):
    sent = np.random.default_rng(signals).integers(0, 3, (3, signals, 128))
    data = rubbish + b"".join(intan_block(first + 128 * n, *block) for n, block in enumerate(sent))
    found = feed_in_chunks(WaveformParser(SourceStats()), data, cuts)
    assert [sample for sample, _ in found] == [(first + 128 * n) % 2**32 for n in range(3)]
    assert np.array_equal([block.T for _, block in found], sent)


@settings(max_examples=300)
@given(st.integers(0, 100), st.binary(max_size=20), st.integers(0, 3))
def test_a_spoiled_internal_message_raises_only_what_is_caught(offset, rubbish, replaced):
    data = pack(Command("seek", "text", 3.0))
    offset %= len(data)
    spoiled = data[:offset] + rubbish + data[offset + replaced :]
    with suppress(*UNPACKING_ERRORS):
        assert -1 <= unpack_as(Command, spoiled).validated().value < 1e12


def test_an_analog_photodiode_gives_its_edges_across_blocks_and_noise_gives_none():
    random = np.random.default_rng(0)
    light = np.arange(30_000) // 400 % 2
    for signal, expected in ((3 - 0.5 * light, np.arange(400, 30_000, 400)), (0 * light, [])):
        comparator = Comparator(None)
        noisy = signal + random.normal(0, 0.01, 30_000)
        edges = [
            edge
            for start in range(0, 30_000, 700)
            for edge in comparator.find_edges(noisy[start : start + 700], start, 30_000)
        ]
        assert [time_s * 30_000 for time_s, _ in edges] == pytest.approx(expected, abs=1)
        assert [rising for _, rising in edges] == [n % 2 == 1 for n in range(len(expected))]
