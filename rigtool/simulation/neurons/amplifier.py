"""A model acquisition system: it watches the screen, and reports spikes on a clock of its own."""

import numpy as np

from rigtool.core.events import Flip, Spikes
from rigtool.session.sync.frames import FrameCutter, ShownFrame
from rigtool.simulation.neurons.grid_population import unit_names
from rigtool.simulation.neurons.population import SimulatedPopulation

_CLOCK_START_S = 137.0
_CLOCK_RATE = 1 + 30e-6


class ModelAmplifier:
    def __init__(self, population: SimulatedPopulation, hold: int) -> None:
        self._population, self._names = population, unit_names(population.units)
        self._cutter = FrameCutter(hold)
        self._seen: list[ShownFrame] = []
        self._origin_s: float | None = None
        self._seq = 0

    def watch(self, flip: Flip) -> None:
        if self._origin_s is None:
            self._origin_s = flip.time_s
        self._seen += self._cutter.push(flip)

    def clock(self, time_s: float) -> float:
        """A time on this computer's clock, as the acquisition clock reads it."""
        return _CLOCK_START_S + (time_s - (self._origin_s or 0.0)) * _CLOCK_RATE

    def report(self, time_s: float) -> Spikes | None:
        """The spikes of the frames that have ended since the last report, if any have."""
        if not self._seen:
            return None
        seen, self._seen = self._seen, []
        edges_s = np.array([self.clock(t) for t in (*(s.start_s for s in seen), seen[-1].end_s)])
        units, times_s = self._population.fire(seen, edges_s)
        self._seq += 1
        return Spikes(
            self._seq, time_s, self.clock(time_s), edges_s[-1], self._names, units, times_s
        )
