import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rigtool.fitting.design import Design
from rigtool.fitting.models.decorrelation import Decorrelation
from rigtool.fitting.models.nrc import shrink
from rigtool.fitting.samples import Inputs, Samples
from tests.helpers import lagged


@given(st.integers(1, 6), st.integers(1, 5), st.integers(0, 99))
def test_products_agree_with_the_whole_matrix(lags, points, seed):
    random = np.random.default_rng(seed)
    frames = random.normal(size=(60, points)).astype("f4")
    kept = np.flatnonzero(random.random(61 - lags) < 0.8)
    design, x = Design(frames, kept + lags - 1, lags), lagged(frames, lags)[kept]
    filters, values = random.normal(size=(3, lags, points)), random.normal(size=(2, len(kept)))
    tolerance = {"atol": 1e-3}
    np.testing.assert_allclose(design.project(filters), filters.reshape(3, -1) @ x.T, **tolerance)
    np.testing.assert_allclose(design.correlate(values).reshape(2, -1), values @ x, **tolerance)
    for weights in (values[0], np.abs(values[0])):
        np.testing.assert_allclose(design.gram(weights), x.T * weights @ x, **tolerance)


def test_decorrelation_and_its_jackknife_are_weighted_least_squares():
    random = np.random.default_rng(0)
    frames = (random.normal(size=(2002, 6)) @ random.normal(size=(6, 6))).astype("f4")
    x, weight = lagged(frames, 3).astype(float), random.integers(1, 4, 2000).astype(float)
    y = x @ random.normal(size=18) + random.normal(0, 20, 2000)
    samples = Samples(Inputs(frames, np.arange(2, 2002), 3, weight, (1, 1, 6), 60.0), y)
    x, y = x - np.average(x, 0, weight), y - np.average(y, 0, weight)
    solver = Decorrelation(samples, np.array([5, 18]))

    def least_squares(rows, rank):
        axes = np.linalg.eigh(x.T * weight @ x)[1][:, -rank:]
        root = np.sqrt(weight[rows])
        return axes @ np.linalg.lstsq(x[rows] @ axes * root[:, None], y[rows] * root)[0]

    without_fold = solver.without_fold(samples.take(slice(0, 400)))
    for index, rank in enumerate((5, 18)):
        whole, part = least_squares(slice(None), rank), least_squares(slice(400, None), rank)
        slack = 0.05 * np.linalg.norm(whole - part)
        assert np.linalg.norm(solver.filters[index].ravel() - whole) < slack
        assert np.linalg.norm(without_fold[index].ravel() - part) < slack


def test_shrinkage_is_equation_7():
    jackknives = np.array([[[1.1, 0.3]], [[0.9, -0.1]]])  # Errors of 0.1 and 0.2.
    np.testing.assert_allclose(shrink(jackknives, 2.0), [[np.sqrt(1 - 2 * 0.01), 0]])
