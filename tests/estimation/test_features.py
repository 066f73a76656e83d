import numpy as np
import pytest
from scipy import ndimage

from rigtool.errors import RigtoolError
from rigtool.estimation.features import FeatureMap

FRAMES = np.random.default_rng(0).uniform(-0.8, 0.8, (5, 6, 7))


def test_contrast_is_against_each_frames_mean():
    light = 1 + FRAMES
    expected = light / light.mean(axis=(1, 2), keepdims=True) - 1
    assert np.allclose(FeatureMap("contrast")(FRAMES)[:, 0], expected)
    assert np.allclose(FeatureMap("contrast")(0.5 * light - 1)[:, 0], expected)
    assert not FeatureMap("contrast")(-np.ones((1, 3, 3))).any()


def test_edge_is_sobels_gradient_of_contrast():
    contrast = FeatureMap("contrast")(FRAMES)[2, 0]
    slopes = [ndimage.sobel(contrast, axis, mode="nearest") / 8 for axis in (0, 1)]
    assert np.allclose(FeatureMap("edge")(FRAMES)[2, 0], np.hypot(*slopes))


@pytest.mark.parametrize("orientation_deg", [0, 45, 90, 135])
def test_an_oriented_edge_answers_to_its_own_orientation_and_either_sign(orientation_deg):
    rows, cols = np.indices((9, 9)) - 4
    angle = np.radians(orientation_deg)
    ramp = 0.1 * (cols * np.sin(angle) + rows * np.cos(angle))
    name = f"oriented-edge:{orientation_deg}+oriented-edge:{orientation_deg + 90}"
    assert np.allclose(FeatureMap(name)(np.stack([ramp, -ramp]))[:, :, 4, 4], [0.1, 0])


@pytest.mark.parametrize(
    ("name", "hint"), [("egde", "'edge'"), ("oriented-edge", "degrees"), ("edge+", "Choose")]
)
def test_a_wrong_name_gets_a_hint(name, hint):
    with pytest.raises(RigtoolError, match=hint):
        FeatureMap(name)
