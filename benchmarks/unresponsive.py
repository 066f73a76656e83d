"""Verdicts on units that ignore the stimulus."""

from collections.abc import Iterator

import numpy as np

from benchmarks.cells import RATE_HZ, frames_of
from benchmarks.row import Row
from benchmarks.watching import make_mapper
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.mapping.estimation.stopping import COMPLEX

LIMIT_S = 900
UNITS = {"binary-noise": 500, "natural-vision": 60, "natural-movie": 60}


def spontaneous(frames: int, units: int, seed: int) -> np.ndarray:
    """Counts of 1 to 30 spikes/s: in turn Poisson, bursting, drifting, and both."""
    random, times_s = np.random.default_rng(seed), np.arange(frames) / RATE_HZ
    counts = np.zeros((frames, units), np.float32)
    for unit in range(units):
        rate = np.full(frames, np.exp(random.uniform(0, np.log(30))) / RATE_HZ)
        if unit % 4 >= 2:
            periods_s, phases = np.exp(random.uniform(1, 6, 6)), random.uniform(0, 7, 6)
            rate *= np.exp(
                0.5 * np.sin(2 * np.pi * times_s[:, None] / periods_s + phases).sum(1) - 0.4
            )
        if unit % 2:  # Bursts of about five spikes, over 15 to 200 ms.
            spread = random.integers(1, 16)
            rate = np.convolve(random.poisson(rate / 5), np.full(spread, 5 / spread), "same")
        counts[:, unit] = random.poisson(rate)
    return counts


def measure() -> Iterator[Row]:
    for seed, (kind, units) in enumerate(UNITS.items(), 300):
        frames = frames_of(kind, LIMIT_S, seed)
        counts, mapper = spontaneous(len(frames), units, seed), make_mapper(frames, LIMIT_S)
        called_complex, located = np.zeros((2, units), bool)
        for start in range(0, len(frames), 75):
            mapper.push(frames[start : start + 75], counts[start : start + 75])
            called_complex |= np.equal(unit_states(mapper), COMPLEX)
            located |= mapper.progress.located
        wrong, empty = (mapper.verdict_names().count(name) for name in ("converged", "no_rf"))
        yield Row(
            f'"converged" among {units} unresponsive units in 15 minutes of {kind}',
            f'{wrong} ({located.sum()} ever located; {called_complex.sum()} ever "complex"; '
            f'{empty} "no receptive field")',
            "≤ 1",
            wrong <= 1,
        )
