from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from rigtool import open_session
from tests.helpers import noise, shared
from tests.io.importing.small import COUNTS, STIMULUS, check, refusal

BITS = (STIMULUS > 0).astype(np.uint8)
PIXELS = BITS.repeat(8, 1).repeat(8, 2)
COUNT_FLAGS = ("--counts", "c.npy", "--frame-rate", 50)


@pytest.fixture(autouse=True)
def counts(cli):
    np.save("c.npy", COUNTS)


@pytest.mark.parametrize("white", [np.uint8(1), np.uint8(255), np.uint16(65535)], ids=str)
def test_a_folder_of_pictures_is_read_in_counting_order(cli, white):
    Path("f").mkdir()
    for number, frame in enumerate(BITS * white):
        Image.fromarray(frame).save(f"f/frame{number}.PNG")
    check(cli, "--stimulus", "f", *COUNT_FLAGS)
    Image.new("L", (9, 9)).save("f/frame999.png")
    assert "picture 201 is 9 x 9" in refusal(cli, "--stimulus", "f", *COUNT_FLAGS)


def test_a_video_is_averaged_to_its_checks(cli):
    with av.open("v.mkv", "w") as file:
        stream = file.add_stream("ffv1", 50, width=32, height=24, pix_fmt="gray")
        for image in PIXELS:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(255 * image, "gray")))
        file.mux(stream.encode(None))
    check(cli, "--stimulus", "v.mkv", "--grid", 3, 4, *COUNT_FLAGS)


def test_a_tiff_stack(cli):
    first, *others = map(Image.fromarray, 255 * BITS)
    first.save("s.tif", save_all=True, append_images=others)
    check(cli, "--stimulus", "s.tif", *COUNT_FLAGS)


@pytest.mark.parametrize(
    ("array", "flags"),
    [
        (2.0 * PIXELS - 1, ("--grid", 3, 4)),
        (BITS + 1, ("--levels", 1, 2)),
        (1 - BITS, ("--levels", 1, 0)),
        (255 * PIXELS[..., None].repeat(3, 3), ("--grid", 3, 4)),
        (np.moveaxis(PIXELS, 0, 2)[:, :, None].repeat(3, 2), ("--grid", 3, 4)),
        (np.moveaxis(BITS, 0, 2)[:, :, None], ()),
    ],
    ids=["pixels", "1 and 2", "inverted", "colour", "MATLAB's colour", "MATLAB's grey"],
)
def test_other_arrays(cli, array, flags):
    np.save("s.npy", array)
    check(cli, "--stimulus", "s.npy", *flags, *COUNT_FLAGS)


def test_packed_bits_are_not_taken_for_grey_levels(cli):
    shown = noise(200, (16, 16))
    np.save("s.npy", np.packbits(shown > 0, axis=2))
    assert "--packed" in refusal(cli, "--stimulus", "s.npy", *COUNT_FLAGS)
    check(cli, "--stimulus", "s.npy", "--packed", *COUNT_FLAGS, stimulus=shown)


def test_full_field_flicker(cli):
    np.save("s.npy", STIMULUS[:, 0, 0])
    check(cli, "--stimulus", "s.npy", *COUNT_FLAGS, stimulus=STIMULUS[:, :1, :1])


def test_a_real_video_is_reduced_and_says_so(cli):
    np.save("c.npy", np.arange(250) % 3)
    code, out, _ = cli(
        "import", "--stimulus", shared("natural/bikes.mp4"), *COUNT_FLAGS, "--out", "s"
    )
    assert code == 0 and "272 x 640 pixels are averaged to 27 x 64" in out
    assert 0.2 < open_session("s").stimulus.std() < 0.6
