import numpy as np
import pytest

from rigtool.fitting.models.decorrelation import Decorrelation
from rigtool.fitting.samples import Inputs, Samples


def samples_of(frames, rate):
    count, points = frames.shape
    inputs = Inputs(frames.astype("f4"), np.arange(count), 1, np.ones(count), (1, 1, points), 60.0)
    return Samples(inputs, rate)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [400, 125, 105, 101])
def test_a_jackknife_is_least_squares_on_the_other_samples_however_few(count):
    random = np.random.default_rng(count)
    frames = random.normal(size=(count, 100))
    rate = 5 + frames[:, 0] + 0.3 * random.normal(size=count)
    samples = samples_of(frames, rate)
    variances, axes = samples.inputs.principal_axes
    ranks = np.array([1, 40, len(variances)])
    filters = Decorrelation(samples, ranks).without_fold(samples.take(slice(15)))

    for rank, found in zip(ranks, filters, strict=True):
        whitening = axes[:, :rank] / np.sqrt(variances[:rank])
        white = (frames - frames.mean(axis=0))[15:] @ whitening
        expected = whitening @ np.linalg.lstsq(white, rate[15:] - rate.mean(), rcond=None)[0]
        assert np.linalg.norm(found[0] - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.filterwarnings("error")
def test_a_check_that_only_the_fold_showed_does_not_make_the_jackknife_diverge():
    random = np.random.default_rng(0)
    frames = random.normal(size=(400, 30))
    frames[50:, :5] = 0
    frames[:50, :5] -= frames[:50, :5].mean(axis=0)
    samples = samples_of(frames, 5 + frames[:, 10] + random.normal(size=400))
    [[found]] = Decorrelation(samples, np.array([30])).without_fold(samples.take(slice(50)))
    assert found[10] == pytest.approx(1, abs=0.15)
    assert np.abs(np.delete(found, 10)).max() < 0.6
