import tracemalloc

import av
import numpy as np
import pytest
from PIL import Image

from stimuli.base import StimulusError
from stimuli.levels import find_levels
from stimuli.movie import Movie
from stimuli.photographic import NaturalImages, NaturalVision
from stimuli.pictures import Photographs
from tests.helpers import shared


def numbered_pictures(count):
    """Return pictures that are bright at the top left, with their number in the lower half."""
    pictures = np.zeros((count, 64, 64), np.uint8)
    pictures[:, :32, :32] = 255
    pictures[:, 32:] = (20 + np.arange(count) % 200)[:, None, None]
    return pictures


def write_video(path, pictures, codec):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, options={"g": "12", "bf": "2", "qmax": "2"})
        stream.height, stream.width = pictures.shape[1:]
        for picture in pictures:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="gray")))
        container.mux(stream.encode())


@pytest.mark.parametrize("form", ["a.mp4", "a.mkv", "a.avi", "folder", "a.npy", "array"])
def test_a_movie_plays_in_order_seeks_and_loops(tmp_path, form):
    pictures = numbered_pictures(180)
    source = tmp_path / form
    if form == "array":
        source = pictures
    elif form == "a.npy":
        np.save(source, pictures)
    elif form == "folder":
        source.mkdir()
        for number, picture in enumerate(pictures):
            Image.fromarray(picture).save(source / f"frame{number}.png")
    else:
        write_video(source, pictures, "mpeg4")
    in_order = Movie((8, 8), 2, source).frames(0, 180)
    assert np.abs((in_order[:, 7, 3] + 1) * 127.5 - pictures[:, -1, 0]).max() < 3.5
    assert in_order[:, 0, 0].min() > 0.95 and in_order[:, 0, 7].max() < -0.95
    jumping = Movie((8, 8), 2, source)
    for index in (170, 100, 101, 3, 179, 180, 365):
        assert np.array_equal(jumping.frame(index), in_order[index % 180])


def test_a_real_video_is_read_in_bounded_memory():
    movie = Movie((16, 16), 16, shared("natural/bikes.mp4"))
    expected = movie.frame(200)
    tracemalloc.start()
    spread = [movie.frame(index).std() for index in range(250)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6 and min(spread) > 0.02
    assert np.array_equal(movie.frame(450), expected)


@pytest.mark.parametrize("name", ["missing.mp4", "text.mp4", "text.npy", "empty", "broken"])
def test_a_bad_movie_is_named(tmp_path, name):
    for folder in ("empty", "broken"):
        (tmp_path / folder).mkdir()
    for file in ("text.mp4", "text.npy", "broken/1.png"):
        (tmp_path / file).write_text("not a movie")
    with pytest.raises(StimulusError, match=name):
        Movie((4, 4), 1, tmp_path / name)


def test_ensembles_have_no_mean_and_one_rms():
    stimulus = NaturalImages((16, 16), 4, 1, Photographs(), rms_contrast=0.15)
    images = np.stack([stimulus.image(index) / 127 for index in range(200)])
    assert np.abs(images.mean(axis=(1, 2))).max() < 0.02
    assert np.median(images.std(axis=(1, 2))) == pytest.approx(0.15, abs=0.002)
    assert images.std(axis=(1, 2)).min() > 0.1


def test_blank_patches_are_rejected(tmp_path):
    faint = np.tile(np.linspace(120, 130, 128), (128, 1)).astype(np.uint8)
    Image.fromarray(faint).save(tmp_path / "sky.png")
    with pytest.raises(StimulusError, match="blank"):
        NaturalImages((8, 8), 1, 1, Photographs(tmp_path)).image(0)
    stripes = np.repeat(np.arange(128) // 8 % 2 * 255, 128).reshape(128, 128).astype(np.uint8)
    Image.fromarray(stripes).save(tmp_path / "stripes.png")
    frames = NaturalImages((8, 8), 1, 1, Photographs(tmp_path)).frames(0, 50)
    assert np.ptp(frames, axis=2).max() == 0  # Only the horizontal stripes, never the sky's slope.


def test_natural_vision_fixates_and_jumps():
    frames = NaturalVision((12, 12), 1, 1, Photographs(), 75.0).frames(0, 1500)
    still = ~np.diff(frames, axis=0).any(axis=(1, 2))
    assert 0.8 < still.mean() < 0.92
    saccades_per_s = np.sum(still[:-1] & ~still[1:]) / 20
    assert 2.2 < saccades_per_s < 3.2


@pytest.mark.parametrize(
    ("values", "contrast"),
    [([0, 1], [-1, 1]), ([0, 255], [-1, 1]), ([-0.5, 0.25], [-0.5, 0.25]), ([-4, 2], [-1, 0.5])],
)
def test_levels(values, contrast):
    movie = np.array([values])
    assert np.allclose(find_levels(movie).contrast(movie), contrast)
