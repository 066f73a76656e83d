"""Exports leave out a late unit's unknown time, and an import of them does too."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import rigtool
from rigtool.cli.main import main
from rigtool.core.events import Spikes
from rigtool.mapping.engine.fields import collect_fields
from rigtool.mapping.engine.whole_session import analyse_session
from rigtool.session.reader import SessionReader
from rigtool.session.writer import SessionWriter

POOLED = """
[[block]]
name = "coarse"
stimulus = { kind = "binary-noise", grid = [3, 3], size_deg = 5 }
trial_s = 1
blank_s = 0.2
training = { trials = 3, repeats = 1 }
validation = { trials = 1, repeats = 1 }
[[block]]
name = "fine"
stimulus = { kind = "binary-noise", grid = [4, 5], size_deg = 4 }
pool = true
trial_s = 2
blank_s = 0.4
discard_s = 0.2
training = { trials = 2, repeats = 1 }
validation = { trials = 1, repeats = 1 }
[[block]]
name = "turn"
stimulus = { kind = "grating", size_deg = 2 }
vary.direction_deg = [0, 90]
trial_s = 1
[analysis]
lags = 5
compare = false
[neuron]
rate_hz = 150
scatter = 0
units = 4
"""
# The share of the session after which each unit appears. The last misses both maps.
APPEAR_AT = (0.0, 0.2, 0.6, 0.95)
ARRAYS = ("stimulus", "counts", "mask", "unit", "onset_s", "follows", "role", "frame_rate_hz")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A folder with the session "late", and its exports late.nwb and late.mat."""
    folder = tmp_path_factory.mktemp("late_units")
    (folder / "p.toml").write_text(POOLED)
    flags = ["--headless", "--fast", "--seed", "1", "--out", str(folder / "all")]
    assert main(["simulate", str(folder / "p.toml"), *flags]) == 0
    with SessionReader(folder / "all") as reader:
        header, events = reader.header, list(reader.events())
    with SessionWriter(folder / "late", header) as writer:
        for position, event in enumerate(events):
            if isinstance(event, Spikes):
                units = sum(position >= share * len(events) for share in APPEAR_AT)
                seen = event.unit_index < units
                event = replace(
                    event,
                    units=event.units[:units],
                    unit_index=event.unit_index[seen],
                    times_s=event.times_s[seen],
                )
            writer.append(event)
    for name in ("late.nwb", "late.mat"):
        assert main(["export", str(folder / "late"), "--out", str(folder / name)]) == 0
    return folder


def live_rf(session, block=None):
    with SessionReader(Path(session)) as reader:
        engine = analyse_session(reader, block)
    return collect_fields(engine.mapper, engine.units, engine.grid).rf


def assert_same_map(copy, original, block=None):
    before, after = rigtool.open_session(original, block), rigtool.open_session(copy)
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(after, name), getattr(before, name), name)
    rf = live_rf(original, block)
    assert rf[:2].any(axis=(1, 2, 3)).all()
    np.testing.assert_array_equal(live_rf(copy), rf)


def inspect(path):
    """Return the names of nwbinspector's checks that fail critically, or over observed time."""
    from nwbinspector import Importance, inspect_nwbfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [
            message.check_function_name
            for message in inspect_nwbfile(path)
            if message.importance.value >= Importance.CRITICAL.value
            or "observed" in message.check_function_name
        ]


def test_nwb_observes_each_unit_from_when_it_appeared(exported):
    from pynwb import NWBHDF5IO

    recording = rigtool.open_session(exported / "late")
    known_share = recording.mask.mean(axis=0)
    assert 1 == known_share[0] > known_share[1] > known_share[2] > known_share[3] == 0
    assert inspect(exported / "late.nwb") == []
    with NWBHDF5IO(exported / "late.nwb", "r") as reader:
        intervals_s = np.concatenate(reader.read().units["obs_intervals"][:])
    assert intervals_s[0, 0] <= recording.onset_s[0]
    np.testing.assert_allclose(intervals_s[1:, 0], list(recording.known_from_s.values()), atol=0.05)
    assert (intervals_s[:, 1] > recording.onset_s[-1]).all()


def test_matlab_has_nan_and_a_mask(exported):
    recording = rigtool.open_session(exported / "late")
    saved = scipy.io.loadmat(exported / "late.mat")
    np.testing.assert_array_equal(saved["mask"], recording.mask)
    np.testing.assert_array_equal(
        saved["counts"], np.where(recording.mask, recording.counts, np.nan)
    )


@pytest.mark.parametrize("name", ["late.nwb", "late.mat"])
def test_an_import_has_the_same_mask_and_the_identical_field(cli, exported, name):
    code, out, _ = cli("import", exported / name, "--out", "again")
    assert code == 0 and "3 unit(s) appeared late" in out
    assert_same_map("again", exported / "late")


def test_another_map_in_the_file_has_its_own_mask(cli, exported):
    assert cli("import", f"{exported / 'late.nwb'}:stimulus_1_coarse", "--out", "again")[0] == 0
    assert_same_map("again", exported / "late", "coarse")


@pytest.mark.parametrize("name", ["counts.nwb", "counts.mat"])
def test_the_mask_survives_with_counts_alone(cli, exported, name):
    mat = exported / "late.mat"
    assert cli("import", mat, "--counts", mat, "--out", "counted")[0] == 0
    assert not rigtool.open_session("counted").spike_times_s
    assert cli("export", "counted", "--out", name)[0] == 0
    if name.endswith(".nwb"):
        assert inspect(name) == []
    assert cli("import", name, "--out", "again")[0] == 0
    assert_same_map("again", exported / "late")


def resave(exported, **changes):
    """Save the MATLAB export as edited.mat, after passing some variables through functions."""
    saved = scipy.io.loadmat(exported / "late.mat")
    variables = {name: value for name, value in saved.items() if not name.startswith("__")}
    variables |= {name: change(variables[name]) for name, change in changes.items()}
    scipy.io.savemat("edited.mat", variables, long_field_names=True)


def test_units_that_were_reordered_in_matlab_keep_their_masks(cli, exported):
    resave(exported, **dict.fromkeys(("unit", "spike_times_s", "known_from_s"), np.flipud))
    assert cli("import", "edited.mat", "--out", "again")[0] == 0
    assert_same_map("again", exported / "late")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"counts": lambda counts: np.where(counts == 2, np.nan, counts)}, "NaN"),
        ({"known_from_s": lambda times_s: times_s[:2]}, "known_from_s"),
        ({"map_settings": lambda _: "{"}, "map_settings"),
    ],
)
def test_a_damaged_export_is_refused(cli, exported, changes, words):
    resave(exported, **changes)
    code, _, error = cli("import", "edited.mat", "--counts", "edited.mat", "--out", "again")
    assert code == 2 and words in error and not Path("again").exists()
