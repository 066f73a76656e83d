"""Short bars (Talebi & Baker 2012): sparse black and white bars on grey, placed anywhere."""

import math

import numpy as np
from numpy.typing import NDArray

from stimuli.base import WHITE, Image, Stimulus, generator


class ShortBars(Stimulus):
    """Bars of one size and orientation. They may overlap each other and the field's edge.

    Args:
        width: a bar's width, in checks.
        orientation_deg: a bar's long axis, anticlockwise from horizontal.
        aspect: a bar's length over its width.
        cover: the mean fraction of the image that lies under a bar.
    """

    def __init__(
        self,
        grid: tuple[int, int],
        detail: int,
        seed: int,
        width: float = 1.0,
        orientation_deg: float = 90.0,
        aspect: float = 3.0,
        cover: float = 0.2,
        contrast: float = 1.0,
    ) -> None:
        super().__init__(grid, detail)
        self._seed = seed
        self._level = round(WHITE * contrast)
        self._mask = _bar_mask(width * detail, width * detail * aspect, orientation_deg)
        # Bars start outside the image too, so that its edges are covered as often as its middle.
        self._margin = len(self._mask) - 1
        self._corner_range = tuple(side + self._margin for side in self.image_shape)
        # A Poisson number of bars leaves a pixel bare with probability exp(-density * area).
        self._mean_count = -math.log1p(-cover) * math.prod(self._corner_range) / self._mask.sum()

    def image(self, index: int) -> Image:
        """Draw a Poisson number of bars on a larger canvas, and crop its margins."""
        random = generator(self._seed, index)
        count = random.poisson(self._mean_count)
        corners = random.integers(0, self._corner_range, (count, 2)).tolist()
        levels = ((2 * random.integers(0, 2, count) - 1) * self._level).tolist()
        canvas = np.zeros([side + self._margin for side in self._corner_range], np.int8)
        side = len(self._mask)
        for (top, left), level in zip(corners, levels, strict=True):
            canvas[top : top + side, left : left + side][self._mask] = level
        height, width = self.image_shape
        return canvas[self._margin :, self._margin :][:height, :width].copy()


def _bar_mask(width_px: float, length_px: float, orientation_deg: float) -> NDArray[np.bool_]:
    """Return a square mask with one bar at its centre, large enough for any orientation."""
    radius = math.ceil(math.hypot(width_px, length_px) / 2)
    down, right = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    angle = math.radians(orientation_deg)
    # Rounding, and half-open bounds, give an upright bar exactly its width in pixels.
    along = np.round(right * math.cos(angle) - down * math.sin(angle), 9)
    across = np.round(right * math.sin(angle) + down * math.cos(angle), 9)
    within_length = (-length_px / 2 <= along) & (along < length_px / 2)
    return within_length & (-width_px / 2 <= across) & (across < width_px / 2)
