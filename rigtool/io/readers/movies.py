"""A stimulus from an array, a video, a stack or a folder of pictures, as grey frames."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rigtool.core.console import ProgressLine
from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import USUAL_LAGS, check_analysis, check_array
from rigtool.io.readers.arrays import ARRAY_SUFFIXES, ArrayFile
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.nwb import ExportedStimulusInfo, read_nwb_stimulus
from stimuli.levels import Levels, find_levels
from stimuli.pictures import Picture, as_grey, picture_files, read_picture

Shape = tuple[int, int]

_VIDEO_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".mpg", ".mpeg", ".m4v", ".webm", ".wmv", ".gif")
_LONGEST_KEPT_SIDE, _REDUCED_SIDE = 128, 64
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True)
class StimulusFile:
    """Attributes:
    time_first: the format says so. Otherwise time may be the last axis.
    levels: None unless the format says.
    """

    frames: NDArray
    time_first: bool = True
    levels: Levels | None = None
    exported: ExportedStimulusInfo | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def likely_length(self) -> int:
        ends = self.frames.shape[:1] + self.frames.shape[-1:] * (not self.time_first)
        return max(ends, default=0)


def read_movie(location: Location, grid: Shape | None) -> StimulusFile:
    path = location.path
    if location.suffix in ARRAY_SUFFIXES:
        return StimulusFile(ArrayFile(location).read("stimulus"), time_first=False)
    if location.suffix == ".nwb":
        frames, exported = read_nwb_stimulus(location)
        return StimulusFile(frames, True, Levels(-1.0, 1.0) if exported else None, exported)
    if path.is_dir():
        files = picture_files(path)
        return _from_pictures(path, len(files), lambda n: read_picture(files[n]), grid)
    if location.suffix in (".tif", ".tiff"):
        with (
            explain_read_errors(path, "Save it as a folder of pictures."),
            Image.open(path) as stack,
        ):
            pages = getattr(stack, "n_frames", 1)
            return _from_pictures(path, pages, lambda n: as_grey(_page(stack, n)), grid)
    if location.suffix in _VIDEO_SUFFIXES:
        return _from_video(path, grid)
    hint = " Load it in Python, and see create_session." * (location.suffix in TEXT_SUFFIXES)
    suffixes = ", ".join((*ARRAY_SUFFIXES[:4], ".nwb", ".tif", *_VIDEO_SUFFIXES[:4]))
    raise RigtoolError(
        f"Cannot read a stimulus from {path}. Give a folder of pictures, or a file ending in "
        f"{suffixes}.{hint}"
    )


def arranged(
    movie: StimulusFile, lengths: tuple[int, ...], time_axis: str | None, grid: Shape | None
) -> StimulusFile:
    """With time first, no colour, and on `grid`. `lengths` are those of the other files."""
    frames, remarks = movie.frames, list(movie.remarks)
    if frames.ndim >= 2 and not movie.time_first and _time_is_last(frames, lengths, time_axis):
        frames = np.moveaxis(frames, -1, 0)
    if frames.ndim == 1:  # Full-field flicker.
        frames = frames[:, np.newaxis]
    if frames.ndim == 4 and 1 in frames.shape[1:]:
        frames = frames.squeeze(frames.shape.index(1, 1))
    if frames.ndim == 4 and frames.shape[3] == 3 and frames.dtype.kind in "biuf":
        check_array("The stimulus", frames.shape, 4)
        frames = (frames @ _LUMA).round(3)  # So that white is no more than white.
        remarks.append("colour is read as grey")
    if frames.ndim == 3 and frames.shape[2] == 1 and not movie.time_first:
        frames = frames[..., 0]
    if grid and frames.ndim in (2, 3) and frames.size and frames.shape[1:] != grid:
        levels = movie.levels or find_levels(frames)
        full = frames.reshape(len(frames), -1, frames.shape[-1])
        pictures = _from_pictures("The stimulus", len(full), lambda n: _as_picture(full[n]), grid)
        return StimulusFile(
            pictures.frames / 255, levels=levels, remarks=remarks + pictures.remarks
        )
    return replace(movie, frames=frames, time_first=True, remarks=remarks)


def unpacked(movie: StimulusFile, packed: bool) -> StimulusFile:
    """Eight checks to a byte would otherwise pass for a narrow stimulus of many greys."""
    frames = movie.frames
    if packed:
        if frames.dtype != np.uint8:
            raise RigtoolError(f"The stimulus is {frames.dtype}, not bytes. Leave out --packed.")
        check_array("The stimulus", frames.shape, 8)
        return replace(movie, frames=np.unpackbits(frames, axis=-1))
    narrow = frames.ndim == 3 and frames.shape[2] > 1 and frames.shape[1] == 8 * frames.shape[2]
    if (
        narrow
        and frames.dtype == np.uint8
        and not movie.levels
        and len(np.unique(frames[:99])) > 99
    ):
        raise RigtoolError(
            f"The stimulus is bytes of shape {frames.shape}, so each may be eight checks. If so, "
            "add --packed. If they are grey levels, add --levels 0 255."
        )
    return movie


def _time_is_last(frames: NDArray, lengths: tuple[int, ...], time_axis: str | None) -> bool:
    """Time is the end axis that matches the other files; failing that, by far the longer."""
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


def _page(stack: Picture, number: int) -> Picture:
    stack.seek(number)
    return stack


def _from_video(path: Path, grid: Shape | None) -> StimulusFile:
    from stimuli.video import VideoFile

    video = VideoFile(path, (1 << 16, 1 << 16))
    movie = _from_pictures(path, len(video), video.__getitem__, grid)
    return replace(movie, levels=Levels(0.0, 255.0))


def _from_pictures(
    name: object, count: int, picture: Callable[[int], Picture], grid: Shape | None
) -> StimulusFile:
    """From 0 to 255. Each check is the mean of its pixels, and nothing is cropped."""
    full, progress = picture(0).size[::-1], ProgressLine()
    if grid is None:
        scale = _REDUCED_SIDE / max(full) if max(full) > _LONGEST_KEPT_SIDE else 1
        grid = max(1, round(full[0] * scale)), max(1, round(full[1] * scale))
    check_analysis(grid, USUAL_LAGS)
    check_array(name, (count, *grid), 4)
    frames, peak = np.empty((count, *grid), np.float32), 0.0
    for index in range(count):
        if (own := picture(index)).size[::-1] != full:
            raise RigtoolError(
                f"{name}: picture {index + 1} is {own.height} x {own.width}, but the first is "
                f"{full[0]} x {full[1]}. Give only the frames that were shown."
            )
        peak = max(peak, float(np.asarray(own).max()))
        frames[index] = 255 * np.asarray(own.resize(grid[::-1], Image.Resampling.BOX))
        progress.show(f"Reading frame {index + 1} of {count}")
    progress.clear()
    # Pictures may hold only 0 and 1; and floating-point ones may run to 255.
    white = next((top for top in (1.0, 255.0, 255.0**2) if 255 * peak < 1.001 * top), 255 * peak)
    reduced = f"{full[0]} x {full[1]} pixels are averaged to {grid[0]} x {grid[1]}; see --grid"
    levels = None if frames.min() < 0 else Levels(0.0, white)
    return StimulusFile(frames, levels=levels, remarks=[reduced] * (grid != full))
