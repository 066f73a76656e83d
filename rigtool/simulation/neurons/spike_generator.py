"""From model cells' rates to their spike times, with drift, bursts and a refractory period."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.settings.neuron import NeuronSettings

# The least and the greatest number of spikes that follow the first of a burst.
_BURST_EXTRA_SPIKES = (1, 4)
_BURST_INTERVAL_S = 0.004
# Drift is a sum of so many sine waves, whose periods are log-uniform over this range.
_DRIFT_WAVES = 6
_DRIFT_PERIODS_S = (20.0, 400.0)


class SpikeGenerator:
    """Draws spike times for a population, one block of consecutive frames after another.

    The count in a frame of length dt that starts at time t is Poisson, with the mean

        rate * dt * exp(log_excitability(t) - drift^2 / 2) / (1 + 2.5 burst_probability)

    The spikes fall uniformly within the frame. With `burst_probability`, each is followed by 1 to 4
    more, 4 ms apart. The terms drift^2 / 2 and 2.5 burst_probability keep the mean rate about what
    it would be with no drift or bursts. Last, a spike is dropped if it comes within `refractory_s`
    of the unit's previous one, which does lower the rate.

    Attributes:
        random: the generator behind every draw, which a cell's own noise may share.
    """

    def __init__(self, settings: NeuronSettings, units: int) -> None:
        self._settings = settings
        self._units = units
        self.random = np.random.default_rng([settings.seed, 0, 1])
        log_shortest, log_longest = np.log(_DRIFT_PERIODS_S)
        periods_s = np.exp(self.random.uniform(log_shortest, log_longest, (units, _DRIFT_WAVES)))
        self._drift_hz = 1 / periods_s
        self._drift_phase = self.random.uniform(0, 2 * np.pi, periods_s.shape)
        # The spikes of bursts that ran past the end of the last block.
        self._pending_units = np.empty(0, np.int32)
        self._pending_times_s = np.empty(0)
        self._last_spike_s = np.full(units, -np.inf)

    def spikes_from_rates(
        self, rates_hz: Floats, edges_s: Floats
    ) -> tuple[NDArray[np.int32], Floats]:
        """Draw Poisson counts from (frames, units) rates, and pass them to `spikes_from_counts`."""
        settings = self._settings
        gain = np.exp(self.log_excitability(edges_s[:-1]) - settings.drift**2 / 2)
        gain /= 1 + settings.burst_probability * np.mean(_BURST_EXTRA_SPIKES)
        counts = self.random.poisson(rates_hz * gain * np.diff(edges_s)[:, np.newaxis])
        return self.spikes_from_counts(counts, edges_s)

    def spikes_from_counts(
        self, counts: NDArray, edges_s: Floats
    ) -> tuple[NDArray[np.int32], Floats]:
        """Draw each spike's time within its frame, add bursts, and apply the refractory period.

        Args:
            counts: (frames, units).
            edges_s: when each frame starts, and when the last ends, (frames + 1,).

        Returns:
            Each spike's unit index and its time, both (spikes,), in order of time. The spikes of a
            burst that runs past the last frame come from a later call.
        """
        flat_index = np.repeat(np.arange(counts.size), counts.ravel())
        frames, units = np.divmod(flat_index, self._units)
        times_s = edges_s[frames] + self.random.random(len(frames)) * np.diff(edges_s)[frames]
        units, times_s = self._add_bursts(units.astype(np.int32), times_s)
        units, times_s = self._take_due(units, times_s, edges_s[-1])
        return self._drop_refractory(units, times_s)

    def log_excitability(self, times_s: Floats) -> Floats:
        """Return each unit's slow drift at some times, (times, units); (times, 1) zeros if none.

        It is a sum of n = `_DRIFT_WAVES` waves, and its standard deviation is the setting `drift`:

            drift * sqrt(2 / n) * sum_j sin(2 pi t / period[j] + phase[j])
        """
        if not self._settings.drift:
            return np.zeros((len(times_s), 1))
        waves = np.sin(2 * np.pi * np.multiply.outer(times_s, self._drift_hz) + self._drift_phase)
        return self._settings.drift * np.sqrt(2 / _DRIFT_WAVES) * waves.sum(axis=2)

    def _add_bursts(self, units: NDArray, times_s: Floats) -> tuple[NDArray, Floats]:
        starts = np.flatnonzero(self.random.random(len(units)) < self._settings.burst_probability)
        min_extra, max_extra = _BURST_EXTRA_SPIKES
        extra_counts = self.random.integers(min_extra, max_extra + 1, len(starts))
        # For each extra spike: which burst it is in, and its position among that burst's extras.
        burst, position = np.nonzero(np.arange(max_extra) < extra_counts[:, np.newaxis])
        extra_units = units[starts[burst]]
        extra_times_s = times_s[starts[burst]] + (position + 1) * _BURST_INTERVAL_S
        return np.concatenate([units, extra_units]), np.append(times_s, extra_times_s)

    def _take_due(self, units: NDArray, times_s: Floats, until_s: float) -> tuple[NDArray, Floats]:
        """Return the new and the pending spikes before `until_s`, sorted, and keep the rest."""
        units = np.append(self._pending_units, units)
        times_s = np.append(self._pending_times_s, times_s)
        order = np.argsort(times_s)
        units, times_s = units[order], times_s[order]
        due = times_s < until_s
        self._pending_units, self._pending_times_s = units[~due], times_s[~due]
        return units[due], times_s[due]

    def _drop_refractory(self, units: NDArray, times_s: Floats) -> tuple[NDArray, Floats]:
        if not self._settings.refractory_s:
            return units, times_s
        kept = np.ones(len(units), bool)
        for spike, (unit, time_s) in enumerate(zip(units, times_s, strict=True)):
            if time_s - self._last_spike_s[unit] < self._settings.refractory_s:
                kept[spike] = False
            else:
                self._last_spike_s[unit] = time_s
        return units[kept], times_s[kept]
