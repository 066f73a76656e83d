import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve

from rigtool import FieldMapper, RigtoolError
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.kernels import rls_update
from rigtool.mapping.estimation.ridge import RecursiveRidge
from rigtool.mapping.estimation.rls import RlsEstimator
from stimuli.photographic import Pans
from stimuli.pictures import Photographs
from tests.helpers import cosine, lagged, noise


def ridge_with_offset(x, y, ridge):
    """Return the (units, weights) batch solution of ridge regression with a free offset."""
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    return np.linalg.solve(x.T @ x + ridge * np.eye(x.shape[1]), x.T @ y).T


def fit(stimulus, counts, **analysis):
    return FieldMapper(50, **{"estimator": "rls", **analysis}).update(stimulus, counts).fields()


@given(st.integers(1, 40), st.integers(1, 20), st.integers(0, 4), st.integers(0, 1000))
def test_a_block_equals_textbook_steps(size, frames, units, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(frames, size))
    y = random.normal(size=(frames, units))
    p = np.eye(size) * 3
    w = random.normal(size=(units, size))
    p_block, w_block = p.copy(), w.copy()
    rls_update(p_block, w_block, x, y, 1.0)
    for u, response in zip(x, y, strict=True):
        gain = p @ u / (1 + u @ p @ u)
        w += np.outer(response - w @ u, gain)
        p -= np.outer(gain, u @ p)
    assert np.allclose(w_block, w, atol=1e-10)
    assert np.allclose(np.tril(p_block), np.tril(p), atol=1e-10)


@given(st.integers(1, 5), st.integers(30, 300), st.floats(0.1, 100), st.integers(0, 1000))
def test_rls_agrees_with_batch_ridge(lags, frames, ridge, seed):
    random = np.random.default_rng(seed)
    stimulus = random.uniform(-0.2, 1, (frames, 3, 4))
    counts = random.poisson(2, (frames, 3)).astype(float)
    rf = fit(stimulus, counts, lags=lags, ridge=ridge, drift_s=np.inf).rf
    batch = ridge_with_offset(lagged(stimulus, lags), counts[lags - 1 :], ridge)
    assert np.abs(rf.reshape(3, -1) - batch).max() < 1e-8


def test_rls_is_stable_over_a_million_frames_of_natural_movie():
    movie = Pans((6, 6), 1, 1, Photographs(), 75.0).frames(0, 20_001).astype(float)
    x = lagged(movie, 2)
    random = np.random.default_rng(0)
    truth = random.normal(size=72)
    estimator = RlsEstimator(FilterLayout(2, 1, 6, 6, 75.0), ridge=0.01)
    estimator.add_units(1)
    total = np.zeros((20_000, 1))
    for _ in range(50):
        y = (x @ truth + random.normal(size=20_000))[:, None]
        total += y
        for start in range(0, 20_000, 32):
            estimator.update(movie[start : start + 33, None], y[start : start + 32])
    assert np.linalg.cond(np.cov(x.T)) > 1e3
    batch = ridge_with_offset(x, total / 50, 0.01 / 50)
    assert np.abs(estimator.field(0)[0].ravel() - batch).max() < 1e-8


def test_the_running_mean_removes_slow_drift():
    random = np.random.default_rng(0)
    slow = np.sin(np.arange(10_000) / 800)
    stimulus = 0.3 * noise(10_000, (2, 2)) + 0.5 * slow[:, None, None] * [[1, 0], [0, 0]]
    counts = random.poisson(4 + 2 * stimulus[:, 1, 1] + 3 * slow)
    corrected = fit(stimulus, counts, lags=1, drift_s=1.0).rf.ravel()
    uncorrected = fit(stimulus, counts, lags=1, drift_s=np.inf).rf.ravel()
    assert np.abs(corrected - [0, 0, 0, 2]).max() < 0.25 < 2 < uncorrected[0]


def test_forgetting_is_exponentially_weighted_ridge():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(600, 4)), random.normal(size=(600, 1))
    ridge = RecursiveRidge(4, 7.0, memory_frames=12)
    ridge.add_units(1)
    for start in range(0, 600, 12):  # At this memory every weight's prior is renewed each block.
        ridge.update(x[start : start + 12], y[start : start + 12])
    weighted = x.T * np.exp(np.arange(-599, 1) / 12)
    assert np.allclose(ridge.weights.T, np.linalg.solve(weighted @ x + 7 * np.eye(4), weighted @ y))


@pytest.mark.parametrize("level", [0.0, 0.4])
def test_forgetting_survives_ten_minutes_of_blank_screen_and_then_follows_a_change(level):
    before, after = noise(1000, (4, 4), 1), noise(1000, (4, 4), 2)
    mapper = FieldMapper(50, estimator="rls", lags=2, forgetting_s=3)
    mapper.update(before, 1 + before[:, 0, 0])
    mapper.update(np.full((30_000, 4, 4), level), np.random.default_rng(0).poisson(1, 30_000))
    rf_after_blank = mapper.fields().rf
    assert np.abs(rf_after_blank).max() < 1.1
    assert level or rf_after_blank[0, 0, 0, 0] > 0.8
    rf = mapper.update(after, 1 + after[:, 3, 3]).fields().rf[0, 0]
    assert rf[3, 3] > 0.8 and abs(rf[0, 0]) < 0.05


def test_ringach_is_the_papers_pseudocode():
    stimulus = 0.5 * noise(1000, (5, 6)) + 0.1
    random = np.random.default_rng(1)
    counts = random.poisson(1 + stimulus[:, 2, 2])
    p = np.eye(30) / 1e-5
    w = np.zeros(30)
    mean = 0.0
    for n, (u, r) in enumerate(zip(stimulus.reshape(1000, -1), counts, strict=True), 1):
        mean = 0.99 * mean + 0.01 * r
        row = u @ p
        gain = p @ u / (1 + row @ u)
        w = w + gain * (r - mean - w @ u)
        p = p - np.outer(gain, row)
        if n % 450 == 0:
            kernel = np.exp(-np.add.outer([1, 0, 1], [1, 0, 1]) / (2 * (0.4 + 5 * 450 / n) ** 2))
            w = convolve(w.reshape(5, 6), kernel / kernel.sum(), mode="nearest").ravel()
    assert np.abs(fit(stimulus, counts, estimator="ringach", lags=1).rf.ravel() - w).max() < 1e-7


@pytest.mark.parametrize("frames", [300, 1500, 8000])
def test_accuracy_tracks_the_true_cosine(frames):
    random = np.random.default_rng(0)
    stimulus = noise(frames + 3, (8, 8))
    truth = random.normal(size=(20, 256)) / 16
    counts = np.vstack([np.full((3, 20), 6.0), random.poisson(lagged(stimulus, 4) @ truth.T + 6)])
    fields = fit(stimulus, counts, lags=4)
    actual = [cosine(rf, true) for rf, true in zip(fields.rf, truth, strict=True)]
    assert np.median(fields.accuracy) == pytest.approx(np.median(actual), abs=0.07)


def test_too_many_weights_are_refused_with_the_memory_needed():
    with pytest.raises(RigtoolError, match="GB"):
        fit(noise(10, (72, 72)), np.ones(10))
