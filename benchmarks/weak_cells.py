"""How often a cell that has a field is said to have none."""

from collections.abc import Iterator

import numpy as np

from benchmarks.cells import LAGS, RATE_HZ, drive, frames_of, make_filters
from benchmarks.row import Row
from benchmarks.watching import make_mapper
from rigtool.mapping.estimation.lags import filter_output
from rigtool.settings.neuron import NeuronSettings
from rigtool.simulation.neurons.grid_population import true_filters

LIMIT_S = 300


def measure() -> Iterator[Row]:
    random, frames = np.random.default_rng(400), frames_of("binary-noise", LIMIT_S, 400)
    # Mostly spontaneous firing, so that many cells converge only near the limit, or not at all.
    driven = np.exp(random.uniform(np.log(0.06), np.log(0.4), 300))
    rates = (1 - driven + driven * drive(frames, make_filters(300, 400))) * 12 / RATE_HZ
    dismissed, verdicts = _watch(frames, random.poisson(rates))
    converged = np.equal(verdicts, "converged")
    share = dismissed[converged].mean()
    yield Row(
        f'ever "no receptive field", among {converged.sum()} weak cells that converged in time',
        f"{share:.1%} (of {(~converged).sum()} that did not, {dismissed[~converged].mean():.0%})",
        "≤ 2%",
        bool(share <= 0.02),
    )

    pairs = true_filters(NeuronSettings(kind="complex", units=60, seed=400), (16, 16), RATE_HZ)[
        :, :, :LAGS
    ]
    history = np.concatenate([np.zeros_like(frames[: LAGS - 1]), frames])
    energy = sum(filter_output(history, pairs[:, phase]) ** 2 for phase in (0, 1))
    rates = energy / np.mean(energy, axis=0) * np.geomspace(1, 30, 60) / RATE_HZ
    dismissed, verdicts = _watch(frames, random.poisson(rates))
    yield Row(
        'ever "no receptive field"; "converged" in luminance; of 60 complex cells',
        f"{dismissed.sum()}; {verdicts.count('converged')}",
    )


def _watch(frames: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, list[str]]:
    mapper, dismissed = make_mapper(frames, LIMIT_S), np.zeros(counts.shape[1], bool)
    for start in range(0, len(frames), 30):
        mapper.push(frames[start : start + 30], counts[start : start + 30])
        dismissed |= np.equal(mapper.verdict_names(), "no_rf")
    return dismissed, mapper.verdict_names()
