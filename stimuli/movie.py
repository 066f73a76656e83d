"""Natural movies from a video file, a folder of pictures or an array."""

from pathlib import Path
from typing import Protocol

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from stimuli.base import Image, Stimulus, StimulusError, quantise
from stimuli.levels import find_levels
from stimuli.pictures import Picture, patch, picture_files, read_picture


class Reel(Protocol):
    """Pictures that are read only when asked for."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> Picture: ...


class Movie(Stimulus):
    """Plays its source in a loop, cropped about the centre to the grid's shape."""

    def __init__(self, grid: tuple[int, int], detail: int, source: Path | NDArray) -> None:
        super().__init__(grid, detail)
        self._reel = _open_reel(source, self.image_shape)

    def image(self, index: int) -> Image:
        picture = self._reel[index % len(self._reel)]
        return quantise(2 * patch(picture, self.image_shape, 1.0, (0.5, 0.5)) - 1)


class _Folder:
    def __init__(self, folder: Path) -> None:
        self._files = picture_files(folder)

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Picture:
        return read_picture(self._files[index])


class _Array:
    def __init__(self, movie: NDArray) -> None:
        if movie.ndim != 3 or movie.size == 0:
            raise StimulusError(
                f"A movie array must be (frames, rows, cols), but this one is {movie.shape}. "
                "Put time first, and average any colour axis."
            )
        self._movie = movie
        self._levels = find_levels(movie)

    def __len__(self) -> int:
        return len(self._movie)

    def __getitem__(self, index: int) -> Picture:
        return PIL.Image.fromarray((self._levels.contrast(self._movie[index]) + 1) / 2)


def _open_reel(source: Path | NDArray, shape: tuple[int, int]) -> Reel:
    if isinstance(source, np.ndarray):
        return _Array(source)
    if not source.exists():
        raise StimulusError(f"The movie {source} does not exist. Check its path.")
    if source.is_dir():
        return _Folder(source)
    if source.suffix.lower() == ".npy":
        try:
            movie = np.lib.format.open_memmap(source, mode="r")
        except (ValueError, OSError) as error:
            raise StimulusError(
                f"Cannot read {source}: {error}. Save a plain numeric array with numpy.save."
            ) from error
        return _Array(movie)
    from stimuli.video import VideoFile

    return VideoFile(source, shape)
