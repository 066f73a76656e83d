"""Units that appear in mid-run are fitted to their known frames alone."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rigtool
from rigtool.core.events import BinnedFrames
from rigtool.core.packing import pack
from rigtool.fitting import fitter, samples
from rigtool.fitting.description import describe
from rigtool.fitting.fit import fit_internals
from rigtool.fitting.late_units import usable_frames
from rigtool.fitting.models.registry import MODELS
from rigtool.session.header import Header
from rigtool.session.writer import SessionWriter
from rigtool.settings.geometry import Geometry
from tests import cells
from tests.helpers import cosine, noise

GRID = (1, 10)
TRUTH = cells.stripes(GRID)
FRAMES = 6000
HALF = FRAMES // 2


def twins(folder, frames, count=2, truth=TRUTH, per_frame=1.0):
    """Return a recording of several units with the very same spikes."""
    counts = cells.spikes(cells.simple(frames, truth), per_frame=per_frame)
    return rigtool.open_session(cells.session(folder, frames, counts.repeat(count, axis=1)))


def appearing_at(recording, first_frames, masked_value=0.0):
    """Return the recording with each unit unknown before its first frame."""
    onsets_s = np.append(recording.onset_s, np.inf)
    known_from_s = dict(zip(recording.unit.tolist(), onsets_s[first_frames], strict=True))
    late = replace(recording, known_from_s=known_from_s)
    return replace(late, counts=np.where(late.mask, late.counts, masked_value))


def fit(recording, model="sta", **options):
    return rigtool.fit_session(recording, model, **{"lags": 4, "jobs": 1, **options})


def saved_bytes(result):
    return [pack(unit_fit) for unit_fit in fit_internals(result)[1]]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return twins(tmp_path_factory.mktemp("s"), noise(FRAMES, GRID))


@given(st.integers(1, 200_000), st.floats(0, 1))
def test_the_usable_frames_are_known_and_are_most_of_those(frames, share):
    mask = np.arange(frames) >= share * frames
    usable = usable_frames(mask)
    assert not (usable & ~mask).any()
    assert usable.sum() >= 7 / 8 * mask.sum() - 1


def test_a_mask_with_a_hole_is_used_as_it_is():
    mask = np.arange(1000) // 100 != 4
    np.testing.assert_array_equal(usable_frames(mask), mask)


@pytest.mark.parametrize("model", MODELS)
def test_a_unit_that_appears_halfway_matches_its_twin(recording, model):
    result = fit(appearing_at(recording, [0, HALF]), model)
    early, late = result.rf
    assert cosine(late, TRUTH) > 0.95
    assert np.linalg.norm(late) == pytest.approx(np.linalg.norm(early), rel=0.12)
    mean_rates = result.predict(noise(3000, GRID, seed=9)).mean(axis=0)
    assert mean_rates[1] == pytest.approx(mean_rates[0], rel=0.1)
    assert mean_rates[1] == pytest.approx(1.0, rel=0.2)
    assert result.scores["r"][1] == pytest.approx(result.scores["r"][0], abs=0.08)
    assert "it appeared late, so only 44.9 s of 100.0 s are used" in result.remarks[1]


def test_a_unit_known_throughout_is_unaffected_by_late_ones(recording):
    beside_late = fit(appearing_at(recording, [0, HALF]), "rdsta,ln")
    assert saved_bytes(beside_late)[0] == saved_bytes(fit(recording, "rdsta,ln", units=["1"]))[0]


@pytest.mark.parametrize("junk", [50.0, np.nan])
def test_masked_counts_change_nothing(recording, junk):
    clean = appearing_at(recording, [HALF, FRAMES - 100])
    dirty = appearing_at(recording, [HALF, FRAMES - 100], junk)
    first, second = fit(clean, "rdsta,ln"), fit(dirty, "rdsta,ln")
    assert saved_bytes(first) == saved_bytes(second)
    np.testing.assert_equal(first.test(clean), second.test(dirty))
    flash = np.ones((5, *GRID))
    np.testing.assert_array_equal(first.predict(flash), second.predict(flash))


def test_a_unit_that_appears_near_the_end_has_three_sets_of_its_own(recording):
    result = fit(appearing_at(recording, [0, FRAMES - 700]))
    assert result.model.tolist() == ["sta", "sta"]
    assert result.scores["r"][1] > 0.6


def test_too_little_known_time_gives_a_remark_and_the_known_mean_rate(tmp_path):
    whole = twins(tmp_path, noise(3000, GRID), 3)
    result = fit(appearing_at(whole, [0, 2880, 3000]))
    assert result.model.tolist() == ["sta", "", ""]
    assert result.remarks[1] == [
        "too little known time to fit: its counts are known for 2.0 s of 50.0 s"
    ]
    predicted = result.predict(np.zeros((1, *GRID)))[0]
    assert predicted[1] == pytest.approx(whole.counts[2880:, 1].mean())
    assert np.isnan(predicted[2])


def test_a_unit_whose_fit_breaks_down_does_not_stop_the_others(recording, monkeypatch):
    """Whether a real jackknife diverges depends on rounding, so its failure is imitated."""

    def describe_or_fail(fitted, space, all_samples, grid):
        if len(all_samples) < HALF:
            raise np.linalg.LinAlgError("SVD did not converge")
        return describe(fitted, space, all_samples, grid)

    monkeypatch.setattr("rigtool.fitting.unit.describe", describe_or_fail)
    result = fit(appearing_at(recording, [HALF, 0]), "dsta")
    assert result.model.tolist() == ["", "dsta"]
    assert result.remarks[0][0] == "no model: the data are too few, or degenerate"


def test_noise_ceilings_count_only_the_known_repeats(tmp_path):
    shown = np.concatenate([np.r_[300 + 400 * n : 700 + 400 * n, 0:300] for n in range(12)])
    whole = twins(tmp_path, noise(5100, GRID)[shown])
    scores = fit(appearing_at(whole, [0, 4000]), "early-stopping").scores
    assert scores["repeats"].tolist() == [12, 6]
    np.testing.assert_allclose(scores["vaf_valmax"], 100, atol=8)
    np.testing.assert_allclose(scores["variance_explained"], 90, atol=20)


def test_a_test_uses_the_known_frames_of_both_sessions(recording, tmp_path):
    result = fit(appearing_at(recording, [0, HALF]))
    retested = result.test(appearing_at(recording, [0, HALF]))
    np.testing.assert_allclose(retested["r"], result.scores["r"], atol=1e-5)
    other = twins(tmp_path, noise(FRAMES, GRID, seed=3))
    whole_r = result.test(other)["r"]
    late_r = result.test(appearing_at(other, [HALF, FRAMES - 50]))["r"]
    assert late_r[0] == pytest.approx(whole_r[0], abs=0.08)
    assert np.isnan(late_r[1])


def test_a_test_leaves_out_the_frames_that_a_late_unit_learned_from(recording):
    """The late unit's own validation set lies in the frames that its twin learned from."""
    result = fit(appearing_at(recording, [0, FRAMES - 700]))
    r = result.test(appearing_at(recording, [FRAMES - 700] * 2))["r"]
    assert np.isfinite(r).tolist() == [False, True]


