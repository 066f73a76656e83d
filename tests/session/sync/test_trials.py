import numpy as np

from rigtool.core.events import MAP, Action, BinnedFrames, Scene, Trial
from rigtool.session.header import Header
from rigtool.session.sync.trials import TrialSplitter
from rigtool.settings.geometry import Geometry

TWO_TRIALS = [(trial, step) for trial in (1, 2) for step in range(4)]


def split(steps, hold=1, aborted=()):
    """Return (counts, follows) for each segment of each trial that the splitter gives.

    `steps` are (trial, step) for each frame, whose count is its index among them.
    """
    header = Header(mode="run", geometry=Geometry(rows=1, cols=1), frame_rate_hz=50)
    splitter = TrialSplitter(header)
    splitter.note(Scene(0, "b", MAP, 0, {}, {}, hold))
    for number in (1, 2):
        splitter.note(Trial(number, 0, 0, 4, whole=True))
    for number in aborted:
        splitter.note(Action("abort", 0, 0, values={"trial": number}))
    trials = []
    for index, (trial, step) in enumerate(steps):
        counts = np.array([[index]])
        trials += splitter.push(
            BinnedFrames(np.zeros(1), np.ones((1, 1, 1)), counts, ["a"], index > 0, trial, step)
        )
    return [
        [(segment.binned.counts.ravel().tolist(), segment.binned.follows) for segment in segments]
        for segments in trials
    ]


def test_a_trial_is_given_once_though_its_last_image_stayed_up():
    assert split([*TWO_TRIALS[:4], (1, 3), *TWO_TRIALS[4:]]) == [
        [([0, 1, 2, 3], False)],
        [([5, 6, 7, 8], False)],
    ]


def test_history_does_not_cross_an_aborted_trial():
    assert split(TWO_TRIALS)[1] == [([4, 5, 6, 7], True)]
    assert split(TWO_TRIALS, aborted=[1]) == [[([4, 5, 6, 7], False)]]


def test_held_images_are_counted_as_one_frame():
    assert split(TWO_TRIALS, hold=2) == [[([1, 5], False)], [([9, 13], True)]]
