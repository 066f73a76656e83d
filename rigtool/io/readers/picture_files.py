"""Reading a video, a TIFF stack or a folder of pictures as grey checks, with the files' values."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from rigtool.core.console import ProgressLine
from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import DEFAULT_LAGS, check_analysis, check_array
from rigtool.io.readers.parts import note_parts
from rigtool.io.readers.stimulus_file import StimulusFile
from rigtool.io.readers.trains import list_names
from stimuli.levels import Levels, find_levels
from stimuli.pictures import picture_files

Shape = tuple[int, int]

TIFF_SUFFIXES = (".tif", ".tiff")
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
"""The weights of red, green and blue in grey."""

# With no grid given, pictures with a side longer than the first are reduced to the second.
_MAX_UNREDUCED_SIDE = 128
_REDUCED_SIDE = 64
# A JPEG larger than this is decoded at a lower resolution, which is quicker.
_JPEG_SIDE = 1536
# Pictures are a numbered series if this share of them follow one pattern.
_MIN_SERIES_SHARE = 0.8
_WHITE_IS_ZERO = 0  # One of the values of a TIFF's "photometric" tag.


@dataclass(frozen=True)
class GridRequest:
    """The (rows, cols) of --grid, if it was given, and whether frames will be transposed."""

    shape: Shape | None = None
    transposed: bool = False

    def for_pixels(self, height: int, width: int) -> Shape:
        """Return the grid onto which to average frames of this size, as they are stored.

        Frames that will be transposed take the grid whichever way round suits their shape.
        """
        if not self.shape:
            longest = max(height, width)
            scale = _REDUCED_SIDE / longest if longest > _MAX_UNREDUCED_SIDE else 1
            return max(1, round(height * scale)), max(1, round(width * scale))
        rows, cols = self.shape
        if self.transposed and (rows - cols) * (height - width) < 0:
            rows, cols = cols, rows
        for checks, pixels in ((rows, height), (cols, width)):
            if checks > pixels and (pixels == 1 or checks % pixels):
                raise RigtoolError(
                    f"The frames are {height} x {width}, and --grid {rows} {cols} would stretch "
                    "them. Give a grid that is no finer than the frames, or leave it out."
                )
        return rows, cols


def read_folder(path: Path, grid: GridRequest) -> StimulusFile:
    """Read a frame from each of a folder's pictures, in counting order."""
    files = picture_files(path, check=False)
    names = [file.name for file in files]
    others = {file.name for file in path.iterdir() if not file.name.startswith(".")} - set(names)
    note_parts(path, sorted(others))
    movie = reduce_pictures(path, len(files), lambda index: _read_picture(files[index]), grid)
    if files[0].suffix.lower() in TIFF_SUFFIXES:
        with explain_read_errors(files[0], "Replace or remove it."), _open_tiff(files[0]) as tiff:
            movie = _with_tiff_polarity(movie, tiff.pages[0])
    return replace(movie, names=names, remarks=movie.remarks + _numbering_remarks(names))


def read_tiff_stack(path: Path, grid: GridRequest) -> StimulusFile:
    """Read a frame from each page. A file that records an array's shape is read as that array."""
    with explain_read_errors(path, "Save it as a folder of pictures."), _open_tiff(path) as tiff:
        first, count = tiff.pages[0], len(tiff.pages)
        if (tiff.is_shaped or tiff.is_imagej) and len(tiff.series) == 1:
            shape = tiff.series[0].shape
            if len(shape) > 2 and (count == 1 or count not in shape):  # Pages are not frames.
                check_array(path, shape, first.dtype.itemsize)
                return StimulusFile(tiff.series[0].asarray(), path)
        if _needs_tifffile(first):
            movie = reduce_pictures(path, count, lambda i: _tiff_page(tiff.pages[i], path, i), grid)
        else:
            with Image.open(path) as stack:
                movie = reduce_pictures(path, count, lambda i: _pillow_page(stack, i), grid)
        return _with_tiff_polarity(movie, first)


def read_video(path: Path, grid: GridRequest) -> StimulusFile:
    """Read a frame from each of a video's pictures."""
    from stimuli.base import StimulusError
    from stimuli.video import VideoFile

    video = VideoFile(path, (1 << 16, 1 << 16))  # So large that it reduces nothing itself.
    movie = reduce_pictures(path, len(video), lambda i: np.rint(255 * np.asarray(video[i])), grid)
    movie = replace(movie, levels=Levels(0.0, 255.0))
    try:
        durations_s = np.diff(video.edges_s())
    except StimulusError:
        return movie
    if durations_s.max() > 1.5 * np.median(durations_s):
        movie.remarks.append("the video holds some pictures for longer, but each is one frame here")
    return replace(movie, rate_hz=1 / float(durations_s.mean()))


