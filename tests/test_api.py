"""The public interface, and the mask that `FieldMapper` takes."""

from dataclasses import asdict

import numpy as np
import pytest

import rigtool
from rigtool import FieldMapper, RigtoolError
from tests.helpers import noise

FRAMES = 2400
STIMULUS = noise(FRAMES, (3, 3))
# Three units with the same spikes. Their filter is 1 at the middle check and lag 0.
COUNTS = np.random.default_rng(0).poisson(2 + STIMULUS[:, 1, 1])[:, np.newaxis].repeat(3, axis=1)


def mask_from(*first_frames):
    return np.arange(FRAMES)[:, np.newaxis] >= first_frames


def new_mapper(**analysis):
    return FieldMapper(60, **{"lags": 2, "compare": False, **analysis})


def assert_same_fields(first, second):
    np.testing.assert_equal(asdict(first.fields()), asdict(second.fields()))


def test_only_the_public_names_are_offered():
    assert all(getattr(rigtool, name).__doc__ for name in rigtool.__all__)
    with pytest.raises(AttributeError, match="Mapper"):
        _ = rigtool.Mapper


def test_a_masked_unit_has_its_full_amplitude():
    mask = mask_from(0, 0, FRAMES // 2)
    fields = new_mapper().update(STIMULUS, COUNTS * mask, mask=mask).fields()
    np.testing.assert_allclose(fields.rf[:, 0, 1, 1], 1.0, atol=0.15)


def test_a_mask_is_the_same_as_adding_columns_whatever_it_hides():
    mask = mask_from(0, 700, 1500)
    follows = np.arange(FRAMES) % 700 > 0
    masked = new_mapper().update(STIMULUS, np.where(mask, COUNTS, np.nan), follows, mask)
    by_columns = new_mapper()
    for units, frames in enumerate([slice(0, 700), slice(700, 1500), slice(1500, None)], 1):
        by_columns.update(STIMULUS[frames], COUNTS[frames, :units], follows[frames])
    assert_same_fields(masked, by_columns)


@pytest.mark.parametrize("estimator", ["adaptive", "rls", "ringach"])
def test_a_mask_that_is_all_true_changes_nothing(estimator):
    masked = new_mapper(estimator=estimator).update(STIMULUS, COUNTS, mask=mask_from(0, 0, 0))
    assert_same_fields(masked, new_mapper(estimator=estimator).update(STIMULUS, COUNTS))


@pytest.mark.parametrize("estimator", ["rls", "ringach"])
def test_an_estimator_with_one_covariance_refuses_a_late_unit(estimator):
    with pytest.raises(RigtoolError, match=f"{estimator} estimator cannot honour"):
        new_mapper(estimator=estimator).update(STIMULUS, COUNTS, mask=mask_from(0, 0, 900))


def test_a_mask_takes_the_layout_of_its_counts():
    mask = mask_from(300, 700, 1500)
    transposed = new_mapper().update(STIMULUS, COUNTS.T, mask=mask.T)
    assert_same_fields(transposed, new_mapper().update(STIMULUS, COUNTS, mask=mask))
    flat = new_mapper().update(STIMULUS, COUNTS[:, 0], mask=mask[:, 0])
    assert_same_fields(flat, new_mapper().update(STIMULUS, COUNTS[:, :1], mask=mask[:, :1]))


def test_a_unit_that_is_not_known_yet_has_an_empty_row_and_can_join_later():
    mask = mask_from(200, 200, 1500)
    mapper = new_mapper(compare=True)
    for frames, known_units in [(slice(0, 100), 0), (slice(100, 1200), 2), (slice(1200, None), 3)]:
        fields = mapper.update(STIMULUS[frames], COUNTS[frames], mask=mask[frames]).fields()
        assert fields.unit.tolist() == ["1", "2", "3"]
        np.testing.assert_allclose(fields.rf[:known_units, 0, 1, 1], 1.0, atol=0.2)
        assert not fields.rf[known_units:].any()
        assert (fields.verdict[known_units:] == "undecided").all()


@pytest.mark.parametrize(
    "mask, words",
    [
        (mask_from(0, 0), r"shape \(2400, 2\), but counts has \(2400, 3\)"),
        (mask_from(0, 0, 0) * 0.5, "booleans"),
        (mask_from(0, 900, 800), "unit 3 known at frame 800, before unit 2"),
        (~mask_from(FRAMES, FRAMES, 50), "unit 3 unknown at frame 50, after it was known"),
        (mask_from(10, 10, 10), "unit 1 unknown at frame 0, after it was known"),
    ],
)
def test_a_mask_that_cannot_be_honoured_is_refused_and_nothing_is_learned(mask, words):
    mapper = new_mapper().update(STIMULUS[:300], COUNTS[:300, :1])
    with pytest.raises(RigtoolError, match=words):
        mapper.update(STIMULUS, COUNTS, mask=mask)
    assert_same_fields(mapper, new_mapper().update(STIMULUS[:300], COUNTS[:300, :1]))
