"""Model cells: frames in, spike times out."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.lags import filter_output
from rigtool.settings.neuron import NeuronSettings
from rigtool.simulation.neurons.filters import random_filters
from rigtool.simulation.neurons.spike_generator import SpikeGenerator

RINGACH_FIRING_FRACTION = 0.12


def true_filters(settings: NeuronSettings, grid: tuple[int, int], frame_rate_hz: float) -> Floats:
    """(units, 2, lags, rows, cols). A unit's filters do not depend on how many units there are."""
    randoms = (np.random.default_rng([settings.seed, unit]) for unit in range(settings.units))
    return np.stack(
        [random_filters(settings.kind, grid, frame_rate_hz, settings.latency_s, r) for r in randoms]
    )


def unit_names(count: int) -> list[str]:
    return [str(unit + 1) for unit in range(count)]


class GridPopulation:
    """Cells of one kind, adapted to a sample of the stimulus so that they fire at `rate_hz`.

    Args:
        sample: (frames, rows, cols).
        filters: in place of the random ones, as `true_filters` gives them.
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
        self._units = units = len(self.filters)
        self._spiker = SpikeGenerator(settings, units)
        self._past = np.zeros((self.filters.shape[2] - 1, *grid))
        used = self.filters[:, : 2 if settings.kind == "complex" else 1]
        self._flat_filters = np.ascontiguousarray(used).reshape(-1, *self.filters.shape[2:])

        outputs = self._outputs(np.concatenate([self._past, sample]))
        self._mean = outputs.mean(axis=0)
        self._sd = np.maximum(np.sqrt(outputs.var(axis=0).mean(axis=1, keepdims=True)), 1e-12)
        drive = self._drive(outputs)
        self._threshold = np.quantile(drive, 1 - RINGACH_FIRING_FRACTION, axis=0)
        self._gain = settings.rate_hz / np.maximum(drive.mean(axis=0), 1e-12)

    def fire(self, frames: NDArray, edges_s: Floats) -> tuple[NDArray[np.int32], Floats]:
        """The units and times of the spikes during frames bounded by (frames + 1,) times."""
        history = np.concatenate([self._past, frames])
        self._past = history[len(frames) :]
        drive = self._drive(self._outputs(history))
        if self._settings.kind == "ringach":
            fired = drive + self._spiker.log_excitability(edges_s[:-1]) > self._threshold
            return self._spiker.place(fired.astype(int), edges_s)
        return self._spiker.fire(drive * self._gain, edges_s)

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
                return first + self._spiker.random.standard_normal(first.shape)
        return np.ones_like(first)
