"""A stimulus with one check, or one row of them, gives no measure of what it cannot show."""

import numpy as np
import pytest

from rigtool import create_session
from rigtool.core.grid import Grid
from rigtool.mapping.measures.tuning import unmeasurable


@pytest.mark.parametrize(
    ("shape", "rotation_deg", "axes"),
    [
        ((1, 1), 0, "xy"),
        ((1, 8), 0, "y"),
        ((1, 8), 180, "y"),
        ((1, 8), -90, "x"),
        ((1, 8), 30, ""),
        ((8, 1), 0, "x"),
        ((8, 8), 0, ""),
    ],
)
def test_the_axis_along_bars_is_not_measured(shape, rotation_deg, axes):
    grid = Grid(*shape, (1.0, 1.0), (0.0, 0.0), rotation_deg=rotation_deg)
    assert unmeasurable(grid) & {"x_deg", "y_deg"} == {f"{axis}_deg" for axis in axes}


@pytest.mark.parametrize(
    ("shape", "centre"),
    [
        ((1, 1), [np.nan, np.nan]),
        ((1, 8), [0.5, np.nan]),
        pytest.param((8, 1), [np.nan, 7.5], marks=pytest.mark.slow),
    ],
)
def test_summaries_exports_and_fits_leave_it_out(cli, shape, centre):
    random = np.random.default_rng(0)
    stimulus = random.choice([-1.0, 1.0], (1500, *shape))
    counts = random.poisson(1 + np.roll(stimulus[:, 0, 0], 1))
    create_session("s", stimulus, counts=counts, frame_rate_hz=50)
    is_full_field = shape == (1, 1)

    code, out, _ = cli("replay", "s", "--headless", "--lags", 4, "--export", "rf.npz")
    assert code == 0 and "nan" not in out and "ON" in out and "latency" in out
    assert ("size" in out) == ("centre" in out) == (not is_full_field)
    live = np.load("rf.npz")
    tuning = dict(zip(live["measure"], live["tuning"][0], strict=True))
    np.testing.assert_allclose([tuning["x_checks"], tuning["y_checks"]], centre, atol=0.3)
    assert np.isnan(tuning["size_checks"]) == np.isnan(tuning["direction_index"]) == is_full_field

    flags = ("--lags", 4, "--jobs", 1, "--resamplings", 0, "--export", "fit.npz")
    assert cli("fit", "s", "--model", "sta", *flags)[0] == 0
    fit = np.load("fit.npz")
    tuning = dict(zip(fit["measure"], fit["tuning"][0], strict=True))
    found = [tuning["envelope_x_checks"], tuning["envelope_y_checks"]]
    np.testing.assert_allclose(found, centre, atol=0.3)
    assert np.isnan(tuning["envelope_size_checks"]) == is_full_field
    assert np.isnan(tuning["orientation_deg"])
