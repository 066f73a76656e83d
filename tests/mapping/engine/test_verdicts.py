import numpy as np
import pytest
from scipy.signal import lfilter

from rigtool.core.arrays import with_lags
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.mapping.estimation.stopping import MIN_EVIDENCE, SLOW_MOVIE_ACCURACY, AccuracyRule
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.neuron import NeuronSettings
from rigtool.settings.stimulus import KINDS
from rigtool.simulation.neurons.grid_population import GridPopulation
from tests.helpers import cosine, noise


def record(stimulus, duration_s, grid, analysis, **neuron):
    """Map model cells at 50 frames a second; return the mapper and their true filters."""
    settings = KINDS[stimulus](kind=stimulus, **({"grid": grid} if grid[0] > 1 else {}))
    frames = settings.build(1, 50.0).frames(0, 50 * duration_s)
    cells = GridPopulation(NeuronSettings(**neuron), frames, 50.0)
    edges_s = np.arange(len(frames) + 1) / 50
    units, times_s = cells.fire(frames, edges_s)
    counts = np.histogram2d(times_s, units, [edges_s, np.arange(len(cells.filters) + 1)])[0]
    mapper = Mapper(grid, 50.0, analysis, AccuracyRule(0.9, duration_s))
    mapper.push(frames, counts)
    return mapper, with_lags(cells.filters[:, 0], analysis.lags)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binary-noise", "natural-vision", "natural-movie"])
def test_the_evidence_of_bursting_drifting_cells_that_ignore_the_stimulus_is_a_z_score(kind):
    mapper, _ = record(
        kind, 300, (4, 4), AnalysisSettings(lags=3, estimator="rls"),
        kind="null", units=100, burst_probability=0.5, drift=1.0,
    )  # fmt: skip
    assert set(mapper.verdict_names()) == {"undecided"}  # `rls` alone cannot rule out a field.
    evidence = mapper.progress.evidence[0]
    assert evidence.max() < MIN_EVIDENCE
    assert abs(evidence.mean()) < 0.4 and 0.7 < evidence.std() < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binary-noise", "natural-vision", "m-sequence"])
def test_cells_that_ignore_the_stimulus_never_converge_and_most_get_no_rf(kind):
    mapper, _ = record(
        kind, 80, (1, 16) if kind == "m-sequence" else (6, 6), AnalysisSettings(lags=4),
        kind="null", units=24, burst_probability=0.5, drift=0.5, rate_hz=30,
    )  # fmt: skip
    names = mapper.verdict_names()
    assert "converged" not in names and names.count("no_rf") > 18
    assert min(verdict.frame for verdict in mapper.verdicts if verdict) >= 40 * 50


def cosines_at_verdicts(mapper, truth):
    return [
        cosine(mapper.on_grid(verdict.filter), true_filter)
        for verdict, true_filter in zip(mapper.verdicts, truth, strict=True)
    ]


def test_rls_converges_at_about_the_target():
    analysis = AnalysisSettings(lags=6, estimator="rls")
    cosines = cosines_at_verdicts(
        *record("binary-noise", 150, (7, 7), analysis, units=20, rate_hz=20)
    )
    assert 0.88 < np.median(cosines) < 0.93 and min(cosines) > 0.85


@pytest.mark.parametrize("kind", ["binary-noise", "natural-images"])
def test_the_default_converges_at_or_above_the_target(kind):
    analysis = AnalysisSettings(lags=6, compare=False)
    mapper, truth = record(
        kind, 60, (10, 10), analysis, units=10, rate_hz=10, burst_probability=0.2
    )
    cosines = cosines_at_verdicts(mapper, truth)
    assert 0.9 < np.median(cosines) < 0.98 and min(cosines) > 0.85


@pytest.mark.parametrize(("kind", "grid"), [("binary-noise", (10, 10)), ("m-sequence", (1, 16))])
def test_a_complex_cell_is_recognised_and_never_gets_no_rf(kind, grid):
    mapper, _ = record(
        kind, 100, grid, AnalysisSettings(lags=6), kind="complex", units=2, rate_hz=40
    )
    assert mapper.verdict_names() == ["undecided"] * 2
    assert unit_states(mapper) == ["complex"] * 2
    best = {mapper.models[index].name for index in mapper.progress.best_model}
    if kind == "m-sequence":
        assert best == {"stc"}
    else:
        assert best <= {"fourier-power", "energy"}


