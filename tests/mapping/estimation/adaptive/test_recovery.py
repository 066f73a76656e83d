"""What the default estimator finds, through the public interface."""

import numpy as np
import pytest

from benchmarks import ringach_simulation
from benchmarks.baselines import sta
from benchmarks.cells import SHAPES, cosines, frames_of, make_filters, respond
from benchmarks.recordings import LGN_HZ, held_out_r, lgn
from rigtool import FieldMapper, RigtoolError
from rigtool.simulation.neurons.filters import gabor, gaussian
from tests.helpers import cosine, lagged, noise, shared

COURSE = np.array([0, 1, 0.5, -0.4])


def fit(frames, counts, lags=8, **analysis):
    return FieldMapper(75, lags=lags, compare=False, **analysis).update(frames, counts).fields()


@pytest.mark.parametrize("kind", ["binary-noise", "short-bars", "m-sequence", "natural-images"])
def test_every_shape_is_mapped_in_half_a_minute_where_the_sta_is_not(kind):
    frames = frames_of(kind, 30, 7)
    filters = make_filters(len(SHAPES), 7, frames.shape[1:])
    counts = respond(frames, filters, 10, 7)
    adaptive_cosines = cosines(fit(frames, counts).rf, filters)
    sta_cosines = cosines(next(sta(frames, counts, 8, [len(frames)])), filters)
    assert adaptive_cosines.min() > 0.87 and (adaptive_cosines > sta_cosines + 0.03).all()


@pytest.mark.slow
def test_a_slow_movie_is_mapped_and_its_accuracy_is_not_overstated():
    """Two movies, since the median of five cells moves with a processor's rounding."""
    found, claimed = [], []
    for seed in (7, 8):
        frames = frames_of("natural-vision", 300, seed)
        filters = make_filters(len(SHAPES), seed)
        fields = fit(frames, respond(frames, filters, 20, seed))
        found.extend(cosines(fields.rf, filters))
        claimed.extend(fields.accuracy)
    assert np.median(found) > 0.85 and np.median(np.subtract(claimed, found)) < 0.03


@pytest.mark.slow
def test_the_prior_relaxes_until_even_a_filter_of_white_noise_is_found():
    random, frames = np.random.default_rng(0), noise(20_003, (12, 12))
    truth = random.normal(size=(4, 12, 12)) / 24
    rate = 4 + (lagged(frames, 4) @ truth.ravel()).clip(-4)
    counts = np.pad(random.poisson(rate), (3, 0), "mean")
    fields = fit(frames, counts, lags=4)
    ideal = cosine(fit(frames, counts, lags=4, estimator="rls").rf, truth)
    assert cosine(fields.rf, truth) > ideal - 0.025 > 0.9
    assert fields.accuracy[0] == pytest.approx(cosine(fields.rf, truth), abs=0.05)


@pytest.mark.slow
def test_a_faint_far_lobe_appears_with_time():
    frames, space = noise(20_000, (16, 16)), gaussian((16, 16), (4, 4), 1.2)
    truth = np.multiply.outer(COURSE, space - 0.15 * space[::-1, ::-1])[np.newaxis]
    rf = fit(frames, respond(frames, truth, 30, 0), lags=4).rf
    assert cosine(rf[..., 8:, 8:], truth[..., 8:, 8:]) > 0.85


def test_a_real_lgn_cell_is_predicted_from_ten_seconds_and_shows_its_surround():
    shared("recordings/lgn.mat")
    frames, counts = lgn()
    mapper = FieldMapper(LGN_HZ, lags=12, compare=False)
    assert held_out_r(mapper.update(frames[:641], counts[:641]).fields().rf, frames, counts) >= 0.71
    rf = mapper.update(frames[641:6000], counts[641:6000]).fields().rf
    ring = np.abs(np.hypot(*(np.indices((16, 16)) - 7.6)) - 3.2) < 0.8
    assert rf[0, 1, 7, 8] > 0 and (rf[0, 1][ring] < 0).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("duration_s", [320, 80])
def test_ringachs_simulation_in_his_time_and_in_a_quarter_of_it(duration_s):
    frames = frames_of("natural-images", duration_s, 1, (17, 17))
    assert np.median(ringach_simulation.recovery(frames, "adaptive", 3)) >= 0.88


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binary-noise", "natural-images"])
def test_on_a_large_grid_each_field_is_found_in_its_own_window(kind):
    grid, frames = (48, 56), frames_of(kind, 60, 3, (48, 56))
    spaces = [
        gabor(grid, (2, 52), 1.6, 6, 30, 0),
        gabor(grid, (26, 22), 6, 22, 100, 1),
        gaussian(grid, (10, 8), 1.3) - gaussian(grid, (30, 24), 1.3),
    ]
    truth = np.stack([np.multiply.outer(COURSE, space) for space in spaces])
    spontaneous = np.random.default_rng(0).poisson(0.2, len(frames))
    counts = np.column_stack([respond(frames, truth, 30, 0), spontaneous])
    fields = fit(frames, counts, lags=4)
    found = cosines(fields.rf[:3], truth)
    assert found.min() > 0.88 and (fields.accuracy[:3] < found + 0.04).all()
    assert not fields.rf[0, :, 24:].any() and fields.accuracy[3] < 0.4


