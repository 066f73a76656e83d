import json
import subprocess
import sys

import numpy as np

from rigtool.settings.stimulus import KINDS
from tests.helpers import ROOT

# The simulated screen is 640 x 480 at 32 pixels a degree. This field is 256 x 192 pixels, and its
# centre is 64 to the right of the screen's and 32 above it.
FIELD = {"size_deg": 8, "centre_deg": [2, 1]}
ROWS, COLS = slice(112, 304), slice(256, 512)


def contrast(pixels):
    """Convert grey RGB pixels to the contrasts that images can have."""
    assert (pixels == pixels[..., :1]).all()
    return np.rint((pixels[..., 0] / 127.5 - 1) * 127) / 127


def test_the_screen_shows_exactly_the_frames_that_the_estimator_is_given(screen, tmp_path):
    cases = {kind: {"kind": kind, "grid": [12, 16], **FIELD} for kind in KINDS}
    for kind in ("grating", "grating-patches", "hand-bar"):  # Square or still; tested elsewhere.
        del cases[kind]
    cases["m-sequence"] = bars = {"kind": "m-sequence", "bar_length_deg": 6, **FIELD}
    np.save(tmp_path / "movie.npy", np.random.default_rng(0).uniform(-1, 1, (9, 30, 40)))
    cases["file"] = {**cases["natural-movie"], "path": str(tmp_path / "movie.npy")}
    turned = {f"bars {angle}": {**bars, "orientation_deg": angle} for angle in (0, 30, 135)}
    command = [
        sys.executable,
        "-m",
        "tests.rig.display.photograph_window",
        json.dumps(cases | turned),
        tmp_path / "photographs.npz",
    ]
    subprocess.run(command, check=True, timeout=200, cwd=ROOT)
    photographs = np.load(tmp_path / "photographs.npz")

    for name in cases:
        shown, frames = contrast(photographs[f"{name} pixels"]), photographs[f"{name} frames"]
        rows = frames.shape[1]
        checks = shown[:, ROWS, COLS].reshape(4, rows, 192 // rows, 16, 16)
        assert np.abs(checks.mean(axis=(2, 4)) - frames).max() < 1e-6, name
        assert np.abs(frames - frames[:, ::-1, ::-1]).max() > 0.1, name
        assert KINDS[cases[name]["kind"]].has_detail or not np.ptp(checks, axis=(2, 4)).any(), name
        shown[:, ROWS, COLS] = 0
        assert not shown.any() and not contrast(photographs[f"{name} paused"]).any(), name

    # Orientation is anticlockwise from horizontal, and bars are numbered along orientation - 90.
    for name, case in turned.items():
        angle = np.radians(case["orientation_deg"])
        across = (np.arange(16) - 7.5) * 16
        for along in (-80, 0, 80):
            x = 384 + across * np.sin(angle) + along * np.cos(angle)
            y = 208 + across * np.cos(angle) - along * np.sin(angle)
            shown = contrast(photographs[f"{name} pixels"])[:, y.astype(int), x.astype(int)]
            assert np.array_equal(shown, photographs[f"{name} frames"][:, 0]), name
