import hashlib

import numpy as np
import pytest

import rigtool
from rigtool.core.packing import pack, unpack
from tests import cells
from tests.helpers import code_blocks, cosine, free_port, noise
from tests.processes import wait_until

GRID = (1, 10)
TRUTH = cells.stripes(GRID)


def two_cells_and_a_silent_one(folder, frames):
    counts = cells.spikes(cells.simple(frames, TRUTH), cells.simple(frames, -TRUTH))
    return cells.session(folder, frames, np.column_stack([counts, np.zeros(len(frames))]))


@pytest.fixture
def session(tmp_path):
    return two_cells_and_a_silent_one(tmp_path / "s", noise(3000, GRID))


def test_export_and_prediction(cli, session):
    stimulus = np.zeros((8, 10))
    stimulus[3] = np.sign(TRUTH[1, 0])
    np.save("new.npy", stimulus)
    flags = ["--lags", 5, "--jobs", 1, "--predict", "new.npy", "--export", "f.npz"]
    code, out, _ = cli("fit", session, "--model", "early-stopping", "--against", "sta", *flags)
    arrays = np.load("f.npz", allow_pickle=False)
    assert code == 0
    assert "unit 3: too few spikes" in out
    assert "need repeats" in out
    assert arrays["unit"].tolist() == ["1", "2", "3"]
    np.testing.assert_allclose(arrays["lag_s"], np.arange(5) / 60)
    assert cosine(arrays["rf"][1, :4], -TRUTH) > 0.9
    assert not arrays["rf"][2].any()
    predicted = arrays["prediction"]
    assert predicted.shape == (8, 3)
    assert predicted[:, 0].argmax() == 4  # One frame after the flash.
    assert predicted[0, 0] == predicted[2, 0]  # Grey came before.
    assert np.isnan(arrays["explainable_vaf"]).all()
    assert np.isfinite(arrays["against_p"]).tolist() == [True, True, False]


def test_repeats_give_the_ceilings(tmp_path):
    frames = noise(2400, GRID)[np.r_[400:2400, np.tile(np.arange(400), 12)]]
    counts = cells.spikes(cells.simple(frames, TRUTH), per_frame=0.15)
    folder = cells.session(tmp_path / "s", frames, counts)
    scores = rigtool.fit_session(folder, "early-stopping", lags=4, resamplings=4).scores
    assert scores["repeats"] == 12
    signal = 5 * 0.15**2  # A half square's variance is five times its squared mean.
    assert scores["vaf"] / scores["vaf_valmax"] == pytest.approx(1 / (1 + 0.15 / 12 / signal), 0.04)
    assert scores["explainable_vaf"] >= max(90, min(100, scores["vaf_valmax"]))
    assert 70 < scores["information_explained"] < 110
    assert 60 < scores["variance_explained"] < 110


def test_a_model_is_tested_on_another_stimulus_but_never_on_its_own(cli, session, tmp_path):
    sparse = noise(2000, GRID, 5) * (np.random.default_rng(0).random((2000, *GRID)) < 0.3)
    other = two_cells_and_a_silent_one(tmp_path / "sparse", sparse)
    fit = rigtool.fit_session(session, "sta", lags=4, jobs=1)
    assert (fit.test(other)["r"][:2] > 0.5).all()
    np.testing.assert_allclose(fit.test(session)["r"], fit.scores["r"], atol=1e-5)
    start = two_cells_and_a_silent_one(tmp_path / "start", noise(3000, GRID)[:440])
    code, _, err = cli("fit", session, "--model", "sta", "--lags", 4, "--test", start)
    assert (code, "were all used to fit" in err) == (2, True)


