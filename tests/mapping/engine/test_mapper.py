import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigtool import FieldMapper, RigtoolError
from rigtool.mapping.engine.mapper import Mapper
from rigtool.settings.analysis import ESTIMATORS, AnalysisSettings
from tests.helpers import noise


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("lag", [0, 3])
def test_an_impulse_lands_at_its_lag_row_and_column(estimator, lag):
    stimulus = noise(440, (3, 5))
    counts = np.roll(stimulus[:, 0, 3] > 0, lag)
    fields = FieldMapper(50, lags=4, estimator=estimator).update(stimulus, counts).fields()
    assert np.unravel_index(fields.rf.argmax(), fields.rf.shape) == (0, lag, 0, 3)
    assert fields.rf.max() == pytest.approx(0.5, abs=0.06)
    assert fields.lag_s == pytest.approx([0, 0.02, 0.04, 0.06])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@settings(max_examples=5)
@given(st.sets(st.integers(1, 899), max_size=30))
def test_the_result_does_not_depend_on_how_the_stream_is_cut(estimator, cuts):
    stimulus = noise(900, (3, 3))
    counts = np.random.default_rng(0).poisson(2 + 2 * stimulus[:, 1, 1])
    whole = FieldMapper(30, lags=2, estimator=estimator).update(stimulus, counts).fields()
    mapper = FieldMapper(30, lags=2, estimator=estimator)
    for segment in np.split(np.arange(900), sorted(cuts)):
        mapper.update(stimulus[segment], counts[segment])
    assert np.array_equal(mapper.fields().rf, whole.rf)
    assert np.array_equal(mapper.fields().verdict_s, whole.verdict_s, equal_nan=True)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_history_does_not_cross_a_gap(estimator):
    stimulus = noise(400, (2, 2))
    follows = np.arange(400) % 10 > 0
    counts = np.roll(stimulus[:, 0, 0] > 0, 2).astype(float)
    spoiled = counts + 50 * (np.arange(400) % 10 < 2)  # The first two frames after each gap.

    def fit(responses):
        mapper = FieldMapper(50, lags=3, estimator=estimator)
        return mapper.update(stimulus, responses, follows).fields().rf

    rf = fit(counts)
    assert np.allclose(rf, fit(spoiled)) and rf[0, 2, 0, 0] > 0.4


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_unit_may_appear_late_and_a_silent_one_stays_finite(estimator):
    stimulus = noise(1500, (3, 3))
    counts = np.column_stack([stimulus[:, 0, 0] > 0, stimulus[:, 2, 2] > 0, np.zeros(1500)])
    mapper = FieldMapper(50, lags=2, estimator=estimator).update(stimulus[:101], counts[:101, :1])
    fields = mapper.update(stimulus[101:], counts[101:]).fields()
    assert fields.rf[1].argmax() == 8
    assert not fields.rf[2].any() and fields.accuracy[2] == 0 and fields.verdict[2] != "converged"


def test_joined_features_are_fitted_together():
    stimulus = 0.5 * noise(3000, (5, 5))
    features = Mapper((5, 5), 50, AnalysisSettings(feature="luminance+edge")).features(stimulus)
    counts = 1 + features[:, 0, 1, 1] + 4 * features[:, 1, 3, 3]
    mapper = FieldMapper(50, lags=1, feature="luminance+edge").update(stimulus, counts)
    luminance, edge = mapper.fields().rf_by_feature[0, :, 0]
    assert (luminance.argmax(), edge.argmax()) == (6, 18)


def test_the_curves_are_bounded_and_end_at_the_newest_check():
    mapper = Mapper((1, 2), 16.0, AnalysisSettings(lags=1, estimator="rls"))
    mapper.push(noise(16_000, (1, 2)), np.ones((16_000, 1)))
    curves = mapper.progress_history.unit_curves(0)
    assert 200 <= len(curves["r"]) <= 401 and curves["time_s"][[0, -1]].tolist() == [0.5, 1000]
    assert np.diff(curves["time_s"]).max() <= 4 and np.allclose(curves["rate_hz"], 16)


def test_delta_w_is_the_relative_change_between_checks():
    mapper = Mapper((2, 2), 16.0, AnalysisSettings(lags=1, estimator="rls"))
    stimulus = noise(16, (2, 2))
    mapper.push(stimulus[:8], stimulus[:8, 0] + 1)
    old = mapper.estimator.field(0)[0]
    mapper.push(stimulus[8:], stimulus[8:, 1] + 1)
    new = mapper.estimator.field(0)[0]
    change = np.linalg.norm(new - old) / np.linalg.norm(new)
    assert mapper.progress.change[0] == pytest.approx(change)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: FieldMapper(0), "above zero"),
        (lambda: FieldMapper(50, lag=3), "'lags'"),
        (lambda: FieldMapper(50).fields(), "update"),
        (lambda: FieldMapper(50).update(noise(9, (2, 2)), np.ones(8)), r"9 frames.*\(8, 1\)"),
        (lambda: FieldMapper(50).update(noise(9, (2, 2)) * np.nan, np.ones(9)), "finite"),
        (lambda: FieldMapper(50).update([[1, 0]], [1]).update([[1, 0, 1]], [1]), "earlier"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(RigtoolError, match=message):
        misuse()
