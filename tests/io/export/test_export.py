import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import rigtool
from tests.helpers import cosine
from tests.io import lab_files
from tests.io.importing.small import COUNTS, STIMULUS, TRAINS

TRIALS = """
[[block]]
name = "turn"
stimulus = { kind = "grating", size_deg = 2 }
vary.direction_deg = [0, 90]
trial_s = 0.3
[[block]]
name = "coarse"
stimulus = { kind = "binary-noise", grid = [3, 3], size_deg = 5 }
duration_s = 2
[[block]]
name = "fine"
stimulus = { kind = "binary-noise", grid = [5, 6], size_deg = 5, hold_refreshes = 2 }
trial_s = 2
blank_s = 0.4
discard_s = 0.2
training = { trials = 4, repeats = 1 }
validation = { trials = 1, repeats = 2 }
[analysis]
lags = 5
compare = false
[neuron]
rate_hz = 150
scatter = 0
units = 2
"""


def assert_publishable(path):
    """Check that nwbinspector finds nothing critical, and return the file as pynapple opens it."""
    import pynapple
    from nwbinspector import Importance, inspect_nwbfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert list(inspect_nwbfile(path, importance_threshold=Importance.CRITICAL)) == []
        return pynapple.load_file(path)


def replayed_rf(cli, session, *flags):
    assert cli("replay", session, "--headless", "--export", "rf.npz", *flags)[0] == 0
    return np.load("rf.npz")["rf"]


@pytest.mark.slow
def test_a_session_with_trials_survives_nwb(cli):
    Path("p.toml").write_text(TRIALS)
    assert cli("simulate", "p.toml", "--headless", "--fast", "--out", "s")[0] == 0
    subject = ("--subject", "cat 7", "--species", "Felis catus", "--sex", "f", "--age", "P2Y")
    assert cli("export", "s", "--out", "s.nwb", *subject)[0] == 0
    file = assert_publishable("s.nwb")
    before = rigtool.open_session("s")
    rf = replayed_rf(cli, "s")
    assert np.array_equal(file["units"][1].t.round(8), before.spike_times_s["2"].round(8))
    assert np.array_equal(file["stimulus"].d[:], before.stimulus)
    trials = file.nwb.trials.to_dataframe()
    assert trials.block.tolist() == ["turn"] * 2 + ["coarse"] + ["fine"] * 6
    assert sorted(trials.direction_deg[:2]) == [0, 90] and (trials.role == "validation").sum() == 2
    assert np.allclose((trials.stimulus_time - trials.start_time)[3:], 0.4, atol=0.02)
    assert np.array_equal(file.nwb.processing["ecephys"]["receptive_fields"]["rf"][:], rf)
    assert file.nwb.subject.sex == "F"

    assert cli("import", "s.nwb", "--out", "again")[0] == 0
    after = rigtool.open_session("again")
    for name in ("stimulus", "counts", "unit", "onset_s", "follows", "role", "frame_rate_hz"):
        np.testing.assert_array_equal(getattr(after, name), getattr(before, name), name)
    assert after.header["geometry"] == before.header["geometry"]
    assert np.abs(replayed_rf(cli, "again") - rf).max() < 1e-9 < np.abs(rf).max()
    assert cli("import", "s.nwb:stimulus_1_coarse", "--out", "coarse")[0] == 0
    assert np.allclose(replayed_rf(cli, "coarse"), replayed_rf(cli, "s", "--block", "coarse"))


def test_counts_with_dropped_flips_and_a_break_survive_nwb(cli):
    onsets_s = np.arange(200) / 50 + 0.02 * (np.arange(200) > 50) + 3 * (np.arange(200) > 120)
    rigtool.create_session("s", (STIMULUS > 0) / 2 + 0.5, counts=COUNTS, frame_times_s=onsets_s)
    assert "--species" in cli("export", "s", "--out", "s.nwb")[1]
    file = assert_publishable("s.nwb")
    assert [len(file["units"][n]) for n in (0, 1)] == COUNTS.sum(axis=0).tolist()
    assert len(file["trials"]) == 2
    assert cli("import", "s.nwb", "--out", "again")[0] == 0
    before, after = map(rigtool.open_session, ("s", "again"))
    for name in ("stimulus", "counts", "onset_s", "follows", "spike_times_s"):
        np.testing.assert_equal(getattr(after, name), getattr(before, name))


def test_simultaneous_spikes_a_silent_unit_and_odd_names_are_publishable(cli):
    trains = {"a/b:c": TRAINS[0], "é": []}
    rigtool.create_session("s", STIMULUS, spike_times_s=trains, frame_rate_hz=50)
    assert cli("export", "s", "--out", "s.nwb")[0] == 0
    assert assert_publishable("s.nwb").nwb.units["unit_name"][:].tolist() == list(trains)


@pytest.mark.slow
def test_matlab_gets_the_chosen_spikes_and_gives_them_back(cli):
    flags = ("--headless", "--fast", "--duration", 12, "--set", "analysis.compare=false")
    assert cli("simulate", *flags, "--out", "s")[0] == 0
    live_s = rigtool.open_session("s").spike_times_s["1"]
    lab_files.kilosort("k", {4: live_s - 3, 9: live_s[::7] - 2.99}, labels={4: "good"})
    assert cli("add-spikes", "s", "k")[0] == 0
    assert cli("export", "s", "--out", "s.mat", "--spikes", "kilosort")[0] == 0
    saved = scipy.io.loadmat("s.mat", simplify_cells=True)
    assert saved["unit"].tolist() == ["4", "9"] and saved["label"].tolist() == ["good", "mua"]
    assert np.array_equal(saved["rf"], replayed_rf(cli, "s", "--spikes", "kilosort"))
    assert np.allclose(saved["spike_times_s"][0], live_s, atol=3e-5, rtol=0)
    assert cli("import", "s.mat", "--out", "again")[0] == 0
    assert rigtool.open_session("again").unit.tolist() == ["4", "9"]
    assert cosine(replayed_rf(cli, "again")[0], saved["rf"][0]) > 0.999


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--out a.h5", ".nwb or .mat"),
        ("--out existing.nwb", "--overwrite"),
        ("--out a.nwb --age 90", "P90D"),
        ("--out a.nwb --spikes phy", "add-spikes"),
        ("--out a.nwb --block fine", "no block"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, tmp_path, flags, words):
    rigtool.create_session("s", STIMULUS, counts=COUNTS, frame_rate_hz=50)
    Path("existing.nwb").write_text("precious")
    code, _, error = cli("export", "s", *flags.split())
    assert code == 2 and words in error and Path("existing.nwb").read_text() == "precious"
    assert {path.name for path in tmp_path.iterdir()} == {"s", "existing.nwb"}
