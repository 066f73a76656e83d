import numpy as np
import pytest

from rigtool.engine.mapper import Mapper
from rigtool.engine.snapshot import with_lags
from rigtool.estimation.stopping import ENOUGH_EVIDENCE
from rigtool.neurons.population import Population
from rigtool.settings.analysis import Analysis
from rigtool.settings.neuron import Neuron
from rigtool.settings.stimulus import KINDS
from tests.helpers import cosine


def record(stimulus, seconds, grid, analysis, **neuron):
    frames = KINDS[stimulus](kind=stimulus, grid=grid).build(1, 50.0).frames(0, 50 * seconds)
    cells, edges_s = Population(Neuron(**neuron), frames, 50.0), np.arange(len(frames) + 1) / 50
    units, times_s = cells.fire(frames, edges_s)
    counts = np.histogram2d(times_s, units, [edges_s, np.arange(len(cells.filters) + 1)])[0]
    mapper = Mapper(grid, 50.0, analysis)
    mapper.push(frames, counts)
    return mapper, with_lags(cells.filters[:, 0], analysis.lags)


@pytest.mark.parametrize("kind", ["binary-noise", "natural-vision", "natural-movie"])
def test_bursting_drifting_cells_that_ignore_the_stimulus_never_converge(kind):
    mapper, _ = record(
        kind, 300, (4, 4), Analysis(lags=3, estimator="rls"),
        kind="null", units=100, burst_probability=0.5, drift=1.0,
    )  # fmt: skip
    assert not any(verdict and verdict.name == "converged" for verdict in mapper.verdicts)
    evidence = np.array([check.evidence for check in mapper.checks])
    assert evidence.max() < ENOUGH_EVIDENCE
    assert abs(evidence[-1].mean()) < 0.4 and 0.7 < evidence[-1].std() < 1.3


def test_responsive_cells_converge_at_about_the_target():
    analysis = Analysis(lags=6, estimator="rls")
    mapper, truth = record("binary-noise", 150, (7, 7), analysis, units=20, rate_hz=20)
    cosines = [cosine(v.filter, true) for v, true in zip(mapper.verdicts, truth, strict=True)]
    assert 0.88 < np.median(cosines) < 0.93 and min(cosines) > 0.85
