"""Model cells whose filters lie on one stimulus' grid, and whose gain is adapted to it."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.lags import filter_output
from rigtool.settings.neuron import NeuronSettings
from rigtool.simulation.neurons.filters import random_filters
from rigtool.simulation.neurons.spike_generator import SpikeGenerator

RINGACH_FIRING_FRACTION = 0.12
"""The share of frames on which a "ringach" cell fires."""


def true_filters(settings: NeuronSettings, grid: tuple[int, int], frame_rate_hz: float) -> Floats:
    """Return every unit's `random_filters`, (units, 2, lags, rows, cols).

    A unit's filters depend on the seed and on its index, and not on how many units there are.
    """
    filters = []
    for unit in range(settings.units):
        random = np.random.default_rng([settings.seed, unit])
        filters.append(
            random_filters(settings.kind, grid, frame_rate_hz, settings.latency_s, random)
        )
    return np.stack(filters)


def unit_names(count: int) -> list[str]:
    """Return the names of model units: "1", "2" and so on."""
    return [str(unit + 1) for unit in range(count)]


class GridPopulation:
    """Linear-nonlinear model cells of one kind, scaled to fire at `rate_hz` under one stimulus.

    A filter's output on frame t is y[t] = sum_k filter[k] . frames[t - k]. With its mean and its
    standard deviation taken over a sample of the stimulus, z = (y - mean) / sd. The drive is

        simple:           max(z, 0)^2
        complex:          (y1^2 + y2^2) / sd^2, where sd^2 is the two filters' mean variance
        centre-surround:  max(z + 0.5, 0)
        ringach:          z + standard normal noise
        null:             1

    and `SpikeGenerator` draws spikes at the rate

        rate_hz * drive / (the mean drive over the sample)

    A ringach cell has no rate. It fires once in each frame in which its drive, plus any drift,
    exceeds a threshold that `RINGACH_FIRING_FRACTION` of the sample's frames exceed.

    Args:
        sample: frames of the stimulus, (frames, rows, cols).
        filters: (units, 2, lags, rows, cols), in place of those from `true_filters`.
    """

    def __init__(
        self,
        settings: NeuronSettings,
        sample: NDArray,
        frame_rate_hz: float,
        filters: Floats | None = None,
    ) -> None:
        grid = sample.shape[1:]
        self.filters = true_filters(settings, grid, frame_rate_hz) if filters is None else filters
        self._settings = settings
        self._units = len(self.filters)
        self._generator = SpikeGenerator(settings, self._units)
        lags = self.filters.shape[2]
        self._past_frames = np.zeros((lags - 1, *grid))
        filters_per_unit = 2 if settings.kind == "complex" else 1
        used_filters = np.ascontiguousarray(self.filters[:, :filters_per_unit])
        self._flat_filters = used_filters.reshape(-1, *self.filters.shape[2:])

        outputs = self._filter_outputs(np.concatenate([self._past_frames, sample]))
        self._mean = outputs.mean(axis=0)
        self._sd = np.maximum(np.sqrt(outputs.var(axis=0).mean(axis=1, keepdims=True)), 1e-12)
        drive = self._drive(outputs)
        self._threshold = np.quantile(drive, 1 - RINGACH_FIRING_FRACTION, axis=0)
        self._gain = settings.rate_hz / np.maximum(drive.mean(axis=0), 1e-12)

    def fire(self, frames: NDArray, edges_s: Floats) -> tuple[NDArray[np.int32], Floats]:
        """Return the spikes during some frames, which follow those of the last call.

        Args:
            frames: (frames, rows, cols).
            edges_s: when each frame starts, and when the last ends, (frames + 1,).

        Returns:
            Each spike's unit index and its time, both (spikes,), in order of time.
        """
        history = np.concatenate([self._past_frames, frames])
        self._past_frames = history[len(frames) :]
        drive = self._drive(self._filter_outputs(history))
        if self._settings.kind == "ringach":
            fired = drive + self._generator.log_excitability(edges_s[:-1]) > self._threshold
            return self._generator.spikes_from_counts(fired.astype(int), edges_s)
        return self._generator.spikes_from_rates(drive * self._gain, edges_s)

    def _filter_outputs(self, history: Floats) -> Floats:
        """Return y, (frames, units, filters), from (lags - 1 + frames, rows, cols)."""
        outputs = filter_output(history, self._flat_filters)
        return outputs.reshape(len(outputs), self._units, -1)

    def _drive(self, outputs: Floats) -> Floats:
        """Return the drive, (frames, units), from the filters' outputs."""
        z = ((outputs - self._mean) / self._sd)[:, :, 0]
        match self._settings.kind:
            case "simple":
                return z.clip(0) ** 2
            case "complex":
                return np.square(outputs / self._sd).sum(axis=2)
            case "centre-surround":
                return (z + 0.5).clip(0)
            case "ringach":  # The noise is as large as the signal.
                return z + self._generator.random.standard_normal(z.shape)
        return np.ones_like(z)
