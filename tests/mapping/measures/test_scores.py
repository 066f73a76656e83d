import numpy as np
import pytest
from scipy.signal import lfilter

from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.mapping.measures import ceilings, information
from rigtool.mapping.measures.gabor import fit_gabor, frequency_profile
from rigtool.mapping.measures.grating_curves import (
    GaussianTuning,
    direction_measures,
    fit_gaussian_tuning,
)
from rigtool.mapping.measures.prediction_scores import coherence, correlation_test, paired_test
from rigtool.simulation.neurons.filters import gabor


def test_false_positives_stay_rare_when_neighbouring_frames_are_alike():
    slow = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(200, 3, 1500)))
    assert np.mean([correlation_test(a, c)[2] < 0.05 for a, _, c in slow]) < 0.1
    assert 0.005 < np.mean([paired_test(a + c, b + c, c)[2] < 0.05 for a, b, c in slow]) < 0.1


def test_coherence_tells_noise_from_delay():
    signal, noise = np.random.default_rng(0).normal(size=(2, 20000))
    noisy = coherence(signal, signal + noise, 60)
    late = coherence(signal, np.roll(signal, 1), 60)
    assert np.abs(noisy).mean() == pytest.approx(0.707, abs=0.02)
    assert np.abs(np.angle(noisy, deg=True)).mean() < 4
    assert np.abs(late).mean() > 0.98
    assert np.abs(np.angle(late, deg=True)).mean() == pytest.approx(90, abs=6)


@pytest.mark.parametrize("repeats", [2, 5, 20])
def test_the_validation_ceiling_removes_noise_but_not_what_the_model_misses(repeats):
    random = np.random.default_rng(repeats)
    linear, missed = random.normal(size=(2, 20000)) * [[0.5], [0.2]]
    trials = linear + missed + random.normal(0, np.sqrt(0.7), (repeats, 20000))
    assert ceilings.validation_ceiling(linear, trials) == pytest.approx(0.25 / 0.29, abs=0.06)


def test_repeats_that_share_little_give_no_ceiling():
    random = np.random.default_rng(0)
    signal = random.normal(size=1000)
    noise = random.normal(size=(3, 1000))
    assert ceilings.repeats_are_reliable(signal + noise)
    assert not ceilings.repeats_are_reliable(0.15 * signal + noise)


def test_the_plateau_is_that_of_the_equation():
    amounts = np.array([0.05, 0.1, 0.25, 0.6, 1.0])
    r = (1 / 0.7 + 0.4 / amounts) ** -0.5
    assert ceilings.extrapolate_r_squared(amounts, r) == pytest.approx(0.7)
    subsets = ceilings.estimation_subsets(1000, 3)
    assert [len(rows) for rows in subsets] == [50, 100, 250, 600]
    assert len(np.unique(np.concatenate(subsets))) == 1000


def test_information_and_variance_are_freed_of_their_bias():
    """A rate of exp(x) carries 1 / (2 ln 2) bits a spike, and has variance e - 1."""
    random = np.random.default_rng(0)
    x = random.normal(size=40000)
    trials = random.poisson(0.3 * np.exp(x), (30, len(x)))
    for measured in (
        information.filter_information(x, trials[0], np.ones(len(x))),
        information.response_information(trials),
    ):
        assert measured == pytest.approx([0.5 / np.log(2), np.e - 1], rel=0.08)
    short = [(random.normal(size=600), random.poisson(0.2, 600), np.ones(600)) for _ in range(60)]
    assert np.mean([information.information_bits(*data) for data in short]) > 0.07
    assert abs(np.mean([information.filter_information(*data)[0] for data in short])) < 0.03


@pytest.mark.parametrize("orientation_deg", [20, 90, 150])
def test_a_gabor_is_recovered_in_degrees(orientation_deg):
    grid = Grid(20, 24, (0.5, 0.5), (3.0, -1.0))
    shape = gabor((20, 24), (8.5, 13.5), 2.0, 6.0, orientation_deg, 0.0, elongation=1.6)
    field = Patch(np.multiply.outer([0.3, 1.0, -0.5], shape))
    measured = fit_gabor(field, grid)
    expected = {"x_deg": 4.0, "y_deg": -0.5, "width_deg": 2.355, "length_deg": 3.768, "r2": 1}
    expected |= {"orientation_deg": orientation_deg, "spatial_frequency_cpd": 1 / 3}
    assert {key: measured[key] for key in expected} == pytest.approx(expected, abs=0.02)
    assert measured["elongation"] == pytest.approx(3.768 / 0.94, rel=0.04)
    frequencies, amplitudes = frequency_profile(field, grid, orientation_deg, np.array([0.0]))
    assert frequencies[amplitudes[0].argmax()] == pytest.approx(1 / 3, abs=0.04)


def test_tuning_curves_are_summarised_as_talebi_and_baker_did():
    frequencies = np.geomspace(0.05, 2, 10)
    truth = GaussianTuning(0.4, 1.3, 20.0, 3.0)
    fitted = fit_gaussian_tuning(frequencies, truth(frequencies))
    assert vars(fitted) == pytest.approx(vars(truth), rel=1e-3)
    assert truth(np.array([0.4 * 2**0.65]))[0] == pytest.approx(13, abs=0.2)
    measured = direction_measures(np.array([30, 120, 210, 300]), np.array([9.0, 0, 3, 0]))
    assert list(measured.values()) == pytest.approx([120, 1, 30, 0.5, 0.5])


def test_a_frame_is_resampled_by_its_place_on_the_screen():
    fine = Grid(4, 4, (1, 1), (0, 0))
    coarse = Grid(2, 2, (2, 2), (2, 0))
    frames = np.arange(16.0).reshape(1, 4, 4)
    np.testing.assert_allclose(coarse.resampler(fine)(frames), [[[4.5, 0], [12.5, 0]]], rtol=1e-5)
    turned = Grid(4, 4, (1, 1), (0, 0), rotation_deg=90)
    np.testing.assert_allclose(fine.resampler(turned)(frames)[0], np.rot90(frames[0]), rtol=1e-5)


def test_repeats_of_a_sparse_response_are_reliable_and_those_of_noise_are_not():
    random = np.random.default_rng(0)
    rate = np.full(1200, 0.02)
    rate[[100, 130, 900]] = 6, 4, 1
    assert ceilings.repeats_are_reliable(random.poisson(rate, (20, 1200)).astype(float))
    for repeats in (2, 6, 20):
        noise = random.poisson(0.2, (50, repeats, 1200)).astype(float)
        assert not any(map(ceilings.repeats_are_reliable, noise))
