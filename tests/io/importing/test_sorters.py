from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from rigtool.io.readers.location import Location
from rigtool.io.readers.spikes import read_spikes
from rigtool.io.readers.trains import ReadOptions
from tests.helpers import shared
from tests.io import lab_files
from tests.io.importing.small import COUNTS, ONSETS_S, STIMULUS, TRAINS, check, refusal

SORTED = {"3": TRAINS[0], "17": TRAINS[1]}
FLAGS = ("--stimulus", "s.npy", "--frame-rate", 50, "--spikes")


@pytest.fixture(autouse=True)
def stimulus(cli):
    np.save("s.npy", STIMULUS)


@pytest.mark.parametrize("version", [2, 4, "phy"])
def test_kilosort_and_phy_with_their_labels(cli, version):
    lab_files.kilosort("k s", {**SORTED, "5": ONSETS_S}, version, {3: "good", 5: "noise"})
    assert check(cli, *FLAGS, "k s").unit.tolist() == ["3", "17"]
    check(cli, *FLAGS, "k s/spike_times.npy", "--labels", "Good", counts=COUNTS[:, :1], out="b")
    all_units = read_spikes(Location.of("k s"), ReadOptions(labels=("all",)))
    assert all_units.labels == {"3": "good", "5": "noise", "17": "mua"}
    assert "good, mua, noise" in refusal(cli, *FLAGS, "k s", "--labels", "fine")
    assert not Path("executed").exists()


def test_a_sample_rate_that_is_code_is_asked_for(cli):
    folder = lab_files.kilosort("k", SORTED)
    (folder / "params.py").write_text(f"sample_rate = 3 or {lab_files.TRAP}")
    assert "--sample-rate" in refusal(cli, *FLAGS, "k")
    check(cli, *FLAGS, "k", "--sample-rate", 30000)
    np.save("k/spike_clusters.npy", np.zeros(3, int))
    assert "3 clusters" in refusal(cli, *FLAGS, "k", "--sample-rate", 30000)
    assert not Path("executed").exists()


@pytest.mark.parametrize("old", [False, True], ids=["GUI 0.6", "GUI 0.5"])
def test_open_ephys_gives_spikes_frame_times_and_kilosorts_start(cli, old):
    pulses = np.add.outer(ONSETS_S + 12, [0, 0.002]).ravel(), np.arange(400) % 2 == 0
    lines = {1: (np.arange(11.0, 16), np.arange(5) % 2 == 0), 3: pulses}
    live = {"0": TRAINS[0] + 12, "4": TRAINS[1] + 12}
    data = lab_files.open_ephys("oe", 10.5, 17, lines, live, old)
    flags = ("--stimulus", "s.npy", "--frame-times", "oe", "--spikes")
    assert check(cli, *flags, "oe").unit.tolist() == ["Electrode 1", "Electrode 1.4"]
    since_start = {unit: train + 1.5 for unit, train in SORTED.items()}
    check(cli, *flags, lab_files.kilosort(data / "kilosort4", since_start), out="inside")
    check(cli, *flags, lab_files.kilosort("elsewhere", since_start), out="apart")
    np.savetxt("f.txt", ONSETS_S + 1.5)
    listed = (*flags[:3], "f.txt", "--spikes", data / "kilosort4")
    assert "--start-sample 315000" in refusal(cli, *listed)
    check(cli, *listed, "--start-sample", 0, out="listed")
    assert "TTL/1: 5 edges" in refusal(cli, *flags[:3], "oe:1", "--spikes", "oe")


def test_several_recordings_are_listed(cli):
    for name in ("a", "b"):
        lab_files.open_ephys(f"oe/{name}", 0, 1, trains_s=SORTED)
    assert "2 recordings" in refusal(cli, *FLAGS, "oe")


def test_the_real_open_ephys_recording_agrees_with_open_ephys_own_reader():
    from open_ephys.analysis import Session

    folder = shared("open-ephys-recording")
    reference = Session(str(folder)).recordnodes[0].recordings[0]
    trains = read_spikes(Location.of(folder), ReadOptions())
    assert len(reference.spikes) == 8
    for electrode in reference.spikes:
        name = electrode.metadata.name
        found = [train for unit, train in trains.times_s.items() if unit.partition(".")[0] == name]
        samples = np.rint(4e4 * np.sort(np.concatenate(found)))
        assert np.array_equal(samples, electrode.sample_numbers)
    total = sum(len(electrode.sample_numbers) for electrode in reference.spikes)
    assert len(trains.pooled()) == total > 1000
    edges = Counter(
        (int(name.rpartition("/")[2]), round(4e4 * time_s), bool(rising))
        for name, line in trains.lines.items()
        for time_s, rising in zip(line.times_s, line.rising, strict=True)
    )
    events = reference.events
    assert edges == Counter(zip(events.line, events.sample_number, events.state == 1, strict=True))
    assert edges.total() == 128


def test_another_labs_nwb_file(cli):
    shown = (255 * (STIMULUS > 0)).astype(np.uint8)
    lab_files.nwb("a.nwb", {**SORTED, "20": []}, shown, ONSETS_S)
    late = {unit: train + 0.1 for unit, train in SORTED.items()}
    lab_files.nwb("late.nwb", late, shown, ONSETS_S + 0.1)
    check(cli, "--stimulus", "late.nwb", *FLAGS[2:], "late.nwb", out="late")
    assert check(cli, "a.nwb").unit.tolist() == ["3", "17"]
    assert "'noise'" in refusal(cli, "a.nwb:nose")


def test_other_vendors_through_neo(cli):
    lab_files.nex("a.nex", {"sig1a": TRAINS[0], "sig1b": TRAINS[1]}, {"frames": ONSETS_S})
    flags = ("--stimulus", "s.npy", "--spikes", "a.nex", "--frame-times", "a.nex")
    assert check(cli, *flags).unit.tolist() == ["sig1a", "sig1b"]
    check(cli, *FLAGS, lab_files.plx("a.plx", {1: TRAINS[0], 2: TRAINS[1]}), out="plexon")


@pytest.mark.parametrize("name", ["a.pkl", "a.nev", "a.plx", "a.smr", "a.ntt", "a.nwb", "a.csv"])
def test_a_damaged_file_or_a_pickle_is_named(cli, name):
    Path(name).write_bytes(b"cbuiltins\nopen\n(Vexecuted\nVw\ntR.")
    assert name in refusal(cli, *FLAGS, name)
    assert not Path("executed").exists()


def test_phys_labels_overrule_kilosorts_and_a_blank_id_is_named(cli):
    folder = lab_files.kilosort("k", {**SORTED, "5": ONSETS_S}, labels={5: "good"})
    info = folder / "cluster_info.tsv"
    info.write_text("cluster_id\tKSLabel\tgroup\n3\tgood\t\n5.0\tgood\tnoise\n\t\tgood\n\t\t\n")
    assert check(cli, *FLAGS, "k").unit.tolist() == ["3", "17"]
    remarks = read_spikes(Location.of("k"), ReadOptions()).remarks
    assert "cluster_info.tsv has a label with no id, not used: good" in remarks
    assert "1 unit(s) labelled noise are left out: 5" in remarks
    info.write_text("cluster_id\tgroup\n5\tnoise\n5\tgood\n")
    assert "both noise and good" in refusal(cli, *FLAGS, "k")
    info.write_text("cluster_id\tgroup\n5.5\tnoise\n")
    assert "'5.5' is not a cluster's number" in refusal(cli, *FLAGS, "k")
