import numpy as np

from rigtool.core.events import MAP, Action, BinnedFrames, Scene, Trial
from rigtool.session.header import Header
from rigtool.session.sync.trials import TrialSplitter
from rigtool.settings.geometry import Geometry


def sorted_out(steps, hold=1, aborted=()):
    """`steps` are (trial, step) for each frame, whose count is its place among them."""
    sorter = TrialSplitter(Header(mode="run", geometry=Geometry(rows=1, cols=1), frame_rate_hz=50))
    sorter.note(Scene(0, "b", MAP, 0, {}, {}, hold))
    for number in (1, 2):
        sorter.note(Trial(number, 0, 0, 4, whole=True))
    for number in aborted:
        sorter.note(Action("abort", 0, 0, values={"trial": number}))
    found = []
    for n, where in enumerate(steps):
        found += sorter.push(
            BinnedFrames(np.zeros(1), np.ones((1, 1, 1)), np.array([[n]]), ["a"], n > 0, *where)
        )
    return [[(p.frames.counts.ravel().tolist(), p.frames.follows) for p in own] for own in found]


BOTH = [(trial, step) for trial in (1, 2) for step in range(4)]


def test_a_trial_is_given_once_though_its_last_image_stayed_up():
    assert sorted_out([*BOTH[:4], (1, 3), *BOTH[4:]]) == [
        [([0, 1, 2, 3], False)],
        [([5, 6, 7, 8], False)],
    ]


def test_history_does_not_cross_an_aborted_trial():
    assert sorted_out(BOTH)[1] == [([4, 5, 6, 7], True)]
    assert sorted_out(BOTH, aborted=[1]) == [[([4, 5, 6, 7], False)]]


def test_held_images_are_counted_as_one_frame():
    assert sorted_out(BOTH, hold=2) == [[([1, 5], False)], [([9, 13], True)]]
