"""Figure 2 of Ringach, Hawken & Shapley (2002): a noisy threshold cell under a natural movie."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from benchmarks.row import Row
from rigtool import FieldMapper
from rigtool.mapping.estimation.features import contrast
from rigtool.settings.neuron import NeuronSettings
from rigtool.simulation.neurons.grid_population import GridPopulation
from stimuli.photographic import Pans
from stimuli.pictures import Photographs

RATE_HZ = 100 / 6
FRAMES = 24_000


def movie() -> NDArray:
    return Pans((17, 17), 1, 1, Photographs(), RATE_HZ).frames(0, FRAMES)


def recovery(frames: NDArray, estimator: str, cells: int) -> NDArray:
    """Each cell's correlation between estimated and true weights. The cells see contrast."""
    seen = contrast(frames.astype(float))
    population = GridPopulation(
        NeuronSettings(kind="ringach", units=cells, latency_s=0), seen, RATE_HZ
    )
    edges_s = np.arange(len(frames) + 1) / RATE_HZ
    units, times_s = population.fire(seen, edges_s)
    counts = np.histogram2d(times_s, units, [edges_s, np.arange(cells + 1)])[0]
    mapper = FieldMapper(RATE_HZ, lags=1, estimator=estimator, feature="contrast", compare=False)
    pairs = zip(mapper.update(frames, counts).fields().rf, population.filters[:, 0, 0], strict=True)
    return np.array([np.corrcoef(rf.ravel(), true.ravel())[0, 1] for rf, true in pairs])


def measure() -> Iterator[Row]:
    frames = movie()
    condition = np.linalg.cond(np.cov(frames.reshape(FRAMES, -1).T))
    yield Row("Ringach's simulation: condition number of the luminance", f"{condition:.1e}")
    for estimator in ("adaptive", "ringach", "rls"):
        r = recovery(frames, estimator, 20)
        name = f"Ringach's simulation, `{estimator}`: median r of 20 cells (lowest)"
        yield Row(name, f"{np.median(r):.2f} ({r.min():.2f})", "≥ 0.88", bool(np.median(r) >= 0.88))
