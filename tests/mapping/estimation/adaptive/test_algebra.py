"""The parts of the adaptive estimator, against the same sums written out in full."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from rigtool.mapping.estimation.adaptive.covariance import LagCovariance
from rigtool.mapping.estimation.adaptive.evidence import Lobe, LobeFit, ModeRegressions, round_lobe
from rigtool.mapping.estimation.adaptive.posterior import solve_posterior
from rigtool.mapping.estimation.adaptive.prior import PriorOptimiser, WindowRegression
from rigtool.mapping.estimation.adaptive.reduced_rls import ReducedRLS, ResidualStats
from rigtool.mapping.estimation.adaptive.scan import strongest_spot
from rigtool.mapping.estimation.adaptive.statistics import SufficientStatistics
from rigtool.mapping.estimation.adaptive.window import Box, FitWindow
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.kernels import invert_positive
from tests.helpers import lagged

seeds = st.integers(0, 1000)


def padded_design(frames, lags):
    """Return the design matrix of frames that have grey before and after them."""
    grey = np.zeros((lags - 1, *frames.shape[1:]))
    return lagged(np.concatenate([grey, frames, grey]), lags)


def covariance_of(frames, lags):
    flat = frames.reshape(len(frames), -1)
    covariance = LagCovariance(lags, frames[0].size)
    covariance.add(np.pad(flat, ((lags - 1, 0), (0, 0)))[np.newaxis], len(frames))
    return covariance


@given(st.integers(1, 5), st.integers(1, 6), seeds)
def test_lag_products_stand_for_the_whole_gram_matrix(lags, points, seed):
    random = np.random.default_rng(seed)
    frames = random.normal(size=(30, points)).cumsum(0)
    weights = random.normal(size=(lags, points))
    x, covariance = padded_design(frames, lags), covariance_of(frames, lags)
    assert np.allclose(covariance.times(weights).ravel(), x.T @ x @ weights.ravel())
    course = weights[:, :1].T
    filtered = x @ np.kron(course, np.eye(points)).T
    assert np.allclose(covariance.for_courses(course)[0], filtered.T @ filtered)


@given(st.lists(st.tuples(st.integers(1, 70), st.booleans()), min_size=1, max_size=25), seeds)
def test_running_sums_are_exact_across_batches_and_gaps(blocks, seed):
    random = np.random.default_rng(seed)
    stats = SufficientStatistics(FilterLayout(3, 1, 2, 2, 50), np.inf, 1)
    stats.add_units(2)
    runs = []  # The frames and the counts of each unbroken run.
    for length, follows in blocks:
        follows = follows and bool(runs)
        if not follows:
            runs.append([random.normal(size=(2, 1, 2, 2)), np.zeros((2, 2))])
        block = random.normal(size=(length, 1, 2, 2)), random.normal(size=(length, 2))
        runs[-1] = [np.concatenate(pair) for pair in zip(runs[-1], block, strict=True)]
        stats.add(runs[-1][0][-length - 2 :], block[1], follows)
    x = np.concatenate([padded_design(frames, 3) for frames, _ in runs])
    y = np.concatenate([np.pad(counts[:, 1], (0, 2)) for _, counts in runs])
    weights = random.normal(size=(3, 4))
    assert np.allclose(stats.cross(1).ravel(), y @ x)
    assert np.allclose(
        stats.covariance((stats.whole,)).times(weights).ravel(), x.T @ x @ weights.ravel()
    )


def random_regressions(seed, shape):
    random = np.random.default_rng(seed)
    points = np.prod(shape)
    x, y = random.normal(size=(40, points)), random.normal(size=40)
    regressions = ModeRegressions(
        shape, (x.T @ x)[np.newaxis], (y @ x)[np.newaxis], np.ones(points, bool)
    )
    parameters = round_lobe(0, 1.5, 2, 1.5).parameters + 0.3 * random.normal(size=8)
    return regressions, [Lobe(shape[0] - 1, parameters), round_lobe(0, 0, 1, 1.0)], x, y


@given(seeds)
def test_the_evidence_is_the_exact_gaussian_marginal(seed):
    regressions, lobes, x, y = random_regressions(seed, (2, 4, 5))
    fit = LobeFit(regressions, lobes)
    # With no data, only the hyperpriors' cost is left.
    no_data = replace(regressions, grams=0 * regressions.grams, cross=0 * regressions.cross)
    blind = LobeFit(no_data, lobes)
    mapped = x @ fit.basis().T
    exact = multivariate_normal.logpdf(y, cov=np.eye(40) + mapped @ mapped.T)
    exact -= multivariate_normal.logpdf(y, cov=np.eye(40))
    assert fit.log_posterior()[0] - blind.log_posterior()[0] == pytest.approx(exact)


@given(seeds, st.sampled_from([(1, 5, 6), (2, 4, 4), (1, 1, 9)]))
def test_the_gradient_matches_finite_differences(seed, shape):
    regressions, lobes, *_ = random_regressions(seed, shape)
    fit = LobeFit(regressions, lobes)
    value, gradient = fit.log_posterior()
    for index, step in enumerate(1e-6 * np.eye(8)):
        fit.lobes = [Lobe(lobes[0].feature, lobes[0].parameters + step), lobes[1]]
        slope = (fit.log_posterior()[0] - value) / 1e-6
        assert slope == pytest.approx(gradient[0, index], rel=1e-3, abs=1e-3)


@given(st.integers(1, 30), seeds)
def test_invert_positive(size, seed):
    x = np.random.default_rng(seed).normal(size=(size, 5))
    precision = np.eye(size) + 100 * x @ x.T
    inverse, log_determinant = invert_positive(precision)
    assert np.allclose(inverse @ precision, np.eye(size))
    assert log_determinant == pytest.approx(np.linalg.slogdet(precision)[1])


def test_the_rls_between_refits_reaches_the_batch_posterior():
    random = np.random.default_rng(0)
    frames = random.normal(size=(400, 1, 2, 2))
    frames[198:200] = frames[-2:] = 0  # Grey, so that the two halves' sums simply add.
    x = padded_design(frames, 3)[:400]
    y = x @ random.normal(size=12) + random.normal(size=400)

    def regression(end):
        cross = (y[:end] @ x[:end]).reshape(3, 4)
        return WindowRegression((1, 2, 2), covariance_of(frames[:end], 3), cross, 1.0)

    white = regression(200).whiten(regression(200).cross)
    optimiser = PriorOptimiser.from_spot(regression(200), strongest_spot(white), white)
    optimiser.improve()
    posterior, precision = solve_posterior(regression(200), optimiser.prior, with_detail=False)
    rls = ReducedRLS(posterior, precision, ResidualStats(50), noise=1.0, drive_sd=0.0)
    for start in range(200, 400, 10):
        history = frames[start - 2 : start + 10].reshape(12, 4)
        rls.update(history, y[start : start + 10], quiet=False, keep=1.0)
    basis = np.kron(optimiser.prior.time.basis, optimiser.prior.space.basis)
    precision = basis @ x.T @ x @ basis.T + np.eye(len(basis))
    exact = np.linalg.solve(precision, basis @ x.T @ y) @ basis
    assert np.abs(rls.weights().ravel() - exact).max() < 1e-6
    assert rls.error() == pytest.approx(
        np.trace(basis.T @ np.linalg.solve(precision, basis)), rel=0.1
    )


def test_the_scan_finds_a_faint_blob_and_little_in_noise():
    random = np.random.default_rng(0)
    scores = [strongest_spot(random.normal(size=(8, 1, 16, 16))).score for _ in range(50)]
    white = random.normal(size=(8, 2, 16, 20))
    white[3:5, 1, 9:13, 3:7] += 1.5
    spot = strongest_spot(white)
    assert np.median(scores) < 9 and spot.score > max(scores)
    assert spot.feature == 1
    assert np.allclose([spot.lag, spot.row, spot.col], [3.5, 10.5, 4.5], atol=1.6)


@given(*[st.integers(0, 69)] * 4, st.booleans(), seeds)
def test_a_window_holds_what_was_wanted_and_keeps_lengths(row_a, row_b, col_a, col_b, fine, seed):
    grid = Box(0, 70, 0, 90)
    wanted = Box(min(row_a, row_b), max(row_a, row_b) + 1, min(col_a, col_b), max(col_a, col_b) + 1)
    window = FitWindow.holding(wanted, grid, fine)
    assert grid.holds(window.box) and window.box.holds(wanted) and window.rows * window.cols < 720
    assert all(grid.holds(other.box) for other in window.in_each_quarter(grid))
    points = np.random.default_rng(seed).normal(size=(2, window.rows * window.cols))
    assert np.linalg.norm(window.to_checks(points)) == pytest.approx(np.linalg.norm(points))
    assert np.allclose(window.sample(window.to_checks(points)), points)
