"""A full field gives no place or size, and bars give a point on their midline."""

import numpy as np
import pytest

from rigtool import create_session


@pytest.mark.parametrize(
    ("shape", "centre"),
    [
        ((1, 1), [np.nan, np.nan]),
        ((1, 8), [0.5, 0.5]),
        pytest.param((8, 1), [0.5, 7.5], marks=pytest.mark.slow),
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
    assert np.isnan(tuning["orientation_deg"]) or not is_full_field
