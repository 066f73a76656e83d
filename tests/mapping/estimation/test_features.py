import numpy as np
import pytest
from scipy import ndimage

from rigtool.core.errors import RigtoolError
from rigtool.mapping.estimation.features import FeatureMap

FRAMES = np.random.default_rng(0).uniform(-0.8, 0.8, (5, 6, 7))


def test_contrast_is_against_each_frames_mean():
    luminance = 1 + FRAMES
    expected = luminance / luminance.mean(axis=(1, 2), keepdims=True) - 1
    assert np.allclose(FeatureMap("contrast")(FRAMES)[:, 0], expected)
    assert np.allclose(FeatureMap("contrast")(0.5 * luminance - 1)[:, 0], expected)
    assert not FeatureMap("contrast")(-np.ones((1, 3, 3))).any()


def test_on_and_off_are_the_bright_and_dark_halves_of_the_frame():
    maps = FeatureMap("on+off")(np.array([[[-1.0, -0.25, 0.0, 0.5]]]))
    assert maps[0, :, 0].tolist() == [[0, 0, 0, 0.5], [1, 0.25, 0, 0]]


def test_edge_is_sobels_gradient_of_contrast():
    contrast = FeatureMap("contrast")(FRAMES)[2, 0]
    slopes = [ndimage.sobel(contrast, axis, mode="nearest") / 8 for axis in (0, 1)]
    assert np.allclose(FeatureMap("edge")(FRAMES)[2, 0], np.hypot(*slopes))


@pytest.mark.parametrize("orientation_deg", [0, 45, 90, 135])
def test_an_oriented_edge_responds_to_its_own_orientation_and_either_sign(orientation_deg):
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


@pytest.mark.parametrize("grid", [(6, 7), (5, 4), (1, 8)])
def test_fourier_power_is_half_of_the_windowed_spectrum_and_unfolds_to_the_whole(grid):
    random = np.random.default_rng(1)
    features = FeatureMap("fourier-power")
    frames = random.uniform(-1, 1, (3, *grid))
    weights = random.normal(size=(1, *grid))
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in grid))
    whole = np.abs(np.fft.fftshift(np.fft.fft2(frames * taper), (1, 2))) ** 2 / (taper**2).sum()
    half = features(frames)[:, 0]
    weights *= half[0] > 0
    assert np.allclose(half[half > 0], whole[half > 0]) and 0.5 <= (half > 0).mean() < 0.7
    assert np.allclose((half * weights).sum((1, 2)), (whole * features.unfold(weights)).sum((1, 2)))


def test_a_blurred_edge_prefers_coarser_stripes():
    stripes = 0.5 * np.cos(2 * np.pi * np.arange(48) / np.array([4, 12])[:, None, None])
    sharp, blurred = (
        FeatureMap(name)(stripes).mean(axis=(1, 2, 3)) for name in ("edge", "edge:1.5")
    )
    assert sharp[0] > sharp[1] and blurred[1] > 2 * blurred[0]
