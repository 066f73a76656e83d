import numpy as np

from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.stc import SpikeTriggeredCovariance
from tests.helpers import lagged, noise


def test_stc_finds_a_quadrature_pair_and_a_suppressor_and_nothing_in_noise():
    random = np.random.default_rng(0)
    frames = noise(30_005, (1, 12))
    lags, bars = np.indices((6, 12))
    envelope = np.exp(-0.5 * ((lags - 2.5) / 1.3) ** 2 - 0.5 * ((bars - 5.5) / 2.2) ** 2)
    waves = [np.cos(bars - lags), np.sin(bars - lags), np.cos(bars + lags)]
    truth = np.linalg.qr(np.array([(envelope * wave).ravel() for wave in waves]).T)[0].T
    even, odd, suppressor = truth @ lagged(frames, 6).T
    rate = 0.2 * (even**2 + odd**2) / (1 + 2 * suppressor**2)
    counts = random.poisson(np.column_stack([rate, np.full(30_000, 0.2)])).astype(float)
    model = SpikeTriggeredCovariance(FilterLayout(6, 1, 1, 12, 60))
    model.add_units(2)
    for start in range(0, 30_000, 30):
        model.update(frames[start : start + 35, np.newaxis], counts[start : start + 30])

    pair = model.field(0)[0].swapaxes(0, 1).reshape(2, -1)
    frozen = model.frozen()
    # Each filter's cosine to the plane of the true pair.
    cosines = np.linalg.norm(pair @ truth[:2].T, axis=1) / np.linalg.norm(pair, axis=1)
    assert cosines.min() > 0.95 and abs(model.accuracy()[0] - cosines[0]) < 0.04
    assert np.sign(frozen.weights[0, :3]).tolist() == [1, 1, -1]
    assert np.corrcoef(frozen.predict(frames[:, np.newaxis])[:, 0], rate)[0, 1] > 0.8
    assert model.accuracy()[1] < 0.4
