"""What a fitted model would do under drifting gratings."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.fitting.design import Design
from rigtool.fitting.models.base import FittedModel
from rigtool.fitting.space import InputSpace
from rigtool.mapping.estimation.links import apply_link
from rigtool.mapping.measures.grating_curves import direction_measures, fit_gaussian_tuning

Grating = tuple[float, float, float]
"""Its direction in degrees, its spatial frequency and its temporal frequency."""

_ANY = (0.0, 0.0, 8.0)
_TEMPORAL_HZ = (2.0, 4.0, 8.0, 16.0)
_DIRECTIONS, _FREQUENCIES = 24, 14
_PROBING_CONTRAST = 0.1
# A grating drives a filter far harder than noise does, and a model is not known so far out.
_FARTHEST_SD = 3.0
_CONTRASTS = 0.8 ** np.arange(22)


@dataclass(frozen=True)
class GratingTest:
    """A model, with what it needs to be shown a grating.

    Attributes:
        spreads: (filters,), the standard deviation of each one's output in the recording.
    """

    fitted: FittedModel
    space: InputSpace
    grid: Grid
    frame_rate_hz: float
    spreads: Floats

    def outputs(self, grating: Grating, contrast: float) -> NDArray:
        """(filters, frames) through one cycle, of a grating averaged over each check."""
        direction_deg, frequency, hz = grating
        lags, (top, bottom, left, right) = self.fitted.filters.shape[1], self.space.box
        angle, cycle = np.radians(direction_deg), max(3, round(self.frame_rate_hz / hz))
        wave = frequency * np.array([np.cos(angle), np.sin(angle)])
        phases = wave @ self.grid.places(Patch(np.empty((bottom - top, right - left)), top, left))
        phases = phases - np.arange(cycle)[:, np.newaxis] / cycle
        blur = np.sinc(wave @ self.grid.turn * self.grid.check).prod()
        frames = (contrast * blur * np.cos(2 * np.pi * phases)).reshape(cycle, bottom - top, -1)
        points = self.space.points_in_box(frames)[np.arange(1 - lags, cycle) % cycle]
        return Design(points, np.arange(lags - 1, len(points)), lags).project(self.fitted.filters)

    def rate_hz(self, grating: Grating, contrast: float) -> float:
        rates = apply_link(self.fitted.link, self.outputs(grating, contrast))
        return float(rates.mean()) * self.frame_rate_hz

    def reach(self, grating: Grating, contrast: float) -> float:
        """How far a grating moves the filters' outputs, in their standard deviations."""
        moved = self.outputs(grating, contrast) - self._at_rest
        return float((np.abs(moved).max(axis=1) / self.spreads).max())

    @cached_property
    def _at_rest(self) -> NDArray:
        return self.outputs(_ANY, 0.0)[:, :1]


def predicted_tuning(probe: GratingTest) -> tuple[dict[str, float], dict[str, Floats]]:
    """Measures and curves, each at the best values of the other two of direction, spatial
    frequency and temporal frequency."""
    grid, sides = probe.grid, probe.space.window.box.sides
    count = 2 if grid.rows == 1 else _DIRECTIONS
    directions = (grid.rotation_deg * (count == 2) + np.arange(count) * 360 / count) % 360
    frequencies = np.geomspace(0.4 / max(2, *sides), 0.5, _FREQUENCIES) / grid.check[0]
    speeds = [hz for hz in _TEMPORAL_HZ if hz <= probe.frame_rate_hz / 3.5] or [1.0]
    coarse = list(itertools.product(directions[:: max(1, count // 12)], frequencies[1::2], speeds))

    strongest = max(coarse, key=lambda each: probe.reach(each, _PROBING_CONTRAST))
    fits = (c for c in _CONTRASTS if probe.reach(strongest, c) <= _FARTHEST_SD)
    contrast = float(next(fits, _CONTRASTS[-1]))
    direction, frequency, hz = max(coarse, key=lambda each: probe.rate_hz(each, contrast))
    for _ in range(2):
        by_frequency = np.array([probe.rate_hz((direction, f, hz), contrast) for f in frequencies])
        frequency = frequencies[by_frequency.argmax()]
        by_direction = np.array([probe.rate_hz((d, frequency, hz), contrast) for d in directions])
        direction = directions[by_direction.argmax()]

    blank_hz = probe.rate_hz(_ANY, 0.0)
    measures = direction_measures(directions, by_direction - blank_hz)
    if measures:
        bell = fit_gaussian_tuning(frequencies, by_frequency)
        measures |= {
            "spatial_frequency_cpd": bell.best,
            "bandwidth_octaves": bell.bandwidth_octaves,
        }
        measures |= {"temporal_frequency_hz": hz, "contrast": contrast}
    for name in ("orientation_deg", "orientation_bias") * (count == 2):
        measures.pop(name, None)
    curves = {
        "direction": np.stack([directions, by_direction]),
        "spatial_frequency": np.stack([frequencies, by_frequency]),
        "blank_hz": np.array(blank_hz),
    }
    return measures, curves
