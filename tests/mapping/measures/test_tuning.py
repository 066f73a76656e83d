import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.cells import respond
from rigtool import FieldMapper
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.features import FeatureMap
from rigtool.mapping.estimation.lags import filter_output
from rigtool.mapping.measures.tuning import field_ellipse, measure_filter, measure_spectrum
from rigtool.simulation.neurons.filters import gabor, gaussian
from stimuli.short_bars import ShortBars
from tests.helpers import noise

GRID = Grid(24, 24, check=(0.5, 0.5), centre=(10.0, -2.0))
LAGS = np.arange(10)
TIME_COURSE = np.exp(-0.5 * ((LAGS - 4.3) / 1.5) ** 2)


def angle_between(first, second, period):
    return abs((first - second + period / 2) % period - period / 2)


def test_a_blob_has_its_place_size_sign_and_latency_and_no_orientation():
    rf = -np.multiply.outer(TIME_COURSE, gaussian((12, 12), (4, 7.5), 1.5))
    measured = measure_filter(Patch(rf, top=2, left=10), GRID, 100)
    assert (measured["x_deg"], measured["y_deg"]) == pytest.approx((13, 0.75), abs=0.02)
    assert measured["size_deg"] == pytest.approx(2.355 * 0.75, rel=0.06)
    assert measured["sign"] == -1 and measured["latency_s"] == pytest.approx(0.043, abs=5e-4)
    assert measured["oriented"] < 0.05 and measured["spatial_frequency_cpd"] < 0.01


@given(st.floats(0, 179), st.floats(4, 8), st.floats(0, 6))
def test_a_gabor_has_its_orientation_and_frequency_and_no_direction(angle, period, phase):
    rf = np.multiply.outer(TIME_COURSE, gabor((24, 24), (11, 12), 3, period, angle, phase))
    measured = measure_filter(Patch(rf), GRID, 100)
    assert (
        angle_between(measured["orientation_deg"], angle, 180) < 3
        and measured["direction_index"] < 0.01
    )
    assert measured["spatial_frequency_cpd"] == pytest.approx(2 / period, rel=0.06)


@pytest.mark.parametrize("angle", [0, 30, 90, 135])
def test_orientation_is_that_of_a_drawn_bar(angle):
    bars = ShortBars((20, 20), 4, 2, width=2, orientation_deg=angle, cover=0.2).frames(0, 10)
    measured = measure_filter(Patch(bars), Grid.in_checks(20, 20), 1)
    assert angle_between(measured["orientation_deg"], angle, 180) < 8


@pytest.mark.parametrize(("step", "direction"), [((0, 1), 0), ((-1, 0), 90), ((1, -1), 225)])
def test_direction_is_that_of_the_moving_pixels_that_drive_the_filter(step, direction):
    rows, cols = np.indices((24, 24))
    grating = np.cos(2 * np.pi * (rows * step[0] + cols * step[1]) / 8)
    movie = np.stack([np.roll(grating, np.multiply(step, t), (0, 1)) for t in range(40)])
    rf = movie[:10][::-1] * np.multiply.outer(TIME_COURSE, gaussian((24, 24), (11, 12), 3))
    forward = filter_output(movie, rf[np.newaxis]).std()
    backward = filter_output(movie[::-1], rf[np.newaxis]).std()
    measured = measure_filter(Patch(rf), GRID, 100)
    assert angle_between(measured["direction_deg"], direction, 360) < 5
    assert measured["direction_index"] == pytest.approx(
        (forward - backward) / (forward + backward), abs=0.06
    )


def test_turned_bars_are_placed_on_the_screen():
    grid = Grid(1, 16, (0.5, 8.0), (1.0, 1.0), rotation_deg=90)
    rf = np.multiply.outer(TIME_COURSE, gaussian((1, 16), (0, 11.5), 1.5))
    assert field_ellipse(Patch(rf), grid)[:2] == pytest.approx([1, 3], abs=0.02)
    assert measure_filter(Patch(rf), grid, 100)["size_deg"] == pytest.approx(2.355 * 0.75, rel=0.06)


def test_a_spectrum_gives_the_stripes_that_made_it():
    features = FeatureMap("fourier-power")
    power = features.unfold(features(gabor((24, 24), (11.5, 11.5), 5, 6, 60, 0)[np.newaxis]))[:, 0]
    measured = measure_spectrum(Patch(power), GRID, 100)
    assert angle_between(measured["orientation_deg"], 60, 180) < 3
    assert measured["spatial_frequency_cpd"] == pytest.approx(1 / 3, rel=0.06)


@pytest.mark.slow
def test_error_bars_cover_the_truth_without_being_too_wide():
    frames = noise(2000, (12, 12))
    rf = np.multiply.outer(TIME_COURSE[2:8], gabor((12, 12), (5, 6), 2, 6, 40, 1))
    counts = respond(frames, np.tile(rf, (12, 1, 1, 1)), 15, 0)
    counts = np.column_stack([counts, np.random.default_rng(0).poisson(0.2, 2000)])
    fields = FieldMapper(75, lags=6, compare=False).update(frames, counts).fields()
    true = measure_filter(Patch(rf), Grid.in_checks(12, 12), 75)
    names = ("x_deg", "y_deg", "size_deg", "latency_s", "orientation_deg", "spatial_frequency_cpd")
    columns = [0, 1, 2, 4, 5, 6]
    assert fields.measure[[0, 5]].tolist() == ["x_checks", "orientation_deg"]
    errors = fields.tuning[:12, columns] - [true[name] for name in names]
    z = errors / fields.tuning_se[:12, columns]
    assert np.mean(np.abs(z) < 2) > 0.9 and 0.3 < np.sqrt(np.mean(z * z)) < 1.3
    assert np.isnan(fields.tuning[12]).all()
    assert fields.best_model[[0, 12]].tolist() == ["luminance", ""]
