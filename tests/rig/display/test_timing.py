import threading

import numpy as np
import pytest

from rigtool.core.errors import RigtoolError
from rigtool.experiment.placement import place
from rigtool.rig.display.presenter import Presenter
from rigtool.rig.display.timing import RefreshCounter, RefreshRate, measure_refresh
from rigtool.session.sync.frames import FrameCutter
from rigtool.settings.rig import SIMULATED_RIG
from rigtool.settings.stimulus import KINDS
from stimuli.noise import GaussianNoise
from tests.processes import wait_until
from tests.rig.display.trials import queued_trial, start_prefetcher


class Monitor:
    """A monitor on simulated time, which keeps the image of each refresh."""

    closed = False

    def __init__(self, hz, work_s=0.001, missing=()):
        self._hz = hz
        self._work_s = work_s
        self._missing = set(missing)
        self._time_s = 0.0
        self._loaded = None
        self.images_shown = [None]

    def wait(self, seconds):
        self._time_s += seconds

    def load(self, image, placement):
        self._loaded = image

    def draw(self, patch):
        pass

    def finish_drawing(self):
        pass

    def flip(self):
        self._time_s += self._work_s
        if self._hz:
            while (
                len(self.images_shown) in self._missing
                or len(self.images_shown) < self._time_s * self._hz
            ):
                self.images_shown.append(self.images_shown[-1])
            self._time_s = len(self.images_shown) / self._hz
            self.images_shown.append(self._loaded)
        return self._time_s


def step_when_ready(presenter, prefetcher, running=True):
    """Step once an image is ready. A simulated monitor takes no time, so it would outrun them."""
    wait_until(prefetcher.peek, "an image")
    return presenter.step(running)


def wait_until_idle(prefetcher):
    """Wait until the prefetcher's thread has made all that it will, and has gone to sleep."""
    wait_until(lambda: prefetcher._changed._waiters, "the thread to sleep")


@pytest.mark.parametrize("hz", [59.94, 144, 240])
def test_a_monitors_refresh_is_measured(hz):
    monitor = Monitor(hz, missing=[20])
    assert measure_refresh(monitor.flip, None, monitor.wait) == RefreshRate(pytest.approx(hz), True)


@pytest.mark.parametrize("work_s", [0.0005, 0.0167])
def test_no_vsync_is_noticed_even_when_drawing_is_slow(work_s):
    monitor = Monitor(None, work_s)
    assert measure_refresh(monitor.flip, 100, monitor.wait) == RefreshRate(100, False)


def test_the_wrong_refresh_is_refused():
    monitor = Monitor(60)
    with pytest.raises(RigtoolError, match=r"60\.00 Hz.*120"):
        measure_refresh(monitor.flip, 120, monitor.wait)


def test_jitter_and_a_slightly_wrong_period_are_not_drops():
    counter = RefreshCounter(RefreshRate(60, True), 0.0)
    random = np.random.default_rng(0)
    times_s = np.arange(1, 5000) / 59.8 + random.uniform(0, 0.005, 4999)
    assert sum(counter.count_flip(time_s) for time_s in times_s) == 0


@pytest.mark.parametrize("hold", [1, 3])
def test_with_dropped_flips_the_fit_is_given_what_the_monitor_showed(hold):
    monitor = Monitor(100, missing=[7, 8, 22, 40, 41, 42, 43])
    prefetcher = start_prefetcher(GaussianNoise((2, 2), 1))
    presenter = Presenter(monitor, prefetcher, RefreshRate(100, True), hold)
    steps = [step_when_ready(presenter, prefetcher, running=step > 0) for step in range(70)]
    flips = [flip for flip in steps if flip]
    prefetcher.close()
    cutter = FrameCutter(hold)
    shown = [frame for flip in flips for frame in cutter.push(flip) if frame.pixels is not None]
    assert flips[-1].dropped == 7 and len(shown) >= 70 // hold - 1
    indices = [flip.index for flip in flips if flip.index >= 0]
    assert indices == list(range(len(indices)))
    for frame in shown:
        shown_images = monitor.images_shown[round(frame.start_s * 100) : round(frame.end_s * 100)]
        assert len(shown_images) == hold and np.allclose(
            frame.pixels, np.mean(shown_images, axis=0) / 127
        )


def test_a_slow_source_holds_the_last_image_and_its_error_comes_through():
    release = threading.Event()

    class Stalling(GaussianNoise):
        def image(self, index):
            if index == 9:
                release.wait()
                raise OSError("unplugged")
            return super().image(index)

    prefetcher = start_prefetcher(Stalling((2, 2), 1))
    presenter = Presenter(Monitor(100), prefetcher, RefreshRate(100, True), 1)
    assert all(step_when_ready(presenter, prefetcher) for _ in range(9))
    assert [presenter.step(True) for _ in range(5)] == [None] * 5
    assert presenter.step(False).dropped >= 5
    release.set()
    with pytest.raises(OSError, match="unplugged"):
        wait_until(lambda: presenter.step(True) and False, "the error")


def test_trials_follow_with_no_gap_and_one_that_is_cancelled_ends_at_once():
    queued_trials = [
        queued_trial(1, 10, blank_frames=3),
        queued_trial(2, 12),
        queued_trial(3),
        queued_trial(4, 9),
    ]
    prefetcher = start_prefetcher(GaussianNoise((2, 2), 1), queued_trials=queued_trials)
    presenter = Presenter(Monitor(100), prefetcher, RefreshRate(100, True), 1)
    flips = [step_when_ready(presenter, prefetcher) for _ in range(30)]
    lengths = {1: 13, 2: 12, 3: 5}
    assert [(flip.trial, flip.step) for flip in flips] == [
        (trial, step) for trial, length in lengths.items() for step in range(length)
    ]
    assert [flip.index for flip in flips[:5]] == [-1, -1, -1, 0, 1]
    assert not flips[0].frame.any()
    prefetcher.set_queue(queued_trials[3:])
    later = [presenter.step(True)]
    while later[-1].step != 8:
        later.append(step_when_ready(presenter, prefetcher))
    later.append(presenter.step(True))
    prefetcher.close()
    assert {flip.trial for flip in later} == {0, 4}
    assert (later[-1].frame, later[-1].dropped) == (None, 0)


def test_images_are_made_only_so_far_ahead():
    made = []

    class Counting(GaussianNoise):
        def image(self, index):
            made.append(index)
            return super().image(index)

    prefetcher = start_prefetcher(Counting((2, 2), 1))
    wait_until(prefetcher.peek, "images")
    wait_until_idle(prefetcher)
    assert len(made) == 8
    for shown in range(1, 81):
        prefetcher.pop()
        wait_until_idle(prefetcher)
        assert len(made) >= min(8 + 3 * shown, 128 + shown)
    assert len(made) - shown <= 130
    prefetcher.close()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"size_deg": 30}, "runs off"),
        ({"centre_deg": (9, 0)}, "runs off"),
        ({"size_deg": 0.1}, "pix"),
    ],
)
def test_a_stimulus_that_cannot_be_drawn_is_refused(settings, words):
    with pytest.raises(RigtoolError, match=words):
        place(KINDS["binary-noise"](kind="binary-noise", **settings), SIMULATED_RIG.screen)