def on_cell_counts(frames, seed=0, gain=1.0):
    """Return (frames, 1) counts of an ON cell with a 2 × 2 field at lag 1."""
    drive = np.roll(frames[:, 2:4, 2:4].sum(axis=(1, 2)) / 2, 1).clip(0) ** 2
    return np.random.default_rng(seed).poisson(0.4 * gain * drive)[:, np.newaxis]


def test_a_lost_unit_is_flagged_and_its_accuracy_stops_rising():
    frames = noise(6000, (6, 6))
    counts = on_cell_counts(frames, gain=0.6) * (np.arange(6000) < 300)[:, np.newaxis]
    mapper = Mapper((6, 6), 50.0, AnalysisSettings(lags=3), AccuracyRule(0.99, 100))
    mapper.push(frames[:300], counts[:300])
    before = mapper.progress.accuracy[0, 0]
    assert unit_states(mapper) == ["undecided"]
    mapper.push(frames[300:], counts[300:])
    assert unit_states(mapper) == ["lost"] and np.isnan(mapper.progress.needed_s(0.99)[0, 0])
    assert 0.5 < mapper.progress.accuracy[0, 0] < before + 0.08
    mapper.push(frames[:500], on_cell_counts(frames[:500]))
    assert unit_states(mapper) == ["undecided"]


def test_no_receptive_field_is_taken_back_when_one_appears():
    frames = noise(5000, (6, 6))
    mapper = Mapper((6, 6), 50.0, AnalysisSettings(lags=3), AccuracyRule(0.9, 60))
    mapper.push(frames[:2000], np.random.default_rng(1).poisson(0.6, (2000, 1)))
    assert mapper.verdict_names() == ["no_rf"]
    mapper.push(frames[2000:], on_cell_counts(frames[2000:], gain=3))
    assert mapper.verdict_names() == ["converged"]


@pytest.mark.slow
def test_a_short_loop_does_not_make_a_sign_blind_cell_converge():
    frames = np.tile(noise(120, (6, 6)), (100, 1, 1))
    counts = on_cell_counts(frames, gain=2) + on_cell_counts(-frames, 1, gain=2)
    mapper = Mapper((6, 6), 50.0, AnalysisSettings(lags=3, compare=False))
    mapper.push(frames, counts)
    assert mapper.verdict_names() == ["undecided"]
    assert max(mapper.progress_history.unit_curves(0)["accuracy"]) < 0.8


@pytest.mark.parametrize(("correlation", "is_withheld"), [(0.9, False), (0.99, True)])
def test_a_very_slow_movie_gets_no_verdict_and_no_forecast(correlation, is_withheld):
    frames = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise(6000, (6, 6)), axis=0)
    mapper = Mapper((6, 6), 50.0, AnalysisSettings(lags=3, compare=False))
    drive = np.roll(frames[:, 2:4, 2:4].sum(axis=(1, 2)), 1)
    mapper.push(frames, np.random.default_rng(0).poisson((30 + 5 * drive).clip(0))[:, np.newaxis])
    progress = mapper.progress
    assert mapper.verdict_names() == ["undecided" if is_withheld else "converged"]
    assert progress.withheld(0.9)[0] == np.isnan(progress.needed_s(0.9)[0, 0]) == is_withheld
    assert not progress.withheld(SLOW_MOVIE_ACCURACY).any()


def test_the_forecast_of_the_time_needed_is_about_right():
    frames = noise(12_000, (6, 6))
    mapper = Mapper((6, 6), 50.0, AnalysisSettings(lags=3, compare=False), AccuracyRule(0.98))
    counts = np.hstack([on_cell_counts(frames, seed, gain=0.5) for seed in range(6)])
    mapper.push(frames[:1000], counts[:1000])
    forecast_s = 20 + mapper.progress.needed_s(0.98)[0]
    mapper.push(frames[1000:], counts[1000:])
    ratios = [verdict.frame / 50 for verdict in mapper.verdicts] / forecast_s
    assert forecast_s.min() > 25 and 0.6 < np.median(ratios) < 1.6