def test_a_strong_response_is_not_taken_for_more_field_far_away():
    frames, truth = noise(900, (48, 64)), make_filters(2, 5, (48, 64))
    rf = fit(frames, respond(frames, truth, 60, 0)).rf
    assert cosines(rf, truth).min() > 0.95 and rf.any(axis=1).sum(axis=(1, 2)).max() <= 24 * 24


@pytest.mark.slow
def test_many_units_on_a_large_grid_share_a_covariance_and_may_come_late():
    frames = frames_of("binary-noise", 50, 3, (40, 40))
    truth = make_filters(14, 3, (40, 40))
    counts = respond(frames, truth, 30, 0)
    mapper = FieldMapper(75, compare=False).update(frames[:1500], counts[:1500, :12])
    rf = mapper.update(frames[1500:], counts[1500:]).fields().rf
    assert cosines(rf, truth).min() > 0.9
    sizes = np.linalg.norm(rf.reshape(14, -1), axis=1)
    assert sizes[12:] == pytest.approx(np.median(sizes), rel=0.25)


def test_forgetting_follows_a_field_that_moves_and_survives_a_blank():
    before, after = noise(1500, (8, 8), 1), noise(2500, (8, 8), 2)
    mapper = FieldMapper(50, lags=2, forgetting_s=8, compare=False)
    mapper.update(before, np.random.default_rng(0).poisson(1 + before[:, 1, 1]))
    mapper.update(np.full((6000, 8, 8), 0.4), np.random.default_rng(1).poisson(1, 6000))
    assert np.abs(mapper.fields().rf).max() < 2
    rf = mapper.update(after, np.random.default_rng(2).poisson(1 + after[:, 6, 6])).fields().rf
    assert rf[0, 0, 6, 6] > 0.8 and abs(rf[0, 0, 1, 1]) < 0.1


def test_with_forgetting_the_accuracy_recovers_after_a_field_moves():
    frames = noise(4000, (6, 6))
    drive = np.concatenate([frames[:1000, 1, 1], frames[1000:, 4, 4]])
    mapper = FieldMapper(50, lags=1, forgetting_s=8, compare=False)
    fields = mapper.update(frames, np.random.default_rng(0).poisson(1 + drive)).fields()
    assert fields.rf[0, 0, 4, 4] > 0.98 * np.linalg.norm(fields.rf) and fields.accuracy[0] > 0.95


def test_z_scores_are_large_in_the_field_and_small_outside_it():
    frames = noise(4000, (16, 16))
    truth = np.multiply.outer(COURSE, gaussian((16, 16), (4, 4), 1.2))
    mapper = FieldMapper(75, lags=4).update(frames, respond(frames, truth[np.newaxis], 20, 0))
    weights, errors = mapper._mapper.estimator.field(0)
    z = (weights / errors)[:, 0]
    assert z[1, 4, 4] > 10 and np.abs(z[:, 10:]).max() < 3


@pytest.mark.parametrize("grid", [(1, 1), (1, 2), (3, 1), (2, 2), (1, 700), (30, 30)])
@pytest.mark.parametrize("case", ["still", "tiny", "steady", "one burst", "exact"])
def test_degenerate_recordings_give_finite_results(grid, case):
    frames = noise(420, grid)
    counts = np.random.default_rng(0).poisson(1.0, 420).astype(float)
    frames, counts = {
        "still": (0 * frames + 0.5, counts),
        "tiny": (1e-9 * frames, counts + frames[:, 0, 0] + 1),
        "steady": (frames, 0 * counts + 3),
        "one burst": (frames, 500.0 * (np.arange(420) == 300)),
        "exact": (frames, frames[:, 0, 0] + 1),
    }[case]
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        fields = FieldMapper(60, lags=2).update(frames, counts).fields()
    assert np.isfinite(fields.rf).all() and 0 <= fields.accuracy[0] <= 1
    assert case in ("tiny", "exact") or fields.verdict[0] != "converged"
    assert case != "exact" or np.abs(fields.rf).argmax() == 0


def test_a_size_that_cannot_fit_is_refused_with_the_memory_needed():
    with pytest.raises(RigtoolError, match="GB"):
        fit(noise(10, (24, 24)), np.ones(10), lags=256, feature="luminance+edge+contrast")
