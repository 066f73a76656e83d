"""Model cells: frames in, spike times out."""

import numpy as np
from numpy.typing import NDArray

from rigtool.estimation.base import Floats
from rigtool.estimation.lags import filter_output
from rigtool.neurons.filters import random_filters
from rigtool.settings.neuron import Neuron

RINGACH_FIRING_FRACTION = 0.12
_BURST_EXTRA_SPIKES = (1, 4)
_BURST_INTERVAL_S = 0.004
_DRIFT_PERIODS_S = (20.0, 400.0)
_DRIFT_WAVES = 6


def true_filters(settings: Neuron, grid: tuple[int, int], frame_rate_hz: float) -> Floats:
    """(units, 2, lags, rows, cols). A unit's filters do not depend on how many units there are."""
    randoms = (np.random.default_rng([settings.seed, unit]) for unit in range(settings.units))
    return np.stack(
        [random_filters(settings.kind, grid, frame_rate_hz, settings.latency_s, r) for r in randoms]
    )


def unit_names(count: int) -> list[str]:
    return [str(unit + 1) for unit in range(count)]


class Population:
    """Cells of one kind, adapted to a sample of the stimulus so that they fire at `rate_hz`.

    Args:
        sample: (frames, rows, cols).
        filters: in place of the random ones, as `true_filters` gives them.
    """

    def __init__(
        self,
        settings: Neuron,
        sample: NDArray,
        frame_rate_hz: float,
        filters: Floats | None = None,
    ) -> None:
        grid = sample.shape[1:]
        self.filters = true_filters(settings, grid, frame_rate_hz) if filters is None else filters
        self._settings = settings
        self._units = units = len(self.filters)
        self._random = np.random.default_rng([settings.seed, 0, 1])
        self._past = np.zeros((self.filters.shape[2] - 1, *grid))
        used = self.filters[:, : 2 if settings.kind == "complex" else 1]
        self._flat_filters = np.ascontiguousarray(used).reshape(-1, *self.filters.shape[2:])

        outputs = self._outputs(np.concatenate([self._past, sample]))
        self._mean = outputs.mean(axis=0)
        self._sd = np.maximum(np.sqrt(outputs.var(axis=0).mean(axis=1, keepdims=True)), 1e-12)
        drive = self._drive(outputs)
        self._threshold = np.quantile(drive, 1 - RINGACH_FIRING_FRACTION, axis=0)
        spikes_per_event = 1 + settings.burst_probability * np.mean(_BURST_EXTRA_SPIKES)
        self._gain = settings.rate_hz / spikes_per_event / np.maximum(drive.mean(axis=0), 1e-12)

        shortest, longest = np.log(_DRIFT_PERIODS_S)
        periods_s = np.exp(self._random.uniform(shortest, longest, (units, _DRIFT_WAVES)))
        self._drift_hz = 1 / periods_s
        self._drift_phase = self._random.uniform(0, 2 * np.pi, periods_s.shape)
        self._later = (np.empty(0, np.int32), np.empty(0))
        self._last_spike_s = np.full(units, -np.inf)

    def fire(self, frames: NDArray, edges_s: Floats) -> tuple[NDArray[np.int32], Floats]:
        """The units and times of the spikes during frames bounded by (frames + 1,) times."""
        history = np.concatenate([self._past, frames])
        self._past = history[len(frames) :]
        drive, lengths_s = self._drive(self._outputs(history)), np.diff(edges_s)
        excitability = self._log_excitability(edges_s[:-1])
        if self._settings.kind == "ringach":
            counts = (drive + excitability > self._threshold).astype(int)
        else:
            rates_hz = drive * self._gain * np.exp(excitability - self._settings.drift**2 / 2)
            counts = self._random.poisson(rates_hz * lengths_s[:, np.newaxis])
        frame, unit = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), self._units)
        times_s = edges_s[frame] + self._random.random(len(frame)) * lengths_s[frame]
        return self._release(*self._with_bursts(unit.astype(np.int32), times_s), edges_s[-1])

    def _outputs(self, history: Floats) -> Floats:
        """(frames, units, filters)."""
        outputs = filter_output(history, self._flat_filters)
        return outputs.reshape(len(outputs), self._units, -1)

    def _drive(self, outputs: Floats) -> Floats:
        scaled = (outputs - self._mean) / self._sd
        first = scaled[:, :, 0]
        match self._settings.kind:
            case "simple":
                return first.clip(0) ** 2
            case "complex":
                return np.square(outputs / self._sd).sum(axis=2)
            case "centre-surround":
                return (first + 0.5).clip(0)
            case "ringach":  # Noise as large as the signal.
                return first + self._random.standard_normal(first.shape)
        return np.ones_like(first)

    def _log_excitability(self, times_s: Floats) -> Floats:
        """Slow waves whose standard deviation is `drift`, (frames, units)."""
        if not self._settings.drift:
            return np.zeros((len(times_s), 1))
        waves = np.sin(2 * np.pi * np.multiply.outer(times_s, self._drift_hz) + self._drift_phase)
        return self._settings.drift * np.sqrt(2 / _DRIFT_WAVES) * waves.sum(axis=2)

    def _with_bursts(self, units: NDArray, times_s: Floats) -> tuple[NDArray, Floats]:
        bursting = np.flatnonzero(
            self._random.random(len(units)) < self._settings.burst_probability
        )
        fewest, most = _BURST_EXTRA_SPIKES
        extra = self._random.integers(fewest, most + 1, len(bursting))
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
