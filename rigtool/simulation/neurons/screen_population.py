"""Model cells with a place on the screen and a fixed gain, for protocols whose stimulus changes.

A cell's filter gives 1 for its best grating at full contrast. Its rate is a spontaneous one, plus
a saturating function of that output. So checks that are too fine for it drive it little.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.settings.neuron import NeuronSettings
from rigtool.simulation.neurons.filters import time_course
from rigtool.simulation.neurons.spike_generator import SpikeGenerator

_PEAK_PER_RATE, _SPONTANEOUS_PER_RATE = 5.0, 0.05
_HALF_SATURATION = 0.3
# A normalised cell is also divided by the local contrast energy, at any frequency, times this.
_POOL_WEIGHT, _POOL_WIDTH = 0.5, 1.5
_REACH_SD, _MOST_POINTS = 4.5, 240


@dataclass(frozen=True)
class ScreenCell:
    """Attributes: directed: 0 if the filter is separable, and 1 if it answers one direction."""

    kind: str
    x_deg: float
    y_deg: float
    sd_deg: float
    elongation: float
    frequency_cpd: float
    orientation_deg: float
    phase: float
    directed: float
    latency_s: float

    def waves(self, right: NDArray, up: NDArray) -> NDArray:
        """The even map plus i times the odd one, per square degree, at offsets from the centre."""
        if self.kind == "centre-surround":
            sds = self.sd_deg * np.array([0.55, 1.5])
            centre, surround = (np.exp(-0.5 * (right**2 + up**2) / sd**2) / sd**2 for sd in sds)
            return math.copysign(1.7 / (2 * np.pi), math.cos(self.phase)) * (
                centre - 0.8 * surround
            )
        turned = (right + 1j * up) / np.exp(1j * math.radians(self.orientation_deg))
        along, across = turned.real / self.elongation, -turned.imag
        envelope = np.exp(-0.5 * (along**2 + across**2) / self.sd_deg**2)
        envelope /= np.pi * self.sd_deg**2 * self.elongation
        return envelope * np.exp(1j * (2 * np.pi * self.frequency_cpd * across + self.phase))


def draw_cells(
    settings: NeuronSettings, centre_deg: tuple[float, float], screen_deg: list[float]
) -> list[ScreenCell]:
    cells = []
    for unit in range(settings.units):
        draw = np.random.default_rng([settings.seed, unit, 3]).uniform
        frequency = math.exp(draw(*np.log(sorted(settings.frequency_cpd))))
        sd = draw(0.25, 0.4) / frequency
        room = (max(0.0, side / 2 - 2.5 * sd) * settings.scatter for side in screen_deg)
        x, y = (
            middle + draw(-reach, reach) for middle, reach in zip(centre_deg, room, strict=True)
        )
        shape = draw(1, 1.6), frequency, draw(0, 360), draw(0, 2 * np.pi), draw(0, 0.6)
        cells.append(ScreenCell(settings.kind, x, y, sd, *shape, settings.latency_s))
    return cells


@lru_cache(4096)
def spatial_maps(cell: ScreenCell, grid: Grid) -> NDArray[np.float32]:
    """(3, checks): the even and the odd map, and the pool's weights, summed over each check."""
    reach = _REACH_SD * cell.sd_deg
    step = min(1 / cell.frequency_cpd / 16, min(grid.check) / 3)
    side = (np.arange(count := min(_MOST_POINTS, math.ceil(2 * reach / step))) + 0.5) / count
    right, up = np.meshgrid(*[(2 * side - 1) * reach] * 2)
    waves = cell.waves(right, up) * (2 * reach / count) ** 2
    pool = np.exp(-0.5 * (right**2 + up**2) / (_POOL_WIDTH * cell.sd_deg) ** 2)
    checks = grid.checks_at(np.stack([right + cell.x_deg, up + cell.y_deg])).ravel() + 1
    parts = (waves.real, waves.imag, pool / pool.sum())
    maps = [np.bincount(checks, part.ravel(), grid.rows * grid.cols + 1)[1:] for part in parts]
    return np.array(maps, np.float32) * np.float32(cell.kind != "null")


def time_courses(cell: ScreenCell, frame_rate_hz: float) -> Floats:
    """(2, lags): a time course, and one a quarter cycle from it that makes the cell directed."""
    own, early, late = (time_course(cell.latency_s, frame_rate_hz, s) for s in (0, -0.004, 0.004))
    other = (late - early) * np.linalg.norm(own) / (np.linalg.norm(late - early) + 1e-300)
    courses = np.stack([own, cell.directed * other])
    return courses / np.abs(np.fft.fft(courses[0] + 1j * courses[1], 256)).max()


def true_filter(cell: ScreenCell, grid: Grid, frame_rate_hz: float) -> Floats:
    """(lags, rows, cols), of length 1 unless it is off the grid. A complex cell has a second."""
    rf = time_courses(cell, frame_rate_hz).T @ spatial_maps(cell, grid)[:2]
    return rf.reshape(-1, grid.rows, grid.cols) / (np.linalg.norm(rf) + 1e-300)


class ScreenPopulation:
    def __init__(
        self, settings: NeuronSettings, cells: list[ScreenCell], frame_rate_hz: float
    ) -> None:
        self._settings, self._cells, self._spiker = (
            settings,
            cells,
            SpikeGenerator(settings, len(cells)),
        )
        self._courses = np.stack([time_courses(cell, frame_rate_hz) for cell in cells])
        self._past = np.zeros((self._courses.shape[2] - 1, len(cells), 3))
        self._maps = lru_cache(64)(
            lambda grid: np.stack([spatial_maps(cell, grid) for cell in cells])
        )

    def fire(
        self, seen: list[tuple[NDArray, Grid] | None], edges_s: Floats
    ) -> tuple[NDArray[np.int32], Floats]:
        """`seen` holds each frame with its grid, or None for grey."""
        fresh = np.zeros((len(seen), *self._past.shape[1:]))
        for row, item in zip(fresh, seen, strict=True):
            if item:
                pixels, maps = item[0].ravel(), self._maps(item[1])
                row[:, :2], row[:, 2] = maps[:, :2] @ pixels, maps[:, 2] @ (pixels * pixels)
        history = np.concatenate([self._past, fresh])
        self._past = history[len(seen) :]
        lagged = sliding_window_view(history, len(self._past) + 1, axis=0)[..., ::-1]
        out = np.einsum("tuml,ucl->mctu", lagged[:, :, :2], self._courses)
        first, second = out[0, 0] + out[1, 1], out[1, 0] - out[0, 1]
        kind, weights = self._settings.kind, np.square(self._courses[:, 0])
        energy = (first**2 + second**2) / 2 if kind == "complex" else first.clip(0) ** 2
        pool = (lagged[:, :, 2] * weights).sum(axis=2) / weights.sum(axis=1)
        driven = energy / (
            _HALF_SATURATION**2 + energy + _POOL_WEIGHT * pool * (kind == "normalised")
        )
        resting = 1.0 if kind == "null" else _SPONTANEOUS_PER_RATE
        return self._spiker.fire(
            self._settings.rate_hz * (resting + _PEAK_PER_RATE * driven), edges_s
        )
