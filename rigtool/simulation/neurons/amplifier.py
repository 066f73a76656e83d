"""A model acquisition system, which reports model cells' spikes on a clock of its own."""

import numpy as np

from rigtool.core.events import Flip, Spikes
from rigtool.session.sync.frames import FrameCutter, ShownFrame
from rigtool.simulation.neurons.grid_population import unit_names
from rigtool.simulation.neurons.population import SimulatedPopulation

# The acquisition clock has its own zero and runs 30 ppm fast, so that alignment has work to do.
_CLOCK_START_S = 137.0
_CLOCK_RATE = 1 + 30e-6


class ModelAmplifier:
    """Shows the display's flips to model cells, and gives their spikes as `Spikes` events.

    Args:
        hold: the refreshes in a frame.
    """

    def __init__(self, population: SimulatedPopulation, hold: int) -> None:
        self._population = population
        self._unit_names = unit_names(population.units)
        self._cutter = FrameCutter(hold)
        self._frames: list[ShownFrame] = []
        self._first_flip_s: float | None = None
        self._seq = 0

    def add_flip(self, flip: Flip) -> None:
        """Keep the frames that a flip ends, for the next `take_spikes`."""
        if self._first_flip_s is None:
            self._first_flip_s = flip.time_s
        self._frames += self._cutter.push(flip)

    def to_acquisition_time(self, time_s: float) -> float:
        """Convert a time on this computer's clock to the acquisition clock."""
        return _CLOCK_START_S + (time_s - (self._first_flip_s or 0.0)) * _CLOCK_RATE

    def take_spikes(self, time_s: float) -> Spikes | None:
        """Return the spikes of the frames that have ended since the last call, or None if none has.

        `time_s` is the present time, on this computer's clock.
        """
        if not self._frames:
            return None
        frames, self._frames = self._frames, []
        local_edges_s = [*(frame.start_s for frame in frames), frames[-1].end_s]
        edges_s = np.array([self.to_acquisition_time(edge_s) for edge_s in local_edges_s])
        unit_index, times_s = self._population.fire(frames, edges_s)
        self._seq += 1
        return Spikes(
            seq=self._seq,
            received_s=time_s,
            now_s=self.to_acquisition_time(time_s),
            complete_s=edges_s[-1],
            units=self._unit_names,
            unit_index=unit_index,
            times_s=times_s,
        )
