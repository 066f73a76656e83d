"""`Recording.mask`: which counts are known, before and after a recording is cut."""

from dataclasses import fields, replace

import numpy as np
import pytest

from rigtool import Recording, open_session
from rigtool.core.errors import RigtoolError
from rigtool.core.events import BinnedFrames
from rigtool.session.header import Header
from rigtool.session.writer import SessionWriter
from rigtool.settings.geometry import Geometry

BY_FRAME = ("stimulus", "counts", "follows", "role")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Thirty frames, in which unit b appears at frame 10 and unit c at frame 20."""
    folder = tmp_path_factory.mktemp("late") / "session"
    header = Header(mode="import", geometry=Geometry(rows=2, cols=2), frame_rate_hz=10)
    with SessionWriter(folder, header) as writer:
        for second, units in enumerate(["a", "ab", "abc"]):
            onset_s = second + np.arange(10) / 10
            frames, counts = np.ones((10, 2, 2), "f4"), np.ones((10, len(units)), "f4")
            writer.append(
                BinnedFrames(onset_s, frames, counts, list(units), second > 0, end_s=second + 1.0)
            )
    return open_session(folder)


def cut(recording, names, rows):
    return replace(recording, **{name: getattr(recording, name)[rows] for name in names})


def test_a_late_unit_is_masked_until_it_appears(recording):
    np.testing.assert_array_equal(recording.mask, np.arange(30)[:, None] >= [0, 10, 20])
    np.testing.assert_array_equal(recording.counts, recording.mask)
    assert recording.known_from_s == {"b": 1.0, "c": 2.0}


@pytest.mark.parametrize("rows", [slice(15, None), slice(5), slice(0), [25, 3, 12]])
def test_the_mask_follows_a_cut_of_frames(recording, rows):
    shorter = cut(recording, (*BY_FRAME, "onset_s"), rows)
    np.testing.assert_array_equal(shorter.mask, recording.mask[rows])


def test_the_mask_follows_a_choice_of_units(recording):
    chosen = replace(recording, counts=recording.counts[:, [2, 0]], unit=recording.unit[[2, 0]])
    np.testing.assert_array_equal(chosen.mask, recording.mask[:, [2, 0]])


def test_a_mask_that_cannot_be_derived_is_refused_when_it_is_needed(recording):
    without_onsets = cut(recording, BY_FRAME, slice(15, None))
    without_names = replace(recording, counts=recording.counts[:, 1:])
    for uneven in (without_onsets, without_names):
        with pytest.raises(RigtoolError, match="Cut onset_s and unit"):
            _ = uneven.mask


def test_with_no_late_unit_any_cut_is_known_and_takes_no_memory(recording):
    arrays = {field.name: getattr(recording, field.name) for field in fields(recording)}
    del arrays["known_from_s"]
    first_unit = replace(recording, counts=recording.counts[:, :1], unit=recording.unit[:1])
    for whole in (Recording(**arrays), first_unit):
        shorter = cut(whole, BY_FRAME, slice(7))
        assert shorter.mask.shape == shorter.counts.shape
        assert shorter.mask.all()
        assert shorter.mask.strides == (0, 0)
