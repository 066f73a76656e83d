"""A model acquisition system: it watches the screen, and reports spikes on a clock of its own."""

import numpy as np

from rigtool.events import Flip, Spikes
from rigtool.neurons.population import Population, unit_names
from rigtool.settings.neuron import Neuron
from rigtool.sync.frames import FrameCutter, Shown
from stimuli.base import Stimulus

_SAMPLE_FRAMES = 2000
_CLOCK_START_S = 137.0
_CLOCK_RATE = 1 + 30e-6


def adapted_population(neuron: Neuron, stimulus: Stimulus, frame_rate_hz: float) -> Population:
    return Population(neuron, stimulus.frames(0, _SAMPLE_FRAMES), frame_rate_hz)


class ModelAmplifier:
    def __init__(self, neuron: Neuron, stimulus: Stimulus, frame_rate_hz: float, hold: int) -> None:
        self._population = adapted_population(neuron, stimulus, frame_rate_hz)
        self._names = unit_names(neuron.units)
        self._grey = np.zeros(stimulus.grid, np.float32)
        self._cutter = FrameCutter(hold)
        self._seen: list[Shown] = []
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
        frames = np.stack([self._grey if shown.pixels is None else shown.pixels for shown in seen])
        edges_s = np.array([self.clock(t) for t in (*(s.start_s for s in seen), seen[-1].end_s)])
        units, times_s = self._population.fire(frames, edges_s)
        self._seq += 1
        return Spikes(
            self._seq, time_s, self.clock(time_s), edges_s[-1], self._names, units, times_s
        )
