"""From model cells' rates to their spike times, with drift, bursts and a refractory period."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.settings.neuron import NeuronSettings

_BURST_EXTRA_SPIKES = (1, 4)
_BURST_INTERVAL_S = 0.004
_DRIFT_PERIODS_S = (20.0, 400.0)
_DRIFT_WAVES = 6


class SpikeGenerator:
    def __init__(self, settings: NeuronSettings, units: int) -> None:
        self._settings, self._units = settings, units
        self.random = np.random.default_rng([settings.seed, 0, 1])
        shortest, longest = np.log(_DRIFT_PERIODS_S)
        periods_s = np.exp(self.random.uniform(shortest, longest, (units, _DRIFT_WAVES)))
        self._drift_hz = 1 / periods_s
        self._drift_phase = self.random.uniform(0, 2 * np.pi, periods_s.shape)
        self._later = (np.empty(0, np.int32), np.empty(0))
        self._last_spike_s = np.full(units, -np.inf)

    def fire(self, rates_hz: Floats, edges_s: Floats) -> tuple[NDArray[np.int32], Floats]:
        """The units and times of Poisson spikes, from (frames, units) and (frames + 1,)."""
        settings = self._settings
        gain = np.exp(self.log_excitability(edges_s[:-1]) - settings.drift**2 / 2)
        gain /= 1 + settings.burst_probability * np.mean(_BURST_EXTRA_SPIKES)
        return self.place(
            self.random.poisson(rates_hz * gain * np.diff(edges_s)[:, np.newaxis]), edges_s
        )

    def place(self, counts: NDArray, edges_s: Floats) -> tuple[NDArray[np.int32], Floats]:
        frame, unit = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), self._units)
        times_s = edges_s[frame] + self.random.random(len(frame)) * np.diff(edges_s)[frame]
        return self._release(*self._with_bursts(unit.astype(np.int32), times_s), edges_s[-1])

    def log_excitability(self, times_s: Floats) -> Floats:
        """Slow waves whose standard deviation is `drift`, (frames, units)."""
        if not self._settings.drift:
            return np.zeros((len(times_s), 1))
        waves = np.sin(2 * np.pi * np.multiply.outer(times_s, self._drift_hz) + self._drift_phase)
        return self._settings.drift * np.sqrt(2 / _DRIFT_WAVES) * waves.sum(axis=2)

    def _with_bursts(self, units: NDArray, times_s: Floats) -> tuple[NDArray, Floats]:
        bursting = np.flatnonzero(self.random.random(len(units)) < self._settings.burst_probability)
        fewest, most = _BURST_EXTRA_SPIKES
        extra = self.random.integers(fewest, most + 1, len(bursting))
        burst, order = np.nonzero(np.arange(most) < extra[:, np.newaxis])
        followers_s = times_s[bursting[burst]] + (order + 1) * _BURST_INTERVAL_S
        return np.concatenate([units, units[bursting[burst]]]), np.append(times_s, followers_s)

    def _release(self, units: NDArray, times_s: Floats, until_s: float) -> tuple[NDArray, Floats]:
        """Hold back the ends of bursts that run past `until_s`, and apply the refractory period."""
        units, times_s = np.append(self._later[0], units), np.append(self._later[1], times_s)
        order = np.argsort(times_s)
        units, times_s = units[order], times_s[order]
        due = times_s < until_s
        self._later = units[~due], times_s[~due]
        if self._settings.refractory_s:
            for spike in np.flatnonzero(due):
                unit = units[spike]
                if times_s[spike] - self._last_spike_s[unit] < self._settings.refractory_s:
                    due[spike] = False
                else:
                    self._last_spike_s[unit] = times_s[spike]
        return units[due], times_s[due]
