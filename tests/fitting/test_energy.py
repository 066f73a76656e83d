from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import rigtool
from rigtool.fitting.pyramid import pyramid_for
from rigtool.views.fit_summary import summarise_fit
from tests import cells
from tests.helpers import cosine, noise

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRID = (10, 12)
CENTRE = (4.0, 7.0)
SHAPE = {"orientation_deg": 30.0, "centre": CENTRE}
SIMPLE, COMPLEX, ON_OFF, OFF, UNRESPONSIVE = range(5)


def sparse_noise(count, grid, seed=0):
    return np.random.default_rng(seed).choice(
        [-1.0, 0.0, 1.0], (count, *grid), p=[0.04, 0.92, 0.04]
    )


def blob(grid, centre):
    rows, cols = np.indices(grid)
    distances = np.hypot(rows - centre[0], cols - centre[1])
    return np.multiply.outer([0, 1, 0.5, 0], np.exp(-0.5 * (distances / 1.5) ** 2))


def drives(frames):
    return np.column_stack(
        [
            cells.simple(frames, cells.stripes(GRID, 0.7, **SHAPE)),
            cells.energy(frames, **SHAPE),
            cells.output(np.abs(frames), blob(GRID, CENTRE)),
            cells.output((-frames).clip(0), blob(GRID, CENTRE)),
            np.ones(len(frames)),
        ]
    )


def fit_arrays(folder, frames, counts, model="energy", lags=4, **options):
    session = cells.session(folder, frames, counts)
    return rigtool.fit_session(session, model, lags=lags, jobs=1, **options)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    frames = sparse_noise(5000, GRID)
    counts = cells.spikes(*drives(frames).T, per_frame=1)
    return cells.session(tmp_path_factory.mktemp("s"), frames, counts)


@pytest.fixture(scope="module")
def fit(session):
    return rigtool.fit_session(session, "energy", lags=4, jobs=1)


@pytest.mark.parametrize(
    ("unit", "min_r"), [(SIMPLE, 0.9), (COMPLEX, 0.6), (ON_OFF, 0.95), (OFF, 0.95)]
)
def test_each_kind_of_cell_is_predicted_and_placed(fit, unit, min_r):
    """A complex cell's limit is 0.74, since it sums frames before it squares."""
    fresh = sparse_noise(1500, GRID, seed=1)
    predicted = fit.predict(fresh)[:, unit]
    assert np.corrcoef(predicted, drives(fresh)[:, unit])[0, 1] > min_r
    assert predicted.mean() == pytest.approx(1, rel=0.15)
    assert fit.tuning["envelope_x_checks"][unit] == pytest.approx(7.5, abs=0.5)
    assert fit.tuning["envelope_y_checks"][unit] == pytest.approx(5.5, abs=0.5)
    assert fit.envelope[unit].max() == 1
    assert cosine(fit.envelope[unit], blob(GRID, CENTRE)[1]) > 0.8


def test_subfields_tell_the_kinds_of_cell_apart(fit):
    overlap, share = fit.tuning["subfield_overlap"], fit.tuning["energy_share"]
    assert (overlap[[SIMPLE, OFF]] < 0.1).all() and (overlap[[COMPLEX, ON_OFF]] > 0.9).all()
    assert share[SIMPLE] < 0.1 and (share[[COMPLEX, ON_OFF]] > 0.9).all()
    assert fit.filter_kind[SIMPLE].tolist() == ["linear", "energy", "on", "off"]
    assert fit.filter_kind[COMPLEX].tolist() == ["energy", "linear", "on", "off"]
    on, off = fit.filters[OFF, 2:, 0]
    assert cosine(off, blob(GRID, CENTRE)) > 0.95
    assert np.linalg.norm(on) < 0.2 * np.linalg.norm(off)


@pytest.mark.parametrize("unit", [SIMPLE, COMPLEX])
def test_orientation_and_spatial_frequency_are_measured(fit, unit):
    assert fit.tuning["orientation_deg"][unit] == pytest.approx(30, abs=10)
    octaves = np.log2(fit.tuning["spatial_frequency_per_check"][unit] / 0.2)
    assert abs(octaves) < (0.25 if unit == SIMPLE else 0.5)  # The manual gives this bias.


def test_the_summary_gives_tuning_only_where_there_is_some(fit):
    units = summarise_fit(fit).split("\nunit ")[1:]
    assert ["orientation" in text for text in units] == [True, True, False, False, False]
    assert ["overlap" in text for text in units] == [True, True, True, True, False]
    assert "may be noise" in units[UNRESPONSIVE]


def test_a_saved_fit_is_exported_and_tested_as_the_first_was(cli, fit, session):
    flags = ["--lags", 4, "--test", session, "--export", "f.npz"]
    code, _, err = cli("fit", session, "--model", "energy", *flags)
    assert (code, "Fitting" in err) == (0, False)
    arrays = np.load("f.npz")
    np.testing.assert_array_equal(arrays["envelope"], fit.envelope)
    np.testing.assert_allclose(arrays["test_r"], fit.scores["r"], atol=1e-4)


