"""Natural movies from a video file, a folder of pictures or an array."""

from pathlib import Path
from typing import Protocol

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from stimuli.base import Image, Stimulus, StimulusError, quantise
from stimuli.levels import find_levels
from stimuli.pictures import Picture, crop_patch, picture_files, read_picture


class PictureSequence(Protocol):
    """Pictures that are read only when asked for."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> Picture: ...


class Movie(Stimulus):
    """A movie that plays in a loop, cropped about its centre to the grid's shape."""

    def __init__(self, grid: tuple[int, int], detail: int, source: Path | NDArray) -> None:
        super().__init__(grid, detail)
        self._pictures = _open_pictures(source, self.image_shape)

    def image(self, index: int) -> Image:
        """Read one picture of the movie, and resample it to the image's shape."""
        picture = self._pictures[index % len(self._pictures)]
        grey = crop_patch(picture, self.image_shape, size=1.0, position=(0.5, 0.5))
        return quantise(2 * grey - 1)


class _FolderPictures:
    """The picture files of a folder, in the order of their names."""

    def __init__(self, folder: Path) -> None:
        self._files = picture_files(folder)

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Picture:
        return read_picture(self._files[index])


class _ArrayPictures:
    """The frames of a (frames, rows, cols) array, on whichever scale its values are."""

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


def _open_pictures(source: Path | NDArray, shape: tuple[int, int]) -> PictureSequence:
    if isinstance(source, np.ndarray):
        return _ArrayPictures(source)
    if not source.exists():
        raise StimulusError(f"The movie {source} does not exist. Check its path.")
    if source.is_dir():
        return _FolderPictures(source)
    if source.suffix.lower() == ".npy":
        try:
            movie = np.lib.format.open_memmap(source, mode="r")
        except (ValueError, OSError) as error:
            raise StimulusError(
                f"Cannot read {source}: {error}. Save a plain numeric array with numpy.save."
            ) from error
        return _ArrayPictures(movie)
    from stimuli.video import VideoFile

    return VideoFile(source, shape)