def reduce_pictures(
    path: Path, count: int, picture_at: Callable[[int], NDArray], grid: GridRequest
) -> StimulusFile:
    """Average (height, width) pictures onto a grid, one at a time, and crop nothing.

    Black and white are found from the pixels' range, which averaging would narrow.
    """
    height, width = picture_at(0).shape
    rows, cols = grid.for_pixels(height, width)
    check_analysis((rows, cols), DEFAULT_LAGS)
    check_array(path, (count, rows, cols), 4)

    frames = np.empty((count, rows, cols), np.float32)
    ranges = np.empty((count, 2))
    progress = ProgressLine()
    for index in range(count):
        pixels = np.array(picture_at(index), np.float32)
        if pixels.shape != (height, width):
            raise RigtoolError(
                f"{path}: picture {index + 1} is {pixels.shape[0]} x {pixels.shape[1]}, but the "
                f"first is {height} x {width}. Give only the frames that were shown."
            )
        ranges[index] = pixels.min(), pixels.max()
        checks = Image.fromarray(pixels).resize((cols, rows), Image.Resampling.BOX)
        frames[index] = np.asarray(checks)
        progress.show(f"Reading frame {index + 1} of {count}")
    progress.clear()

    remarks = []
    if (rows, cols) != (height, width):
        verb = "averaged" if rows <= height and cols <= width else "resampled"
        remarks.append(f"{height} x {width} pixels are {verb} to {rows} x {cols}; see --grid")
    levels = find_levels(ranges)
    return StimulusFile(
        frames, path, time_first=True, is_on_grid=True, levels=levels, remarks=remarks
    )


def _numbering_remarks(names: list[str]) -> list[str]:
    """Name any gap in a numbered series of pictures, and any stray one. Both shift later frames."""
    parts = [re.fullmatch(r"(.*?)(\d+)(\D*)", Path(name).stem) for name in names]
    patterns = [(part[1], part[3]) if part else None for part in parts]
    usual, count = Counter(patterns).most_common(1)[0]
    if usual is None or count < _MIN_SERIES_SHARE * len(names):
        return []
    remarks = []
    if strays := [name for name, own in zip(names, patterns, strict=True) if own != usual]:
        remarks.append(f"not named like the other pictures, but read too: {list_names(strays)}")
    numbers = [int(p[2]) for p, own in zip(parts, patterns, strict=True) if p and own == usual]
    steps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    if steps and _MIN_SERIES_SHARE * len(steps) <= steps.count(1) < len(steps):
        odd = [
            f"from {n} to {n + step}" for n, step in zip(numbers, steps, strict=False) if step != 1
        ]
        remarks.append(
            f"the pictures' numbers go {list_names(odd)}. If a frame is missing or saved twice, "
            "every later one is read at the wrong time"
        )
    return remarks


def _open_tiff(path: Path) -> Any:
    import tifffile

    return tifffile.TiffFile(path)


def _needs_tifffile(page: Any) -> bool:
    """Return whether Pillow would change a page's values, or fail to read them."""
    return page.dtype.kind in "if" or page.dtype.itemsize > 1


def _read_picture(path: Path) -> NDArray:
    with explain_read_errors(path, "Replace or remove it."):
        if path.suffix.lower() in TIFF_SUFFIXES:
            with _open_tiff(path) as tiff:
                _check_one_picture(path, sum(not page.is_reduced for page in tiff.pages))
                if _needs_tifffile(tiff.pages[0]):
                    return _tiff_page(tiff.pages[0], path, 0)
        with Image.open(path) as file:
            if getattr(file, "is_animated", False) and file.format in ("PNG", "WEBP"):
                _check_one_picture(path, getattr(file, "n_frames", 1))
            file.draft("L", (_JPEG_SIDE, _JPEG_SIDE))
            return _grey_values(ImageOps.exif_transpose(file) or file)


def _check_one_picture(path: Path, count: int) -> None:
    if count > 1:
        raise RigtoolError(
            f"{path} holds {count} pictures, but each file in a folder is one frame. Give that "
            "file as --stimulus, or save each picture in a file of its own."
        )


def _pillow_page(stack: Image.Image, index: int) -> NDArray:
    stack.seek(index)
    return _grey_values(stack)


def _grey_values(picture: Image.Image) -> NDArray:
    return np.asarray(picture if picture.mode[0] in "IF" else picture.convert("L"))


def _tiff_page(page: Any, path: Path, index: int) -> NDArray:
    """Return a page's own values, as (height, width)."""
    check_array(path, page.shape, 4)
    try:
        values = page.asarray()
    except (ValueError, ImportError, KeyError):  # Pillow knows more kinds of compression.
        with Image.open(path) as stack:
            values = _pillow_page(stack, index)
        return values.view(np.int8) if page.dtype == np.int8 else values
    if "S" not in page.axes:
        return values
    samples = np.moveaxis(values, page.axes.index("S"), -1)
    return samples[..., 0] if samples.shape[-1] < 3 else (samples[..., :3] @ LUMA).round(3)


def _with_tiff_polarity(movie: StimulusFile, page: Any) -> StimulusFile:
    """Swap black and white if the file says that zero is white. Pillow has done so for bytes."""
    if page.photometric != _WHITE_IS_ZERO:
        return movie
    movie.remarks.append(
        "the TIFF says that 0 is white, and is read so. If 0 was shown as black, swap the two "
        "values below with --levels"
    )
    if movie.levels and _needs_tifffile(page):
        return replace(movie, levels=Levels(movie.levels.white, movie.levels.black))
    return movie