@pytest.mark.slow
def test_a_killed_fit_goes_on_and_leaves_no_worker(cli, launch, tmp_path):
    frames = noise(3000, GRID)
    counts = cells.spikes(*[cells.simple(frames, TRUTH)] * 8)
    folder = cells.session(tmp_path / "s", frames, counts)
    command = ["fit", folder, "--model", "sta", "--lags", 4]
    first = launch(*command, "--jobs", 2)
    first.wait_for("2 of 8")
    first.process.kill()
    assert len(first.seen) >= 2
    wait_until(lambda: not first.survivors(), "the workers to end", 120)
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("fits/*.fit")}
    damaged = next(iter(kept))
    damaged.write_bytes(damaged.read_bytes()[:100])
    code, _, err = cli(*command, "--jobs", 1, "--export", "f.npz")
    assert code == 0
    assert f"{len(kept) - 1} are done already" in err
    assert all(path.stat().st_mtime_ns == kept[path] for path in kept if path != damaged)
    alone = rigtool.fit_session(rigtool.open_session(folder), "sta", lags=4, units=["1"])
    np.testing.assert_array_equal(np.load("f.npz")["rf"][0], alone.rf[0])


def test_a_fit_is_saved_under_the_name_that_the_first_release_gave_it(tmp_path, monkeypatch):
    monkeypatch.setattr("rigtool.fitting.saved.__version__", "0.1.0")
    bits = np.unpackbits(np.frombuffer(hashlib.shake_128().digest(1000), np.uint8))
    frames = bits.reshape(-1, 8) * 2.0 - 1
    rigtool.fit_session(cells.session(tmp_path, frames, frames[:, 0] > 0), "sta", lags=2, jobs=1)
    assert [path.name for path in tmp_path.glob("fits/*.fit")] == ["3dafc565209017050a5eca0e.fit"]


def test_a_fit_that_was_saved_without_the_energy_models_fields_still_loads(cli, session):
    first = rigtool.fit_session(session, "sta", lags=4, jobs=1)
    for path in session.glob("fits/*.fit"):
        fields = unpack(path.read_bytes())
        if result := fields["result"]:
            del result["space"]["pyramid"], result["filters"]["shares"]
        path.write_bytes(pack(fields))
    code, _, err = cli("fit", session, "--model", "sta", "--lags", 4, "--export", "f.npz")
    assert (code, "Fitting" in err) == (0, False)
    np.testing.assert_array_equal(np.load("f.npz")["envelope"], first.envelope)
    assert cosine(first.envelope[0], np.abs(TRUTH[1])) > 0.9


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_fit(session):
    distributed = pytest.importorskip("distributed")
    recording = rigtool.open_session(session)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, processes=True, **options) as cluster:
        remote = rigtool.fit_session(recording, "nrc", lags=4, dask=cluster.scheduler_address)
    local = rigtool.fit_session(recording, "nrc", lags=4, jobs=1)
    np.testing.assert_array_equal(remote.rf, local.rf)


def test_an_absent_cluster_is_named(cli, session, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("rigtool.fitting.workers._CONNECT_S", 0.3)
    code, _, err = cli("fit", session, "--model", "sta", "--dask", f"127.0.0.1:{free_port()}")
    assert (code, "No Dask scheduler answers" in err) == (2, True)


@pytest.mark.parametrize(
    "flags, words",
    [
        (["--model", "subunits"], "Did you mean 'subunit'"),
        (["--model", "sta", "--against", "x"], "no model 'x'"),
        (["--model", "sta", "--unit", "7"], "no unit '7'"),
        (["--model", "sta", "--lags", 0], "lags"),
        (["--model", "sta", "--lags", 200], "use fewer lags"),
        (["--model", "sta", "--jobs", 0], "1 or more"),
        (["--model", "sta", "--feature", "egde"], "Did you mean 'edge'"),
        (["--model", "sta", "--predict", "wide.npy"], "needs --export"),
        (["--model", "sta", "--predict", "wide.npy", "--export", "f.npz"], "(frames, 1, 10)"),
    ],
)
def test_bad_input_is_named_before_any_work(cli, session, flags, words):
    np.save("wide.npy", np.ones((20, 3, 3)))
    code, _, err = cli("fit", session, *flags)
    assert (code, words in err) == (2, True), err
    assert not list(session.glob("fits/*.fit"))


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_cells_and_a_silent_one(tmp_path / "sessions" / "first", noise(1500, GRID))
    names = {}
    for block in code_blocks("docs/fitting.md", "python"):
        exec(block, names)
    assert names["prediction"].shape == (100, 3)
