"""The `Stimulus` base class: images for the screen, and the frames they reduce to for analysis."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.int8]
Frame = NDArray[np.float32]

WHITE = 127
"""Images hold whole numbers from -WHITE (black) to WHITE, so that mid-grey is exactly 0."""


class StimulusError(ValueError):
    """A stimulus cannot be made from what was given. The message says why, and what to do."""


class Stimulus(ABC):
    """An endless sequence of images, each reachable by its index. Finite material loops.

    Attributes:
        grid: (rows, cols) of a frame. One cell of the grid is a *check*.
        detail: image pixels along one side of a check.
    """

    def __init__(self, grid: tuple[int, int], detail: int = 1) -> None:
        self.grid = grid
        self.detail = detail

    @property
    def image_shape(self) -> tuple[int, int]:
        """The (height, width) of an image, in pixels."""
        return self.grid[0] * self.detail, self.grid[1] * self.detail

    @abstractmethod
    def image(self, index: int) -> Image:
        """Return what the screen shows: (rows * detail, cols * detail), with row 0 at the top."""

    def frame(self, index: int) -> Frame:
        """Return what the estimator is given: (rows, cols), in contrast from -1 to 1."""
        return self.reduce(self.image(index))

    def frames(self, start: int, stop: int) -> Frame:
        """Return the frames from index `start` up to `stop`, as (frames, rows, cols)."""
        return np.stack([self.frame(index) for index in range(start, stop)])

    def reduce(self, image: Image) -> Frame:
        """Return an image's frame: the mean contrast of each check, (rows, cols)."""
        rows, cols = self.grid
        strips = image.reshape(rows, self.detail, -1).sum(axis=1, dtype=np.int32)
        sums = strips.reshape(rows, cols, self.detail).sum(axis=2)
        return (sums / (WHITE * self.detail**2)).astype(np.float32)


def quantise(contrast: NDArray[np.floating]) -> Image:
    """Round contrast to the levels that a screen has, clipping at black and white."""
    return np.rint(np.clip(contrast, -1, 1) * WHITE).astype(np.int8)


def generator(seed: int, index: int) -> np.random.Generator:
    """Return the random number generator of one image.

    The seed and the index are hashed together, so neighbouring seeds give unrelated images.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
