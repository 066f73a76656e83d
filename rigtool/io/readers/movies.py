"""Reading a stimulus from an array, NWB, a video, or a stack or folder of pictures."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_array
from rigtool.io.readers import picture_files
from rigtool.io.readers.arrays import ARRAY_SUFFIXES, ArrayFile
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.nwb_stimuli import read_nwb_stimulus
from rigtool.io.readers.picture_files import TIFF_SUFFIXES, GridRequest
from rigtool.io.readers.presentations import arrays_beside, names_an_image
from rigtool.io.readers.stimulus_file import StimulusFile
from rigtool.io.readers.trains import is_vector

_VIDEO_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".mpg", ".mpeg", ".m4v", ".webm", ".wmv", ".gif")


def read_movie(location: Location, grid: GridRequest) -> StimulusFile:
    """Read a stimulus in any of the formats.

    Args:
        grid: pictures and videos are reduced to it as they are read. Arrays are returned as they
            are stored, for `unpack_bits` and `arrange_axes` to finish.
    """
    path = location.path
    if location.suffix in ARRAY_SUFFIXES:
        file = ArrayFile(location)
        name = file.require_name("stimulus")
        beside = arrays_beside(file, name, names_an_image)
        frames = file.load(name)
        if is_cells := _are_cells_of_frames(frames):
            frames = np.stack(frames.ravel().tolist())
        return StimulusFile(
            frames, path, name, time_first=is_cells, is_from_cells=is_cells, beside=beside
        )
    if location.suffix == ".nwb":
        return read_nwb_stimulus(location)
    if path.is_dir():
        read = picture_files.read_folder
    elif location.suffix in TIFF_SUFFIXES:
        read = picture_files.read_tiff_stack
    elif location.suffix in _VIDEO_SUFFIXES:
        read = picture_files.read_video
    else:
        suffixes = ", ".join((*ARRAY_SUFFIXES[:4], ".nwb", ".tif", *_VIDEO_SUFFIXES[:4]))
        message = (
            f"Cannot read a stimulus from {path}. Give a folder of pictures, or a file ending in "
            f"{suffixes}."
        )
        if location.suffix in TEXT_SUFFIXES:
            message += " Load it in Python, and see create_session."
        raise RigtoolError(message)
    if location.name:
        raise RigtoolError(
            f"{path} has no part {location.name!r}: all its pictures are read. Give --stimulus "
            f"{path}, and choose among the pictures with --image-order."
        )
    return read(path, grid)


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


def _are_cells_of_frames(array: NDArray) -> bool:
    """Return whether a cell array is a list of many pictures, all of one shape."""
    if array.dtype.kind != "O" or not is_vector(array) or array.size < 2:
        return False
    shapes = {np.shape(cell) for cell in array.ravel()}
    return len(shapes) == 1 and len(shapes.pop()) == 2


def _looks_packed(frames: NDArray) -> bool:
    """Return whether frames are bytes of many values, and would be square if they were unpacked."""
    if frames.ndim != 3 or frames.dtype != np.uint8:
        return False
    _, rows, cols = frames.shape
    return cols > 1 and rows == 8 * cols and len(np.unique(frames[:99])) > 99
