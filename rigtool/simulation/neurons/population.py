"""A protocol's model cells, on its stimulus' grid or on the screen, and their true filters."""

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

# How many frames of the stimulus a `GridPopulation` adapts its gain to.
_SAMPLE_FRAMES = 2000


def screen_cells(protocol: Protocol, screen: Screen) -> list[ScreenCell]:
    """Return a protocol's cells, scattered about the centre of its stimulus or of the screen."""
    centre_deg = protocol.stimulus.centre_deg if protocol.stimulus else (0.0, 0.0)
    screen_deg = [side_px / screen.px_per_deg for side_px in screen.size_px]
    return draw_cells(protocol.neuron, centre_deg, screen_deg)


def ground_truth(protocol: Protocol, screen: Screen, frame_rate_hz: float) -> list[Floats | dict]:
    """Return each unit's entry in a `GroundTruth`. A complex cell's second filter is left out."""
    if protocol.has_screen_cells:
        return [vars(cell) for cell in screen_cells(protocol, screen)]
    return list(true_filters(protocol.neuron, protocol.stimuli[0].shape, frame_rate_hz)[:, 0])


def true_filter_on_grid(truth: Floats | dict, grid: Grid, frame_rate_hz: float) -> Floats:
    """Return one unit's entry in a `GroundTruth` as a filter, (lags, rows, cols)."""
    if isinstance(truth, dict):
        return true_filter(ScreenCell(**truth), grid, frame_rate_hz)
    return truth


class SimulatedPopulation:
    """A `ScreenPopulation` or a `GridPopulation`, as the protocol needs, behind one interface.

    Attributes:
        units: how many cells there are.
    """

    def __init__(self, protocol: Protocol, screen: Screen, frame_rate_hz: float) -> None:
        self.units = protocol.neuron.units
        self._grid_of_trial: dict[int, Grid] = {}
        self._cells: ScreenPopulation | GridPopulation
        if protocol.has_screen_cells:
            cells = screen_cells(protocol, screen)
            self._cells = ScreenPopulation(protocol.neuron, cells, frame_rate_hz)
        else:
            stimulus_cache = StimulusCache(screen, frame_rate_hz * protocol.hold_refreshes)
            stimulus, _ = stimulus_cache.build(protocol.stimuli[0].model_dump())
            sample = stimulus.frames(0, _SAMPLE_FRAMES)
            self._cells = GridPopulation(protocol.neuron, sample, frame_rate_hz)

    def add_trials(self, queued_trials: list[tuple[Trial, Scene]]) -> None:
        """Note where the coming trials are on the screen, before `fire` is given their frames."""
        for trial, scene in queued_trials:
            if trial.number not in self._grid_of_trial:
                self._grid_of_trial[trial.number] = Geometry.model_validate(scene.geometry).grid

    def fire(self, frames: list[ShownFrame], edges_s: Floats) -> tuple[NDArray[np.int32], Floats]:
        """Return the spikes during some frames, which follow those of the last call.

        Args:
            frames: what the screen showed.
            edges_s: when each frame starts, and when the last ends, (frames + 1,).

        Returns:
            Each spike's unit index and its time, both (spikes,), in order of time.
        """
        if isinstance(self._cells, GridPopulation):
            grey = np.zeros(self._cells.filters.shape[3:], np.float32)
            pixels = np.stack([grey if frame.pixels is None else frame.pixels for frame in frames])
            return self._cells.fire(pixels, edges_s)
        placed_frames = [
            None if frame.pixels is None else (frame.pixels, self._grid_of_trial[frame.trial])
            for frame in frames
        ]
        return self._cells.fire(placed_frames, edges_s)
