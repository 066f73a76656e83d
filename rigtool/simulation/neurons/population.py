"""A protocol's model cells, of either sort, before the screen."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.events import Scene, Trial
from rigtool.core.grid import Grid
from rigtool.experiment.stimulus_cache import StimulusCache
from rigtool.session.sync.frames import ShownFrame
from rigtool.settings.geometry import Geometry
from rigtool.settings.protocol import Protocol
from rigtool.settings.screen import Screen
from rigtool.simulation.neurons.grid_population import GridPopulation, true_filters
from rigtool.simulation.neurons.screen_population import (
    ScreenCell,
    ScreenPopulation,
    draw_cells,
    true_filter,
)

GroundTruth = dict[str, Floats | dict]
"""By name, each model cell's (lags, rows, cols) filter, or the fields of its `ScreenCell`."""

_SAMPLE_FRAMES = 2000


def screen_cells(protocol: Protocol, screen: Screen) -> list[ScreenCell]:
    centre = protocol.stimulus.centre_deg if protocol.stimulus else (0.0, 0.0)
    return draw_cells(protocol.neuron, centre, [px / screen.px_per_deg for px in screen.size_px])


def ground_truth(protocol: Protocol, screen: Screen, frame_rate_hz: float) -> list[Floats | dict]:
    if protocol.has_screen_cells:
        return [vars(cell) for cell in screen_cells(protocol, screen)]
    return list(true_filters(protocol.neuron, protocol.stimuli[0].shape, frame_rate_hz)[:, 0])


def true_filter_on_grid(truth: Floats | dict, grid: Grid, frame_rate_hz: float) -> Floats:
    return (
        true_filter(ScreenCell(**truth), grid, frame_rate_hz) if isinstance(truth, dict) else truth
    )


class SimulatedPopulation:
    def __init__(self, protocol: Protocol, screen: Screen, frame_rate_hz: float) -> None:
        self.units, self._grids = protocol.neuron.units, dict[int, Grid]()
        self._cells: ScreenPopulation | GridPopulation
        if protocol.has_screen_cells:
            self._cells = ScreenPopulation(
                protocol.neuron, screen_cells(protocol, screen), frame_rate_hz
            )
            return
        stimulus_cache = StimulusCache(screen, frame_rate_hz * protocol.hold_refreshes)
        sample = stimulus_cache.build(protocol.stimuli[0].model_dump())[0].frames(0, _SAMPLE_FRAMES)
        self._cells = GridPopulation(protocol.neuron, sample, frame_rate_hz)

    def expect(self, queued_trials: list[tuple[Trial, Scene]]) -> None:
        """Learn where the coming trials are on the screen."""
        for trial, scene in queued_trials:
            if trial.number not in self._grids:
                self._grids[trial.number] = Geometry.model_validate(scene.geometry).grid

    def fire(self, seen: list[ShownFrame], edges_s: Floats) -> tuple[NDArray[np.int32], Floats]:
        if isinstance(self._cells, GridPopulation):
            grey = np.zeros(self._cells.filters.shape[3:], np.float32)
            frames = np.stack([grey if each.pixels is None else each.pixels for each in seen])
            return self._cells.fire(frames, edges_s)
        placed = [None if s.pixels is None else (s.pixels, self._grids[s.trial]) for s in seen]
        return self._cells.fire(placed, edges_s)
