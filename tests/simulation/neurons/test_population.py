import numpy as np
import pytest

from rigtool.settings.neuron import NeuronSettings
from rigtool.simulation.neurons.filters import time_course
from rigtool.simulation.neurons.grid_population import GridPopulation
from tests.helpers import cosine, lagged, noise

FRAMES = noise(30_000, (6, 6))
EDGES_S = np.arange(30_001) / 100


def fire(frames=FRAMES, **settings):
    """Return one model cell's true filter, its spike times and its count in each frame."""
    population = GridPopulation(NeuronSettings(**settings), FRAMES[:3000], 100.0)
    _, times_s = population.fire(frames, EDGES_S)
    return population.filters[0, 0], times_s, np.histogram(times_s, EDGES_S)[0]


def sta(counts, lags):
    return (counts[lags - 1 :] - counts.mean()) @ lagged(FRAMES, lags)


@pytest.mark.parametrize("kind", ["simple", "centre-surround", "ringach"])
def test_the_spike_triggered_average_is_the_true_filter(kind):
    truth, _, counts = fire(kind=kind)
    assert cosine(sta(counts, len(truth)), truth) > 0.9


@pytest.mark.parametrize("kind", ["simple", "complex", "centre-surround", "null"])
def test_cells_fire_at_their_rate_with_or_without_bursts(kind):
    for probability in (0, 0.5):
        times_s = fire(kind=kind, rate_hz=30, burst_probability=probability)[1]
        assert len(times_s) / 300 == pytest.approx(30, rel=0.15)


def test_a_complex_cell_is_blind_to_sign():
    truth, _, counts = fire(kind="complex")
    assert np.array_equal(counts, fire(-FRAMES, kind="complex")[2])
    energy = (lagged(FRAMES, len(truth)) @ truth.ravel()) ** 2
    assert np.corrcoef(energy, counts[len(truth) - 1 :])[0, 1] > 0.2


def test_ringachs_cell_fires_once_on_12_percent_of_frames():
    counts = fire(kind="ringach")[2]
    assert counts.max() == 1 and counts.mean() == pytest.approx(0.12, abs=0.015)


@pytest.mark.parametrize("latency_s", [0.03, 0.08])
def test_the_response_peaks_at_the_latency(latency_s):
    assert time_course(latency_s, 200).argmax() / 200 == pytest.approx(latency_s, abs=0.005)


def test_refractoriness_bursts_and_drift():
    def fano(counts, bin_frames):
        sums = counts.reshape(-1, bin_frames).sum(axis=1)
        return sums.var() / sums.mean()

    assert np.diff(fire(kind="null", rate_hz=100, refractory_s=0.005)[1]).min() >= 0.005
    assert fano(fire(kind="null")[2], 20) == pytest.approx(1, abs=0.15)
    assert fano(fire(kind="null", burst_probability=0.5)[2], 20) > 2.5
    assert fano(fire(kind="null", drift=0.5)[2], 500) > 8
