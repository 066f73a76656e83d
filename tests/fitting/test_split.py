import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigtool import RigtoolError
from rigtool.fitting.split import TRAINING, VALIDATION, label_frames
from tests.helpers import noise

LAGS = 4


def split_of(frames, follows=None, usable=None):
    if follows is None:
        follows = np.arange(len(frames)) > 0
    return label_frames(frames, follows, LAGS).split(usable)


def roles_that_saw(split, shown):
    """Return, for each image, the sets that have it in the history of some presentation."""
    seen = [set() for _ in range(shown.max() + 1)]
    for frame in np.flatnonzero(split.sample >= 0):
        if (role := split.role[split.sample[frame]]) >= 0:
            for image in shown[frame - LAGS + 1 : frame + 1]:
                seen[image].add(role)
    return seen


@given(st.integers(0, 999), st.sampled_from([(1, 16), (5, 5)]), st.booleans())
def test_no_image_is_in_two_sets_however_its_trials_are_shuffled_or_dropped(seed, grid, drops):
    random = np.random.default_rng(seed)
    trials = random.permutation(np.tile(np.arange(8), 3))
    shown = (100 * trials[:, None] + np.arange(100)).ravel()
    if drops:
        shown = np.repeat(shown, 1 + (np.arange(len(shown)) % 173 == 50))
    follows = np.append(False, np.diff(shown // 100) == 0)
    split = split_of(noise(800, grid, seed)[shown], follows)
    assert max(map(len, roles_that_saw(split, shown))) == 1
    assert np.median(split.presentations) == 3


@given(st.integers(0, 99), st.integers(1, 1500))
def test_a_split_of_the_later_frames_keeps_the_sets_apart_and_the_earlier_out(seed, start):
    trials = np.random.default_rng(seed).permutation(np.tile(np.arange(8), 3))
    shown = (100 * trials[:, None] + np.arange(100)).ravel()
    shown = np.append(shown, np.arange(800))
    follows = np.append(False, np.diff(shown) == 1)
    split = split_of(noise(800, (5, 5), seed)[shown], follows, np.arange(len(shown)) >= start)
    assert max(map(len, roles_that_saw(split, shown))) == 1
    assert (split.sample[:start] == -1).all()
    np.testing.assert_array_equal(split.presentations, np.bincount(split.sample + 1)[1:])


def test_an_inverted_repeat_is_not_new_and_is_not_averaged_in():
    frames = noise(3000, (1, 16))
    shown, signs = np.r_[0:3000, 0:1000], np.repeat([1, -1], [3000, 1000])
    split = split_of(frames[shown] * signs[:, None, None])
    assert max(map(len, roles_that_saw(split, shown))) == 1
    assert split.presentations.max() == 1


@pytest.mark.parametrize("grid, hold", [((1, 1), 1), ((1, 16), 1), ((1, 8), 4), ((6, 6), 25)])
def test_chance_recurrences_and_still_images_are_not_repeats(grid, hold):
    split = split_of(noise(20000 // hold, grid).repeat(hold, axis=0))
    assert split.presentations.max() == 1
    assert (split.role == VALIDATION).mean() == pytest.approx(0.15, abs=0.005)


def test_a_frozen_stretch_becomes_the_validation_set_with_its_trials():
    shown = np.concatenate([np.r_[300 + 500 * n : 800 + 500 * n, 0:300] for n in range(6)])
    split = split_of(noise(3300, (4, 4))[shown])
    chosen = split.role == VALIDATION
    assert shown[split.frame_index[chosen]].tolist() == list(range(LAGS - 1, 300))
    complete, trials = split.repeat_counts(np.arange(len(shown)), chosen)
    assert complete.all()
    np.testing.assert_array_equal(trials[:, 0], 500 + LAGS - 1 + 800 * np.arange(6))
    np.testing.assert_allclose(
        split.mean_counts(np.arange(len(shown)))[chosen], trials.mean(axis=0)
    )


def test_history_does_not_cross_a_gap():
    follows = np.arange(2000) % 500 > 0
    split = split_of(noise(2000, (3, 3)), follows)
    np.testing.assert_array_equal(split.sample < 0, np.arange(2000) % 500 < LAGS - 1)
    assert (split.role == TRAINING).sum() > 1300


def test_a_short_loop_is_too_little_however_long_it_ran():
    with pytest.raises(RigtoolError, match=r"too short.*distinct frames"):
        split_of(np.tile(noise(100, (4, 4)), (50, 1, 1)))
