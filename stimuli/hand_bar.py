"""A bar that the experimenter moves. It is the one stimulus that is not a function of its index."""

import math
from typing import NamedTuple

import numpy as np

from stimuli.base import WHITE, Image, Stimulus


class Pose(NamedTuple):
    """The bar's centre is right of and above the screen's; its contrast may be negative or 0."""

    x_deg: float
    y_deg: float
    orientation_deg: float
    length_deg: float
    width_deg: float
    contrast: float


class HandBar(Stimulus):
    def __init__(
        self,
        grid: tuple[int, int],
        detail: int,
        size_deg: float,
        centre_deg: tuple[float, float],
        pose: Pose,
    ) -> None:
        super().__init__(grid, detail)
        self.pose = pose
        rows, cols = self.image_shape
        self._xs = centre_deg[0] + (np.arange(cols) + 0.5 - cols / 2) * size_deg / cols
        self._ys = centre_deg[1] + (rows / 2 - 0.5 - np.arange(rows)) * size_deg / cols

    def image(self, index: int) -> Image:
        x, y, orientation_deg, length, width, contrast = self.pose
        reach, angle = math.hypot(length, width) / 2, math.radians(orientation_deg)
        rows, cols = np.abs(self._ys - y) <= reach, np.abs(self._xs - x) <= reach
        right, up = self._xs[cols] - x, self._ys[rows, np.newaxis] - y
        inside = np.abs(right * math.cos(angle) + up * math.sin(angle)) <= length / 2
        inside &= np.abs(right * math.sin(angle) - up * math.cos(angle)) <= width / 2
        image = np.zeros(self.image_shape, np.int8)
        image[np.ix_(rows, cols)] = inside * np.int8(round(WHITE * min(1, max(-1, contrast))))
        return image
