import numpy as np
import pytest

from rigtool.experiment.stimulus_placer import StimulusPlacer
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import SIMULATED_RIG
from stimuli.base import StimulusError
from stimuli.grating import Grating
from stimuli.hand_bar import HandBar, Pose
from stimuli.matched import MatchedStimulus
from stimuli.noise import BandLimitedNoise, BinaryNoise, SparseNoise


@pytest.mark.parametrize("direction_deg, shift", [(0, (0, 2)), (90, (-2, 0)), (180, (0, -2))])
def test_a_grating_moves_the_way_that_the_manual_says(direction_deg, shift):
    grating = Grating(8, 10, 1, 4.0, 0.1, direction_deg, contrast=0.5)  # 2 pixels an image.
    first, second = grating.image(0).astype(int), grating.image(1).astype(int)
    middle = np.s_[25:55, 25:55]
    assert np.abs(np.roll(first, shift, (0, 1)) - second)[middle].max() <= 1
    assert np.abs(first).max() == pytest.approx(63, abs=1)
    assert not first[:8, :8].any()


def test_band_limited_noise_is_narrow_in_each_frame_and_white_in_all():
    power = np.abs(np.fft.fft2(BandLimitedNoise((32, 32), 1, 8, 0.2).frames(0, 1500))) ** 2
    assert ((power > 0.02 * power.mean()).mean(axis=(1, 2)) < 0.15).all()
    assert power.mean(axis=0).std() < 0.15 * power.mean()
    assert np.sqrt(power.mean() / 32**2) == pytest.approx(0.2, rel=0.02)


def test_sparse_noise_has_its_dots_and_shifted_squares_have_no_fixed_edges():
    frames = SparseNoise((5, 6), 1, 3).frames(0, 500)
    assert (np.abs(frames).sum(axis=(1, 2)) == 3).all()
    assert abs(frames.mean()) < 0.01
    squares = BinaryNoise((9, 13), 1, square_checks=4).frames(0, 3000)
    for axis in (1, 2):
        assert np.abs((np.diff(squares, axis=axis) != 0).mean(axis=0) - 1 / 8).max() < 0.03


def test_noise_is_matched_to_a_natural_ensemble():
    kinds = {"natural": "natural-vision", "noise": "band-limited-noise"}
    blocks = [
        {"name": name, "stimulus": {"kind": kind}, "duration_s": 1} for name, kind in kinds.items()
    ]
    blocks[1]["match"] = "natural"
    protocol = Protocol.model_validate({"block": blocks})
    placer = StimulusPlacer(protocol, SIMULATED_RIG, 75.0)
    mean_and_sd = []
    for block in protocol.block:
        stimulus = placer.unsteered(block, block).build(4, 75.0)
        images = np.stack([stimulus.image(index) for index in range(7, 90_000, 300)]) / 127
        mean_and_sd.append([images.mean(), images.std()])
    assert mean_and_sd[1] == pytest.approx(mean_and_sd[0], abs=0.035)
    with pytest.raises(StimulusError, match="cannot reach"):
        MatchedStimulus(SparseNoise((8, 8), 1, 2), 0.0, 0.5)


def test_the_hand_held_bar_is_where_its_pose_says():
    bar = HandBar((10, 20), 10, 20.0, (0.0, 0.0), Pose(4.0, 2.0, 0.0, 6.0, 1.0, -1.0))
    rows, cols = np.nonzero(bar.image(0) == -127)
    assert (rows.min(), rows.max(), cols.min(), cols.max()) == (25, 34, 110, 169)
