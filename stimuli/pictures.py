"""Grey pictures, from 0 (black) to 1 (white): reading them and cutting patches from them."""

import math
import re
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from stimuli.base import StimulusError

Picture = Image.Image

BUNDLED_PHOTOGRAPHS = (
    "camera",
    "grass",
    "gravel",
    "brick",
    "chelsea",
    "coffee",
    "astronaut",
    "rocket",
)
SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp")
MAX_CACHED_PHOTOGRAPHS = 16
_MAX_SIDE_PX = 1536

# The light that each 8-bit sRGB value stands for, and each primary's share of the luminance.
_CODES = np.arange(256) / 255
_SRGB_LIGHT = np.where(_CODES <= 0.04045, _CODES / 12.92, ((_CODES + 0.055) / 1.055) ** 2.4)
_SRGB_TABLES = np.outer([0.2126, 0.7152, 0.0722], _SRGB_LIGHT).astype(np.float32)


def natural_sort_key(name: str) -> str:
    """Return a sort key that puts frame2 before frame10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def picture_files(folder: Path, check: bool = True) -> list[Path]:
    """Return a folder's picture files in counting order, and if asked `check` that each opens."""
    if not folder.is_dir():
        raise StimulusError(f"{folder} is not a folder. Give a folder of pictures.")
    files = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
    ]
    if not files:
        raise StimulusError(f"{folder} holds no pictures. They must end in {', '.join(SUFFIXES)}.")
    # Headers only: a bad file should be named now, not in mid-recording.
    for path in files if check else ():
        try:
            Image.open(path).close()
        except (OSError, Image.DecompressionBombError) as error:
            raise _unreadable(path, error) from error
    return sorted(files, key=lambda path: natural_sort_key(path.name))


def read_picture(path: Path, is_srgb: bool = False) -> Picture:
    """Read a file as grey, upright, and no larger than any display needs."""
    try:
        with Image.open(path) as file:
            file.draft("RGB" if is_srgb else "L", (_MAX_SIDE_PX, _MAX_SIDE_PX))
            picture = as_grey(ImageOps.exif_transpose(file) or file, is_srgb)
    except (OSError, SyntaxError) as error:
        raise _unreadable(path, error) from error
    picture.thumbnail((_MAX_SIDE_PX, _MAX_SIDE_PX), Image.Resampling.BOX)
    return picture


def crop_patch(
    picture: Picture, shape: tuple[int, int], size: float, position: tuple[float, float]
) -> NDArray[np.float32]:
    """Cut out part of a picture, without stretching it, and resample it to `shape`.

    Args:
        size: 1 takes the largest patch of this shape that fits; 0.5, one half as wide.
        position: (down, right), from (0, 0) in the top left corner to (1, 1) in the bottom right.
    """
    rows, cols = shape
    scale = size * min(picture.height / rows, picture.width / cols)
    height, width = rows * scale, cols * scale
    top = position[0] * max(0.0, picture.height - height)
    left = position[1] * max(0.0, picture.width - width)
    right = min(left + width, picture.width)
    bottom = min(top + height, picture.height)
    box = (left, top, right, bottom)
    return np.asarray(picture.resize((cols, rows), Image.Resampling.BILINEAR, box))


def turned_square(picture: Picture, angle_deg: float) -> Picture:
    """Return the largest central square that fits at any angle, turned by this one."""
    side = max(1, int(min(picture.size) / math.sqrt(2)) - 1)
    left, top = (picture.width - side) // 2, (picture.height - side) // 2
    turned = picture.rotate(angle_deg, Image.Resampling.BILINEAR)
    return turned.crop((left, top, left + side, top + side))


class Photographs:
    """A folder of photographs, or scikit-image's bundled ones. Only a few are held at a time."""

    def __init__(self, folder: Path | None = None, is_srgb: bool = False) -> None:
        self._is_srgb = is_srgb
        self._files = None if folder is None else picture_files(folder)
        self._read = lru_cache(MAX_CACHED_PHOTOGRAPHS)(self._load)

    def __len__(self) -> int:
        return len(self._files or BUNDLED_PHOTOGRAPHS)

    def __getitem__(self, index: int) -> Picture:
        return self._read(index % len(self))

    def _load(self, index: int) -> Picture:
        if self._files:
            return read_picture(self._files[index], self._is_srgb)
        from skimage import data

        return as_grey(Image.fromarray(getattr(data, BUNDLED_PHOTOGRAPHS[index])()), self._is_srgb)


@lru_cache(4)
def photographs_in(folder: Path | None, is_srgb: bool = False) -> Photographs:
    """Return a folder's photographs, or the bundled ones for None.

    The result is cached, so that a later block need not read the same files while flips go on.
    """
    return Photographs(folder, is_srgb)


def srgb_luminance(pixels: NDArray[np.uint8]) -> NDArray[np.float32]:
    """Decode 8-bit sRGB, (rows, cols, 3) or grey (rows, cols), to linear luminance from 0 to 1."""
    if pixels.ndim == 2:
        return _SRGB_LIGHT.astype(np.float32).take(pixels)
    red, green, blue = (table.take(pixels[..., index]) for index, table in enumerate(_SRGB_TABLES))
    return red + green + blue


def as_grey(picture: Picture, is_srgb: bool = False) -> Picture:
    """Convert a picture to grey floats from 0 to 1. Integer modes ("I") are taken as 16-bit.

    Args:
        is_srgb: decode 8-bit values to linear light. Deeper ones are taken to be linear already.
    """
    if picture.mode.startswith("I"):
        return Image.fromarray(np.asarray(picture, np.float32) / 65535)
    if picture.mode == "F":
        return picture.copy()
    if is_srgb:
        return Image.fromarray(srgb_luminance(np.asarray(picture.convert("RGB"))))
    return Image.fromarray(np.asarray(picture.convert("L"), np.float32) / 255)


def _unreadable(path: Path, error: Exception) -> StimulusError:
    return StimulusError(f"Cannot read the picture {path}: {error}. Replace or remove it.")
