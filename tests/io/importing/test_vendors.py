"""One recording, saved in each acquisition system's own format, must give the same session."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest

from rigtool import open_session
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import recording_parts
from rigtool.io.readers.spikes import read_spikes
from rigtool.io.readers.trains import ReadOptions
from rigtool.io.readers.vendors import read_vendor_lines
from tests.io import lab_files, raw_files
from tests.io import vendor_files as files
from tests.io.importing.small import COUNTS, ONSETS_S, STIMULUS, TRAINS, check, refusal

BY_RATE = ("--stimulus", "s.npy", "--frame-rate", 50, "--spikes")
# Frames 50 to 99 are shown while recording is paused, less any that a block of voltage runs into.
PAUSE_S = (1.0, 2.0)


@pytest.fixture(autouse=True)
def stimulus(cli):
    np.save("s.npy", STIMULUS)


def flags(spikes, frames=None):
    return "--stimulus", "s.npy", "--spikes", spikes, "--frame-times", frames or spikes


def said(cli, *arguments):
    """Import with these flags, and return what was printed and the recording."""
    shutil.rmtree("said", ignore_errors=True)
    code, out, error = cli("import", *arguments, "--out", "said")
    assert code == 0, error
    return " ".join(out.split()), open_session("said")


def spikes(start_s=0.0, pause_s=(0, 0)):
    """Return units 1 and 2 of channel 3, for a stimulus that begins at `start_s`."""
    kept = [train[(train < pause_s[0]) | (train > pause_s[1])] for train in TRAINS]
    return {(3, 1): kept[0] + start_s, (3, 2): kept[1] + start_s}


def cells(trains_s):
    return {unit: times_s for (_, unit), times_s in trains_s.items()}


def neuralynx(trains_s, onsets_s, spans_s):
    files.neuralynx_spikes("rec/TT3.ntt", cells(trains_s), first_wire=8)
    files.neuralynx_spikes("rec/TT4.ntt", {})
    files.neuralynx_voltage("rec/CSC1.ncs", spans_s)
    # The other port changes in the middle of pulses.
    other = files.pulses(onsets_s[::7] + 0.001, 4)
    files.neuralynx_events("rec/Events.nev", {0: other, 1: files.pulses(onsets_s, 4)})
    return "rec"


def legacy(trains_s, onsets_s, spans_s):
    files.legacy_spikes("rec/TT3.spikes", cells(trains_s), "TT 3", wires=4)
    files.legacy_spikes("rec/SE0.spikes", {})
    files.legacy_voltage("rec/100_CH1.continuous", spans_s)
    lines = {0: files.pulses(onsets_s[::7]), 2: files.pulses(onsets_s)}
    files.legacy_events("rec/all_channels.events", lines)
    Path("rec/messages.events").write_text("5 Software time: 1@1000000Hz\n")
    return "rec"


def blackrock(trains_s, onsets_s, spans_s):
    files.blackrock_voltage("r.ns6", spans_s)
    return files.blackrock("r.nev", (trains_s, files.pulses(onsets_s, 2)))


def plexon(trains_s, onsets_s, spans_s):
    starts_s, stops_s = zip(*spans_s, strict=True)
    events = {(259, "Stop"): stops_s, (1, "Event001"): onsets_s, (258, "Start"): starts_s}
    return files.plexon("r.plx", trains_s, events)


def spike2(trains_s, onsets_s, spans_s):
    return files.spike2("r.smr", trains_s, {(3, "frames"): onsets_s}, spans_s)


def tdt(trains_s, onsets_s, spans_s):
    epocs = {"Frm/": onsets_s, "Tick": np.arange(5.0)}
    files.tdt_block("rec", 1.6e9, spans_s[-1][1], {"eNe1": trains_s}, epocs)
    return "rec"


def neuroexplorer(trains_s, onsets_s, _):
    first, second = trains_s.values()
    variables = [(0, "sig3a", first), (0, "sig3b", second), (3, "sig3a_wf", first)]
    return files.neuroexplorer("r.nex", [*variables, (1, "frames", onsets_s)])


UNITS = {
    neuralynx: ["chTT3#8#1", "chTT3#8#2"],
    legacy: ["TT3#1", "TT3#2"],
    blackrock: ["ch3#1", "ch3#2"],
    plexon: ["sig003 ch3#1", "sig003 ch3#2"],
    spike2: ["nw-3 ch0#1", "nw-3 ch0#2"],
    tdt: ["ch3#1", "ch3#2"],
    neuroexplorer: ["sig3a", "sig3b"],
}


@pytest.mark.parametrize("write", UNITS)
@pytest.mark.parametrize("start_s", [0.5, 731.25])
def test_spikes_and_frames_are_on_one_clock_and_a_name_is_obeyed(cli, write, start_s):
    path = write(spikes(start_s), ONSETS_S + start_s, [(start_s - 0.5, start_s + 4.5)])
    assert check(cli, *flags(path)).unit.tolist() == UNITS[write]
    check(cli, *flags(f"{path}:{UNITS[write][1]}", path), counts=COUNTS[:, 1:], out="one")
    assert UNITS[write][0] in refusal(cli, *flags(f"{path}:nonsense", path))
    assert "no line 'nonsense'" in refusal(cli, *flags(path, f"{path}:nonsense"))
    assert "no segment 2" in refusal(cli, *flags(path), "--segment", 2)


@pytest.mark.parametrize("write", [neuralynx, legacy, blackrock, plexon, spike2])
def test_time_in_a_pause_is_left_out_and_not_silent(cli, write):
    path = write(spikes(0, PAUSE_S), ONSETS_S[1:3], [(0, PAUSE_S[0]), (PAUSE_S[1], 4.5)])
    out, recording = said(cli, *BY_RATE, path)
    shown = np.rint(recording.onset_s * 50).astype(int)
    assert set(range(200)) - set(shown) in (set(range(50, 100)), set(range(51, 100)))
    assert np.array_equal(recording.counts[shown != 50], COUNTS[shown[shown != 50]])
    assert "paused 1 time(s)" in out


def test_a_gap_in_the_voltage_is_no_pause_if_spikes_were_saved_in_it(cli):
    check(cli, *BY_RATE, neuralynx(spikes(), ONSETS_S, [(0, 0.5), (1.5, 2)]))


@pytest.mark.parametrize("write", [neuralynx, legacy, blackrock])
def test_kilosort_is_put_on_the_clock_of_the_recording_through_its_pause(cli, write):
    first_s, pause_s = 1024 * 64 / 30_000, 5.0  # A whole number of every format's blocks.

    def on_clock(times_s):
        return 40 + times_s + pause_s * (times_s >= first_s)

    onsets_s = ONSETS_S + first_s - 2 + 1e-6
    path = write({}, on_clock(onsets_s), [(40, 40 + first_s - 1e-6), (45 + first_s, 50)])
    trains_s = {"4": TRAINS[0] + onsets_s[0], "9": TRAINS[1] + onsets_s[0]}
    assert check(cli, *flags(lab_files.kilosort("ks", trains_s), path)).unit.tolist() == ["4", "9"]

    second = {unit: train[train > first_s] - first_s for unit, train in trains_s.items()}
    second_flags = flags(lab_files.kilosort("second", second), path)
    start = refusal(cli, *second_flags).split()[-1]
    counts = said(cli, *second_flags, "--start-sample", start)[1].counts
    assert np.array_equal(counts, COUNTS[100:])


def test_kilosort_beside_legacy_events_with_no_voltage_asks_for_its_start(cli):
    events = files.legacy_events("rec/all_channels.events", {0: files.pulses(ONSETS_S + 3)})
    folder = lab_files.kilosort("ks", {"0": TRAINS[0] + 1, "1": TRAINS[1] + 1})
    assert "--start-sample N" in refusal(cli, *flags(folder, events))
    check(cli, *flags(folder, events), "--start-sample", 60_000)


def test_legacy_open_ephys_lines_empty_files_and_a_late_start(cli):
    legacy(spikes(7), ONSETS_S + 7, [(7, 12)])
    assert "no spikes in SE0.spikes" in said(cli, *flags("rec", "rec/all_channels.events:3"))[0]
    assert "--start-sample 0" in refusal(cli, *BY_RATE, "rec")
    check(cli, *BY_RATE, "rec", "--start-sample", 0)
    assert "Leave out --start-sample" in refusal(cli, *flags("rec"), "--start-sample", 0)
    with Path("rec/TT3.spikes").open("ab") as file:
        file.write(b"\4\0\0")
    assert "TT3.spikes ends within a record" in said(cli, *flags("rec"))[0]
    Path("rec/TT3.spikes").unlink()
    assert "holds no spikes" in refusal(cli, *flags("rec/SE0.spikes", "rec"))


def test_legacy_open_ephys_experiments_are_never_mixed(cli):
    legacy({(3, 1): TRAINS[1]}, ONSETS_S, [(0, 5)])
    files.legacy_voltage("rec/100_2.continuous", [(0, 5)])  # Channel 2, as GUI 0.5 names it.
    files.legacy_spikes("rec/Shank_2.spikes", {0: TRAINS[0]}, "Shank_2")
    files.legacy_spikes("rec/TT3_2.spikes", cells(spikes(2)), "TT 3")
    files.legacy_events("rec/all_channels_2.events", {0: files.pulses(ONSETS_S + 2)})
    Path("day").mkdir()
    Path("rec").rename("day/Record Node 101")
    assert "--segment N" in refusal(cli, *flags("day"))
    assert check(cli, *flags("day"), "--segment", 2).unit.tolist() == ["TT3#1", "TT3#2"]
    first = check(cli, *flags("day"), "--segment", 1, out="first")
    assert first.unit.tolist() == ["Shank_2#0", "TT3#1"]
    mixed = flags("day/Record Node 101/TT3_2.spikes", "day/Record Node 101/all_channels.events")
    assert "clocks differ" in refusal(cli, *mixed)


def test_legacy_open_ephys_streams_keep_their_own_clocks(cli):
    files.legacy_spikes("rec/Electrode1.spikes", cells(spikes(1)))
    files.legacy_events("rec/100_Probe.events", {0: files.pulses(ONSETS_S + 1)})
    files.legacy_events("rec/101_Card.events", {1: files.pulses(ONSETS_S + 1.3)})
    assert "--stream NAME" in refusal(cli, *flags("rec", "rec:1"))
    check(cli, *flags("rec", "rec:1"), "--stream", "Probe")
    listed = '<STREAM name="Probe"><SPIKECHANNEL name="e" filename="Electrode1.spikes"/></STREAM>'
    Path("rec/structure.openephys").write_text(listed)
    check(cli, *flags("rec", "rec:1"), out="listed")
    assert "another stream" in refusal(cli, *flags("rec", "rec:2"))


def test_neuralynx_events_apart_from_their_folder_and_listed_time_stamps(cli):
    neuralynx(spikes(9001), ONSETS_S + 9001, [(9000, 9006)])
    check(cli, *flags("rec/TT3.ntt", "rec/Events.nev:port1/bit2"))
    Path("rec/Events.nev").rename("Events.nev")
    check(cli, *flags("rec", "Events.nev"), out="apart")
    np.savetxt("f.txt", 1e6 * (ONSETS_S + 9001))
    listed = (*flags("rec", "f.txt"), "--frame-time-unit", "us")
    check(cli, *listed, "--start-sample", 9_000_000_000, out="listed")


def test_neuralynx_pauses_come_from_the_events_if_there_is_no_voltage(cli):
    trains_s = cells(spikes(50, PAUSE_S))
    files.neuralynx_spikes("rec/ST1.nst", {cell: t[t < 51] for cell, t in trains_s.items()})
    later = {cell: t[t > 51] for cell, t in trains_s.items()}
    files.neuralynx_spikes("rec/ST1_0001.nst", later, "ST1")
    marks = [(50, "Starting"), (51, "Stopping"), (52, "Starting"), (55, "Stopping")]
    files.neuralynx_events("rec/Events.nev", {}, [(t, f"{verb} Recording") for t, verb in marks])
    out, recording = said(cli, *BY_RATE, "rec")
    assert np.array_equal(recording.counts, np.delete(COUNTS, range(50, 100), axis=0))
    assert "are joined" in out


def test_neuralynx_copies_and_restarts_are_never_merged(cli):
    files.neuralynx_spikes("rec/SE1.nse", {0: np.concatenate(TRAINS)})
    files.neuralynx_spikes("rec/SE1 cut.nse", cells(spikes()), "SE1")
    files.neuralynx_events("rec/Events.nev", {0: files.pulses(ONSETS_S)})
    out, recording = said(cli, *flags("rec"))
    assert len(recording.unit) == 3 and "may hold the same spikes" in out
    check(cli, *flags("rec:SE1 cut.nse", "rec"))
    files.neuralynx_events("rec/Events_0001.nev", {0: files.pulses(ONSETS_S[:9])})
    assert "--segment N" in refusal(cli, *flags("rec"))
    check(cli, *flags("rec:SE1 cut.nse", "rec"), "--segment", 1, out="first")


def test_pulses_that_go_low_are_not_timed_by_their_ends(cli):
    files.neuralynx_spikes("rec/SE1.nse", cells(spikes()))
    low = [(t, 1 - word) for t, word in files.pulses(ONSETS_S)]
    files.neuralynx_events("rec/Events.nev", {0: low})
    assert "ttl=0: 200 edges" in refusal(cli, *flags("rec"))
    assert check(cli, *flags("rec", "rec:Events event_id=11 ttl=0")).onset_s[0] == 0


def test_codes_that_return_to_zero_are_not_timed_by_the_zeros(cli):
    words = [event for n, t in enumerate(ONSETS_S) for event in files.pulses([t], 1 << n % 3)]
    files.blackrock("rec.nev", (spikes(), words))
    assert "nonzero: 200 edges" in refusal(cli, *flags("rec.nev"))
    assert check(cli, *flags("rec.nev", "rec.nev:nonzero")).onset_s[0] == 0


def test_a_tdt_block_by_its_tank_its_folder_or_any_file(cli):
    files.tdt_block("tank/B.1", 1.6e9, 6, {"eNe1": spikes(1)}, {"Frm/": ONSETS_S + 1})
    for n, path in enumerate(["tank", "tank/B.1/Mouse-B.1.tsq", "tank/B.1/Mouse-B.1.tev"]):
        check(cli, *flags(path, "tank/B.1"), out=f"s{n}")
    files.tdt_block("tank/B.2", 1.6e9 + 60, 6, {"eNe1": spikes(1)}, {"Frm/": ONSETS_S + 1})
    assert "B.2" in refusal(cli, *flags("tank"))
    refusal(cli, *flags("tank/B.1", "tank/B.2"))


def test_tdt_stores_and_sort_codes(cli):
    first = {**spikes(), (3, 0): ONSETS_S[:5], (3, 31): ONSETS_S[:3]}
    rows = files.tdt_block("block", 1.6e9, 5, {"eNe1": first, "eNe2": {(3, 1): TRAINS[1]}})
    out, recording = said(cli, *BY_RATE, "block")
    assert recording.counts.sum() == COUNTS.sum() + 8 + len(TRAINS[1])
    assert "outlier spikes are kept as units of their own: eNe1 ch3#31" in out
    assert "unsorted spikes are kept as units of their own: eNe1 ch3#0" in out
    check(cli, *BY_RATE, "block:eNe1", "--labels", "sorted")

    Path("block/sort/Mine").mkdir(parents=True)
    codes = [{1: 7, 2: 5}.get(code, 0) for _, _, code in rows]
    Path("block/sort/Mine/eNe1.SortResult").write_bytes(bytes(1024) + bytes(codes))
    assert "--sort Mine" in said(cli, *BY_RATE, "block")[0]
    offline = (*BY_RATE, "block:eNe1", "--labels", "sorted", "--sort")
    recording = check(cli, *offline, "Mine", counts=COUNTS[:, ::-1], out="offline")
    assert recording.unit.tolist() == ["ch3#5", "ch3#7"]
    assert "'Mine'" in refusal(cli, *offline, "mine")


@pytest.mark.parametrize("version", [(2, 2), (2, 3), (3, 0)])
def test_blackrock_agrees_with_neo(cli, version):
    from neo.rawio import BlackrockRawIO

    trains_s = {**spikes(1), (7, 0): ONSETS_S[:4], (7, 255): ONSETS_S[:9]}
    files.blackrock("r.nev", (trains_s, files.pulses(ONSETS_S + 1, 6)), version=version)
    reader = BlackrockRawIO("r.nev")
    reader.parse_header()
    trains = read_spikes(Location.of("r.nev"), ReadOptions())
    assert list(trains.times_s) == reader.header["spike_channels"]["name"].tolist()
    for index, times_s in enumerate(trains.times_s.values()):
        assert np.array_equal(times_s, reader.get_spike_timestamps(0, 0, index) / 30_000)
    stamps, _, words = reader.get_event_timestamps(0, 0, 0)
    line = trains.lines["digital_input_port/6"]
    assert np.array_equal(line.times_s, stamps[words == "6"] / 30_000)
    assert (trains.labels["ch7#0"], trains.labels["ch7#255"]) == ("unsorted", "invalidated")
    check(cli, *flags("r.nev"), "--labels", "sorted")  # Two bits with the same pulses are one line.


def test_neuralynx_agrees_with_neo(cli):
    from neo.rawio import NeuralynxRawIO

    files.neuralynx_spikes("rec/SE1.nse", cells(spikes(77)), first_wire=5)
    files.neuralynx_events("rec/Events.nev", {0: files.pulses(ONSETS_S + 76.5)})
    reader = NeuralynxRawIO("rec")
    reader.parse_header()
    trains = read_spikes(Location.of("rec"), ReadOptions())
    assert list(trains.times_s) == reader.header["spike_channels"]["name"].tolist()
    stamps = reader.get_spike_timestamps(0, 0, 1)
    assert np.array_equal(trains.times_s["chSE1#5#2"], reader.rescale_spike_timestamp(stamps))
    assert set(reader.header["event_channels"]["name"]) < set(trains.lines)


def test_a_blackrock_clock_that_was_reset(cli):
    before = ({(3, 1): ONSETS_S + 20}, [])
    files.blackrock("r.nev", before, (spikes(1), [(t + 1, n) for n, t in enumerate(ONSETS_S)]))
    assert "--segment N" in refusal(cli, *flags("r.nev"))
    check(cli, *flags("r.nev"), "--segment", 2)


def test_spike2_events_as_spikes_and_channels_with_one_title(cli):
    levels = np.add.outer(ONSETS_S, [0, 0.002]).ravel()
    events = {(2, "cell"): TRAINS[0], (3, "cell"): TRAINS[1], (4, "diode"): levels}
    files.spike2("r.smr", {}, events)
    assert "r.smr:NAME" in refusal(cli, *BY_RATE, "r.smr")
    assert "diode/odd" in refusal(cli, *flags("r.smr:cell 0,cell 1", "r.smr"))
    check(cli, *flags("r.smr:cell 0,cell 1", "r.smr:diode/odd"))


def test_a_nex_file_that_is_cut_short_is_refused(cli):
    path = files.neuroexplorer("r.nex", [(0, "a", TRAINS[0])])
    path.write_bytes(path.read_bytes()[:-40])
    assert "ends within the spikes of a" in refusal(cli, *BY_RATE, path)


def test_a_name_after_kilosort_open_ephys_or_raw_voltage(cli):
    lab_files.kilosort("ks", {"3": TRAINS[0], "17": TRAINS[1], "20": ONSETS_S})
    check(cli, *BY_RATE, "ks/spike_times.npy:3,17")
    lab_files.open_ephys("oe", 0, 1, trains_s={"0": TRAINS[0], "4": TRAINS[1]})
    check(cli, *BY_RATE, "oe:Electrode 1.4", counts=COUNTS[:, 1:], out="one")
    raw = raw_files.spikeglx(np.zeros((100, raw_files.CHANNELS)))
    for path in ("ks", "oe", raw):
        assert "Leave out :good" in refusal(cli, *BY_RATE, f"{path}:good")
    assert "not imec1" in refusal(cli, *BY_RATE, raw, "--stream", "imec1")


def test_a_dry_run_is_told_what_is_read_and_what_is_not(cli):
    neuralynx(spikes(), ONSETS_S, [(0, 5)])
    files.neuralynx_spikes("rec/TT9.ntt", {1: ONSETS_S})
    lab_files.kilosort("ks", {"3": TRAINS[0]})
    with recording_parts() as parts:
        read_spikes(Location.of("rec:TT3"), ReadOptions())
        read_spikes(Location.of("ks"), ReadOptions())
    folder, sorter = parts[Path("rec")], parts[Path("ks")]
    assert folder["TT3"] == ["spike times of 2 unit(s)"]
    assert folder["TT9"] == folder["voltage (1 .ncs file(s))"] == sorter["ops.npy"] == []
    assert sorter["spike_clusters.npy"] == ["each spike's unit"]


@pytest.mark.parametrize("seed", range(5))
def test_each_bit_of_random_words_is_a_line_of_its_own(cli, seed):
    words = np.random.default_rng(seed).integers(0, 2**16, 60)
    files.neuralynx_events("Events.nev", {0: list(enumerate(words.tolist()))})
    lines = read_vendor_lines(Path("Events.nev"), ReadOptions())
    rebuilt = sum(
        np.searchsorted(lines[f"Events/board0/port0/bit{bit}"].times_s, range(60), "right") % 2
        << bit
        for bit in range(16)
    )
    assert np.array_equal(rebuilt, words)


def test_pauses_are_found_in_files_of_spikes_alone(cli):
    trains_s = spikes(0, PAUSE_S)
    files.legacy_spikes("rec/SE0.spikes", cells(trains_s), resumed_s=2)
    known_s = read_spikes(Location.of("rec"), ReadOptions()).known_s
    pooled_s = np.concatenate(list(trains_s.values()))
    expected_s = [-np.inf, pooled_s[pooled_s < 1].max(), pooled_s[pooled_s > 1].min(), np.inf]
    np.testing.assert_allclose(known_s.ravel(), expected_s)

    marks = {(0xFFF9, code): [time_s] for code, time_s in {0: 0, 2: 1, 3: 2, 1: 5}.items()}
    files.blackrock("rec.nev", (trains_s | marks, []), version=(3, 0))
    counts = said(cli, *BY_RATE, "rec.nev")[1].counts
    assert np.array_equal(counts, np.delete(COUNTS, range(50, 100), axis=0))


def test_voltage_that_begins_a_moment_late_costs_no_frame(cli):
    check(cli, *BY_RATE, blackrock(spikes(), ONSETS_S, [(0.0034, 4.2)]))


def test_blackrock_voltage_with_a_time_stamp_for_each_sample(cli):
    files.blackrock("rec.nev", (spikes(0, PAUSE_S), []), version=(3, 0))
    header = struct.pack("<8sBBI272xII16xI66x", b"BRSMPGRP", 3, 0, 380, 30, 10**9, 1)
    samples = (struct.pack("<BQIh", 1, n * 10**6, 1, 0) for n in range(5000) if n // 1000 != 1)
    Path("rec.ns2").write_bytes(header + b"".join(samples))
    known_s = read_spikes(Location.of("rec.nev"), ReadOptions()).known_s
    np.testing.assert_allclose(known_s, [[0, 1], [2, 5]], atol=1e-4)
