"""Reading a stimulus as grey frames, from an array, a video, or a stack or folder of pictures."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rigtool.core.console import ProgressLine
from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import DEFAULT_LAGS, check_analysis, check_array
from rigtool.io.readers.arrays import ARRAY_SUFFIXES, ArrayFile
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.nwb import ExportedStimulusInfo, read_nwb_stimulus
from stimuli.levels import Levels, find_levels
from stimuli.pictures import Picture, as_grey, picture_files, read_picture

Shape = tuple[int, int]

_VIDEO_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".mpg", ".mpeg", ".m4v", ".webm", ".wmv", ".gif")
# With no grid given, pictures with a side longer than the first are reduced to the second.
_MAX_UNREDUCED_SIDE = 128
_REDUCED_SIDE = 64
# The weights of red, green and blue in grey.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True)
class StimulusFile:
    """A stimulus as its file holds it, before its values are converted to contrast.

    Attributes:
        time_first: the first axis of `frames` is known to be time. Otherwise the last may be.
        levels: the values of black and white; None unless the format says.
        exported: the rest of what the file says, if rigtool wrote it.
        remarks: for the user, on how it was read.
    """

    frames: NDArray
    time_first: bool = True
    levels: Levels | None = None
    exported: ExportedStimulusInfo | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def likely_length(self) -> int:
        """The number of frames, supposing that of two axes that may be time, the longer is."""
        shape = self.frames.shape
        if not shape:
            return 0
        return shape[0] if self.time_first else max(shape[0], shape[-1])


def read_movie(location: Location, grid: Shape | None) -> StimulusFile:
    """Read a stimulus in any of the formats.

    Args:
        grid: the (rows, cols) to which pictures and videos are reduced as they are read. Arrays
            are returned as they are stored, for `unpack_bits` and `arrange_axes` to finish.
    """
    path = location.path
    if location.suffix in ARRAY_SUFFIXES:
        return StimulusFile(ArrayFile(location).read("stimulus"), time_first=False)
    if location.suffix == ".nwb":
        frames, exported = read_nwb_stimulus(location)
        levels = Levels(-1.0, 1.0) if exported else None
        return StimulusFile(frames, levels=levels, exported=exported)
    if path.is_dir():
        files = picture_files(path)
        return _reduce_pictures(path, len(files), lambda index: read_picture(files[index]), grid)
    if location.suffix in (".tif", ".tiff"):
        return _read_tiff_stack(path, grid)
    if location.suffix in _VIDEO_SUFFIXES:
        return _read_video(path, grid)
    suffixes = ", ".join((*ARRAY_SUFFIXES[:4], ".nwb", ".tif", *_VIDEO_SUFFIXES[:4]))
    message = (
        f"Cannot read a stimulus from {path}. Give a folder of pictures, or a file ending in "
        f"{suffixes}."
    )
    if location.suffix in TEXT_SUFFIXES:
        message += " Load it in Python, and see create_session."
    raise RigtoolError(message)


def arrange_axes(
    movie: StimulusFile, lengths: tuple[int, ...], time_axis: str | None, grid: Shape | None
) -> StimulusFile:
    """Put time first, turn colour to grey, and average onto `grid` if there is one.

    Args:
        lengths: the numbers of frames that the counts or the frame times would allow.
        time_axis: "first" or "last", if the user has said.

    Returns:
        The stimulus, as (frames, rows, cols) or (frames, bars) if it can be read as either.
    """
    frames = movie.frames
    remarks = list(movie.remarks)
    if frames.ndim >= 2 and not movie.time_first and _time_is_last(frames, lengths, time_axis):
        frames = np.moveaxis(frames, -1, 0)
    if frames.ndim == 1:  # Full-field flicker.
        frames = frames[:, np.newaxis]
    if frames.ndim == 4 and 1 in frames.shape[1:]:  # One colour channel.
        frames = frames.squeeze(frames.shape.index(1, 1))
    if frames.ndim == 4 and frames.shape[3] == 3 and frames.dtype.kind in "biuf":
        check_array("The stimulus", frames.shape, 4)
        frames = (frames @ _LUMA).round(3)  # Rounded, so that white is no more than white.
        remarks.append("colour is read as grey")
    if frames.ndim == 3 and frames.shape[2] == 1 and not movie.time_first:  # Bars.
        frames = frames[..., 0]
    if grid and frames.ndim in (2, 3) and frames.size and frames.shape[1:] != grid:
        levels = movie.levels or find_levels(frames)
        images = frames.reshape(len(frames), -1, frames.shape[-1])
        reduced = _reduce_pictures(
            "The stimulus", len(images), lambda index: _as_picture(images[index]), grid
        )
        return StimulusFile(reduced.frames / 255, levels=levels, remarks=remarks + reduced.remarks)
    return replace(movie, frames=frames, time_first=True, remarks=remarks)


def unpack_bits(movie: StimulusFile, packed: bool) -> StimulusFile:
    """Unpack a stimulus that has eight checks to a byte, if the user says that it is `packed`.

    One that only looks packed is refused, since it would pass for a narrow stimulus of many greys.
    """
    frames = movie.frames
    if packed:
        if frames.dtype != np.uint8:
            raise RigtoolError(f"The stimulus is {frames.dtype}, not bytes. Leave out --packed.")
        check_array("The stimulus", frames.shape, 8)
        return replace(movie, frames=np.unpackbits(frames, axis=-1))
    if not movie.levels and _looks_packed(frames):
        raise RigtoolError(
            f"The stimulus is bytes of shape {frames.shape}, so each may be eight checks. If so, "
            "add --packed. If they are grey levels, add --levels 0 255."
        )
    return movie


def _looks_packed(frames: NDArray) -> bool:
    """Return whether frames are bytes of many values, and would be square if they were unpacked."""
    if frames.ndim != 3 or frames.dtype != np.uint8:
        return False
    _, rows, cols = frames.shape
    return cols > 1 and rows == 8 * cols and len(np.unique(frames[:99])) > 99


def _time_is_last(frames: NDArray, lengths: tuple[int, ...], time_axis: str | None) -> bool:
    """Return whether time is the last axis, and not the first.

    Unless the user has said, it is the one that fits `lengths`, or else is at least twice as long.
    """
    first, last = frames.shape[0], frames.shape[-1]
    if time_axis:
        return time_axis == "last"
    if (first in lengths) != (last in lengths) and min(first, last) > 1:
        return last in lengths
    if max(first, last) < 2 * min(first, last):
        raise RigtoolError(
            f"The stimulus has shape {frames.shape}, and either end could be time. "
            "Say which with --time-axis first or --time-axis last."
        )
    return last > first


def _as_picture(values: NDArray) -> Picture:
    return Image.fromarray(np.array(values, np.float32))


def _read_tiff_stack(path: Path, grid: Shape | None) -> StimulusFile:
    with explain_read_errors(path, "Save it as a folder of pictures."), Image.open(path) as stack:

        def read_page(index: int) -> Picture:
            stack.seek(index)
            return as_grey(stack)

        return _reduce_pictures(path, getattr(stack, "n_frames", 1), read_page, grid)


def _read_video(path: Path, grid: Shape | None) -> StimulusFile:
    from stimuli.video import VideoFile

    video = VideoFile(path, (1 << 16, 1 << 16))  # So large that it reduces nothing itself.
    movie = _reduce_pictures(path, len(video), video.__getitem__, grid)
    return replace(movie, levels=Levels(0.0, 255.0))


def _reduce_pictures(
    source: Path | str, count: int, picture_at: Callable[[int], Picture], grid: Shape | None
) -> StimulusFile:
    """Average pictures onto a grid, one at a time, and crop nothing.

    Each check is 255 times the mean of its pixels, so a picture from 0 to 1 gives 0 to 255.

    Args:
        source: what the pictures are, for messages.
    """
    width, height = picture_at(0).size
    rows, cols = grid or _default_grid(height, width)
    check_analysis((rows, cols), DEFAULT_LAGS)
    check_array(source, (count, rows, cols), 4)

    frames = np.empty((count, rows, cols), np.float32)
    brightest = 0.0
    progress = ProgressLine()
    for index in range(count):
        picture = picture_at(index)
        if picture.size != (width, height):
            raise RigtoolError(
                f"{source}: picture {index + 1} is {picture.height} x {picture.width}, but the "
                f"first is {height} x {width}. Give only the frames that were shown."
            )
        brightest = max(brightest, float(np.asarray(picture).max()))
        frames[index] = 255 * np.asarray(picture.resize((cols, rows), Image.Resampling.BOX))
        progress.show(f"Reading frame {index + 1} of {count}")
    progress.clear()

    levels = None if frames.min() < 0 else Levels(0.0, _white_level(255 * brightest))
    remarks = []
    if (rows, cols) != (height, width):
        remarks.append(f"{height} x {width} pixels are averaged to {rows} x {cols}; see --grid")
    return StimulusFile(frames, levels=levels, remarks=remarks)


def _default_grid(height: int, width: int) -> Shape:
    longest = max(height, width)
    scale = _REDUCED_SIDE / longest if longest > _MAX_UNREDUCED_SIDE else 1
    return max(1, round(height * scale)), max(1, round(width * scale))


def _white_level(brightest: float) -> float:
    """Return the value that stands for white, given the brightest pixel times 255.

    It is usually 255. But 8-bit pictures may hold only 0 and 1, and floating-point ones may
    already run to 255.
    """
    for white in (1.0, 255.0, 255.0**2):
        if brightest < 1.001 * white:
            return white
    return brightest