def test_fits_are_compared_only_on_the_same_frames(recording):
    late = appearing_at(recording, [0, HALF])
    first, second = fit(late), fit(late, "early-stopping")
    difference = first.scores["r"] - second.scores["r"]
    np.testing.assert_allclose(first.compare(second)["difference"], difference)
    assert np.isfinite(first.compare(fit(recording))["p"]).tolist() == [True, False]


def test_a_late_unit_is_located_from_its_known_frames(tmp_path):
    """Its masked counts follow another part of the grid, and far more strongly."""
    grid = (26, 40)
    frames = noise(4000, grid)
    truth = cells.stripes(grid, centre=(18, 8))
    late = appearing_at(twins(tmp_path, frames, 1, truth, per_frame=3), [2000])
    decoy = 100 * cells.simple(frames, cells.stripes(grid, centre=(6, 32)))
    late = replace(late, counts=np.where(late.mask, late.counts, decoy[:, np.newaxis]))
    assert cosine(fit(late, "ln").rf[0], truth) > 0.9


def test_many_starts_share_a_few_covariances(tmp_path, monkeypatch):
    decompositions = []
    eigh = samples.eigh
    monkeypatch.setattr(samples, "eigh", lambda *a, **k: decompositions.append(1) or eigh(*a, **k))
    first_frames = np.random.default_rng(0).permutation(np.arange(0, 600, 20))
    late = appearing_at(twins(tmp_path, noise(2000, GRID), 30), first_frames)
    assert set(fit(late, "dsta").model) == {"dsta"}
    assert len(decompositions) == 2 * 6  # Of the training set and of all samples, for six starts.


def test_a_saved_fit_is_found_only_under_its_own_mask(tmp_path, monkeypatch):
    whole = twins(tmp_path, noise(3000, GRID))

    def units_fitted(recording):
        monkeypatch.setattr(fitter, "open_session", lambda *_, **__: recording)
        messages = []
        fit(tmp_path, progress=messages.append)
        return [message.split()[1] for message in messages[1:]]

    late = appearing_at(whole, [0, 1500])
    assert units_fitted(replace(whole, counts=late.counts)) == ["1", "2"]  # As if silent before.
    assert units_fitted(late) == ["2"]
    assert units_fitted(appearing_at(whole, [0, 1500], masked_value=7.0)) == []
    assert units_fitted(appearing_at(whole, [0, 1000])) == ["2"]


def test_a_stored_session_with_late_units_is_fitted_and_reported(cli, tmp_path):
    frames = noise(3000, GRID).astype("f4")
    counts = cells.spikes(*[cells.simple(frames, TRUTH)] * 3).astype("f4")
    header = Header(mode="import", geometry=Geometry(rows=1, cols=10), frame_rate_hz=60)
    with SessionWriter(tmp_path / "s", header) as writer:
        for start, stop, units in [(0, 1500, "a"), (1500, 2940, "ab"), (2940, 3000, "abc")]:
            arrays = (
                np.arange(start, stop) / 60,
                frames[start:stop],
                counts[start:stop, : len(units)],
            )
            writer.append(BinnedFrames(*arrays, list(units), start > 0, end_s=stop / 60))
    code, out, err = cli("fit", tmp_path / "s", "--model", "sta", "--lags", 4, "--jobs", 1)
    assert code == 0, err
    assert "only 22.4 s of 50.0 s are used" in out
    assert "unit c: too little known time" in out
    code, _, err = cli("report", tmp_path / "s")
    assert code == 0, err
    assert "too little known time" in (tmp_path / "s" / "report.html").read_text("utf-8")


def test_other_processes_give_the_same_fits(recording):
    late = appearing_at(recording, [100, HALF], masked_value=9.0)
    assert saved_bytes(fit(late, "rdsta", jobs=2)) == saved_bytes(fit(late, "rdsta"))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_fits(recording):
    distributed = pytest.importorskip("distributed")
    late = appearing_at(recording, [100, HALF], masked_value=9.0)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with distributed.LocalCluster(n_workers=1, processes=True, **options) as cluster:
        remote = fit(late, "rdsta", dask=cluster.scheduler_address)
    np.testing.assert_allclose(remote.rf, fit(late, "rdsta").rf, atol=1e-5)