def test_it_wins_only_where_a_linear_model_fails(session):
    units = [str(unit + 1) for unit in (SIMPLE, ON_OFF)]
    linear, either = (
        rigtool.fit_session(session, model, lags=4, units=units, jobs=1)
        for model in ("early-stopping", "early-stopping,energy")
    )
    simple, on_off = either.compare(linear)["difference"]
    assert simple > -0.02
    assert either.model[1] == "energy" and on_off > 0.3


def test_a_complex_cell_is_learned_from_a_few_hundred_images(tmp_path):
    white = np.random.default_rng(2).normal(size=(900, 16, 16))
    images = sum(sd * ndimage.gaussian_filter(white, (0, sd, sd)) for sd in (0.5, 1, 2, 4))
    images = (0.3 * images / images.std()).clip(-1, 1)
    pair = [cells.stripes((16, 16), phase, 120, (10, 5))[1] for phase in (0, np.pi / 2)]
    drive = np.hypot(*np.tensordot(pair, images, ((1, 2), (1, 2))))
    fit = fit_arrays(tmp_path, images[:600], cells.spikes(drive, per_frame=5)[:600], lags=1)
    assert np.corrcoef(fit.predict(images[600:])[:, 0], drive[600:])[0, 1] > 0.8
    assert fit.tuning["orientation_deg"][0] == pytest.approx(120, abs=12)


def test_an_on_off_cell_that_appears_late_is_found_on_a_large_grid(tmp_path):
    frames = sparse_noise(3000, (30, 40))
    counts = cells.spikes(cells.output(np.abs(frames), blob((30, 40), (22, 8))), per_frame=2)
    recording = rigtool.open_session(cells.session(tmp_path, frames, counts))
    late = replace(recording, known_from_s={"1": recording.onset_s[700]})
    late = replace(late, counts=late.counts * late.mask)
    fit = rigtool.fit_session(late, "energy", lags=4, jobs=1)
    assert cosine(fit.rf[0], blob((30, 40), (22, 8))) > 0.9
    assert any("appeared late" in remark for remark in fit.remarks[0])


def test_a_complex_cell_may_fill_the_grid(tmp_path):
    frames = noise(2500, (6, 6))
    fit = fit_arrays(tmp_path, frames, cells.spikes(cells.energy(frames), per_frame=2))
    assert fit.scores["r"][0] > 0.4
    assert fit.tuning["subfield_overlap"][0] > 0.9
    assert fit.tuning["spatial_frequency_per_check"][0] == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("grid", [(1, 1), (1, 3), (7, 1), (2, 2)])
def test_the_smallest_grids_are_fitted(tmp_path, grid):
    frames = np.random.default_rng(3).uniform(-1, 1, (800, *grid))
    counts = cells.spikes(np.abs(np.roll(frames[:, 0, 0], 1)), per_frame=4)
    assert fit_arrays(tmp_path, frames, counts, lags=2).scores["r"][0] > 0.6


@pytest.mark.parametrize("model", ["energy", "dsta", "nrc", "ln", "stc"])
def test_on_and_off_may_be_collinear(tmp_path, model):
    frames = noise(2500, (1, 8))
    truth = cells.stripes((1, 8), 0.7)
    counts = cells.spikes(cells.simple(frames, truth))
    on, off = fit_arrays(tmp_path, frames, counts, model, feature="on+off").filters[0, 0]
    assert cosine(on - off, truth) > 0.9


def test_the_pyramids_linear_points_are_the_filter_that_is_shown():
    random = np.random.default_rng(4)
    pyramid = pyramid_for((2, 9, 14))
    maps = random.normal(size=(20, 2, 9, 14))
    points = pyramid(maps)
    weights = random.normal(size=len(pyramid.plane)) * pyramid.is_linear
    linear, energy = pyramid.to_checks(weights[np.newaxis], points.mean(axis=0))
    np.testing.assert_allclose(points @ weights, np.tensordot(maps, linear[0], 3), atol=1e-3)
    assert not energy.any()


def test_energy_ignores_sign_and_uniform_light():
    pyramid = pyramid_for((1, 12, 12))
    frame = np.random.default_rng(5).normal(size=(1, 1, 12, 12))
    plain, inverted, lit = pyramid(np.concatenate([frame, -frame, frame + 0.5]))
    is_energy = np.array([plane.period > 0 for plane in pyramid.planes])[pyramid.plane]
    np.testing.assert_allclose(plain[is_energy], inverted[is_energy], atol=1e-4)
    np.testing.assert_allclose(plain[is_energy], lit[is_energy], atol=1e-4)
