from dataclasses import replace

import numpy as np
import pytest

import rigtool
from rigtool.fitting.fit import fit_internals
from rigtool.fitting.models.registry import MODELS
from rigtool.fitting.split import VALIDATION, label_frames
from tests import cells
from tests.helpers import cosine, noise

BARS = (1, 12)
TRUTH = cells.stripes(BARS, 0.7)
SIMPLE, COMPLEX, UNRESPONSIVE = range(3)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    frames = noise(7000, BARS)
    counts = cells.spikes(cells.simple(frames, TRUTH), cells.energy(frames), np.ones(7000))
    return rigtool.open_session(cells.session(tmp_path_factory.mktemp("s"), frames, counts))


def fit_units(recording, model, *units, **options):
    names = [str(unit + 1) for unit in units]
    return rigtool.fit_session(recording, model, lags=4, units=names, jobs=1, **options)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_finds_a_simple_cell_and_flags_an_unresponsive_one(recording, model):
    fit = fit_units(recording, model, SIMPLE, UNRESPONSIVE)
    fresh = noise(2000, BARS, seed=9)
    assert cosine(fit.rf[0], TRUTH) > 0.95  # With its sign, and at its lags.
    predicted = fit.predict(fresh)[:, 0]
    rate = cells.simple(fresh, TRUTH)
    assert np.corrcoef(predicted, rate)[0, 1] > 0.9
    assert predicted.mean() == pytest.approx(0.5, rel=0.15)
    assert fit.tuning["gabor_spatial_frequency_per_check"][0] == pytest.approx(0.2, abs=0.02)
    assert fit.scores["p"][0] < 1e-4
    assert "may be noise" in fit.remarks[1][0]
    assert np.isnan(fit.tuning["direction_index"][1])


@pytest.mark.parametrize("model", ["stc", "network", "subunit"])
def test_a_complex_cell_gives_its_pair(recording, model):
    fit = fit_units(recording, model, COMPLEX)
    assert fit.filter_kind[0, :2].tolist() == ["excitatory"] * 2
    span = np.linalg.qr(fit.filters[0, :2].reshape(2, -1).T)[0]
    for phase in (0, np.pi / 2):
        assert np.linalg.norm(cells.stripes(BARS, phase).ravel() @ span) > 0.9
    assert fit.tuning["spatial_frequency_per_check"][0] == pytest.approx(0.2, abs=0.04)
    assert fit.tuning["direction_index"][0] < 0.15
    assert fit.tuning["exponent_above"][0] == pytest.approx(2, abs=0.7)


def test_stc_finds_no_filter_in_noise(recording):
    assert fit_units(recording, "stc", UNRESPONSIVE).filter_kind.shape == (1, 1)


def test_mid_finds_a_filter_that_the_average_cannot(recording):
    assert fit_units(recording, "mid", COMPLEX).scores["r"][0] > 0.3
    assert fit_units(recording, "sta", COMPLEX).scores["r"][0] < 0.1


@pytest.mark.parametrize("model", ["sta", "dsta", "rdsta", "mid"])
def test_jackknife_errors_are_the_size_of_the_errors(recording, model):
    fit = fit_units(recording, model, SIMPLE)
    errors = fit.rf[0] - TRUTH * np.vdot(fit.rf[0], TRUTH)
    assert 0.55 < np.linalg.norm(errors) / np.linalg.norm(fit.rf_se[0]) < 1.8


def test_the_power_law_is_recovered(tmp_path):
    frames = np.random.default_rng(1).normal(0, 0.3, (6000, *BARS))
    rates = cells.output(frames, TRUTH).clip(0) ** 3
    fit = fit_units(cells.session(tmp_path, frames, rates * 100), "early-stopping", 0)
    assert fit.scores["vaf"][0] > 95
    assert fit.tuning["exponent_above"][0] == pytest.approx(3, abs=0.3)


def test_best_picks_for_each_unit(recording):
    fit = fit_units(recording, "sta,stc", SIMPLE, COMPLEX)
    assert fit.model[1] == "stc"
    paired = fit.compare(fit_units(recording, "sta", SIMPLE, COMPLEX))
    assert abs(paired["difference"][0]) < 0.03
    assert paired["difference"][1] > 0.3
    assert paired["p"][1] < 1e-3


@pytest.mark.parametrize("model", MODELS)
def test_the_scored_model_never_sees_the_validation_set(recording, model):
    """Shuffling those spikes leaves the prediction of them as it was."""
    parts = {
        name: getattr(recording, name)[:1500] for name in ("stimulus", "counts", "follows", "role")
    }
    short = replace(recording, **parts)
    split = label_frames(short.stimulus, short.follows, 4).split()
    counts = short.counts.copy()
    held_out = split.frame_index[split.role == VALIDATION]
    counts[held_out] = counts[held_out[::-1]]
    shuffled = replace(short, counts=counts)
    _, [first], _ = fit_internals(fit_units(short, model, SIMPLE))
    _, [second], _ = fit_internals(fit_units(shuffled, model, SIMPLE))
    np.testing.assert_array_equal(first.predicted, second.predicted)
    assert first.scores["r"] > 0.4 > 0.25 > second.scores["r"]


def test_fourier_power_suits_a_complex_cell_and_not_a_simple_one(recording):
    power, image = (
        fit_units(recording, "nrc", SIMPLE, COMPLEX, feature=feature).scores["r"]
        for feature in ("fourier-power", "luminance")
    )
    assert power[1] > image[1] + 0.2
    assert image[0] > power[0] + 0.2


def test_a_drifting_cell_is_given_its_direction_on_the_screen(tmp_path):
    """Up and to the right: at longer lags, the stripes that excite it lay farther back."""
    grid = (9, 9)
    frames = noise(5000, grid)
    rows, cols = np.indices(grid) - 4
    ahead = (cols - rows) / np.sqrt(2)
    rf = np.stack([np.cos(2 * np.pi * ahead / 5 + 0.9 * lag) for lag in range(4)])
    rf *= np.exp(-(rows**2 + cols**2) / 10)
    folder = cells.session(tmp_path, frames, cells.spikes(cells.simple(frames, rf)), size_deg=4.5)
    tuning = fit_units(folder, "early-stopping", 0).tuning
    assert tuning["direction_deg"][0] == pytest.approx(45, abs=8)
    assert tuning["orientation_deg"][0] == pytest.approx(135, abs=8)
    assert tuning["gabor_orientation_deg"][0] == pytest.approx(135, abs=8)
    assert tuning["spatial_frequency_cpd"][0] == pytest.approx(0.4, abs=0.06)
    assert tuning["direction_index"][0] > 0.7


@pytest.mark.slow
def test_units_are_found_on_a_large_grid(tmp_path):
    frames = noise(5000, (30, 40))
    rf = cells.stripes((30, 40), centre=(22, 8))
    drives = cells.simple(frames, rf), cells.energy(frames, centre=(7, 30))
    folder = cells.session(tmp_path, frames, cells.spikes(*drives, per_frame=3))
    assert cosine(fit_units(folder, "ln", 0).rf[0], rf) > 0.95
    power = np.square(fit_units(folder, "early-stopping", 1, feature="edge").rf[0]).sum(axis=0)
    assert np.hypot(*np.subtract(np.unravel_index(power.argmax(), power.shape), (7, 30))) < 3
    assert fit_units(folder, "nrc", 1, feature="fourier-power").rf.shape == (1, 4, 30, 40)
