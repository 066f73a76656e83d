"""Making the queued trials' images ahead of the display, in a thread and in bounded memory."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rigtool.core.events import BLANK, HAND, Scene, Trial
from rigtool.experiment.placement import Placement
from stimuli.base import Frame, Image, Stimulus
from stimuli.hand_bar import HandBar, Pose

# Limits on the frames that are ready and waiting to be shown.
_MAX_READY_BYTES = 64 << 20
_MAX_READY_FRAMES = 128
# A trial begins only when this many frames are ready, so that none of them is late.
_HEAD_START_FRAMES = 8
# Beyond the head start, only this many frames are made for each that is shown. They then fit into
# the display's wait for its flip. A longer burst would compete with it for the interpreter lock.
_MADE_PER_SHOWN = 3


@dataclass(frozen=True)
class PreparedFrame:
    """One frame of a trial, ready to be shown.

    Attributes:
        step: its number within the trial, from the start of the trial's blank.
        index: the image's index in the stimulus, or BLANK.
        image: what the screen shows; None for a blank.
        frame: the image at analysis resolution, (rows, cols); zeros for a blank.
    """

    trial: Trial
    step: int
    index: int
    image: Image | None
    frame: Frame
    placement: Placement


def prepare_frames(
    trial: Trial, hold: int, stimulus: Stimulus, placement: Placement
) -> Iterator[PreparedFrame]:
    """Yield a trial's frames. Each image stays for `hold` of them, and is made only once."""
    index = BLANK
    image = None
    frame = np.zeros(stimulus.grid, np.float32)
    for step in range(trial.steps):
        next_index = trial.image_at(step, hold)
        if next_index != index:
            index = next_index
            image = stimulus.image(index)
            frame = stimulus.reduce(image)
        yield PreparedFrame(trial, step, index, image, frame, placement)


class Prefetcher:
    """A queue of the frames to show next, which a background thread keeps filled.

    The display calls `set_queue` with the trials to come, and takes frames with `peek` and `pop`.

    Args:
        build: returns a scene's stimulus and its place on the screen.

    Attributes:
        pose: where a hand-held bar should be.
    """

    def __init__(self, build: Callable[[Scene], tuple[Stimulus, Placement]]) -> None:
        self.pose: Pose | None = None
        self._build = build
        self._queued_trials: dict[int, tuple[Trial, Scene]] = {}
        self._ready: deque[PreparedFrame] = deque()
        self._changed = threading.Condition()
        self._capacity = _MAX_READY_FRAMES
        self._last_trial = 0  # The number of the last trial that the thread began.
        self._allowance = 0  # How many more frames it may make before the next is shown.
        self._error: Exception | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def set_queue(self, queued_trials: list[tuple[Trial, Scene]]) -> None:
        """Set the trials to show, and discard the ready frames of any other."""
        if [trial.number for trial, _ in queued_trials] == list(self._queued_trials):
            return
        with self._changed:
            self._queued_trials = {trial.number: (trial, scene) for trial, scene in queued_trials}
            self._ready = deque(frame for frame in self._ready if self.is_queued(frame.trial))
            self._changed.notify()

    def is_queued(self, trial: Trial) -> bool:
        """Return whether a trial is among those last given to `set_queue`."""
        return trial.number in self._queued_trials

    def peek(self) -> PreparedFrame | None:
        """Return the next frame without removing it, or None if it is not ready.

        A trial's first frame is held back until the trial has its head start. If an error stopped
        the thread, it is raised here once the frames made before it are used up.
        """
        if not self._ready:
            if self._error:
                raise self._error
            return None
        frame = self._ready[0]
        head_start = min(_HEAD_START_FRAMES, self._capacity, frame.trial.steps)
        if frame.step == 0 and len(self._ready) < head_start and not self._error:
            return None
        return frame

    def pop(self) -> None:
        """Remove the frame that `peek` returned, and wake the thread to make more."""
        with self._changed:
            self._ready.popleft()
            self._allowance = _MADE_PER_SHOWN
            self._changed.notify()

    def close(self) -> None:
        """End the thread, waiting up to 5 s for it."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(5)

    def _run(self) -> None:
        try:
            while queued_trial := self._wait_for_trial():
                self._prepare_trial(*queued_trial)
        except Exception as error:
            self._error = error

    def _wait_for_trial(self) -> tuple[Trial, Scene] | None:
        """Return the next trial that has not been begun, or None once the prefetcher is closed."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._closed or max(self._queued_trials, default=0) > self._last_trial
            )
            if self._closed:
                return None
            self._last_trial = min(
                number for number in self._queued_trials if number > self._last_trial
            )
            return self._queued_trials[self._last_trial]

    def _may_make_frame(self) -> bool:
        ready = len(self._ready)
        return ready < self._capacity and (ready < _HEAD_START_FRAMES or self._allowance > 0)

    def _prepare_trial(self, trial: Trial, scene: Scene) -> None:
        """Make a trial's frames, until it ends or leaves the queue."""
        stimulus, placement = self._build(scene)
        if scene.use == HAND:
            self._capacity = 2  # Frames made earlier would lag behind the hand.
        else:
            frames_that_fit = _MAX_READY_BYTES // math.prod(stimulus.image_shape)
            self._capacity = max(2, min(_MAX_READY_FRAMES, frames_that_fit))
        for frame in prepare_frames(trial, scene.hold, stimulus, placement):
            with self._changed:
                if self.is_queued(trial):
                    self._ready.append(frame)
                self._allowance -= 1
                self._changed.wait_for(
                    lambda: self._may_make_frame() or self._closed or not self.is_queued(trial)
                )
                if self._closed or not self.is_queued(trial):
                    return
            if isinstance(stimulus, HandBar) and self.pose:
                stimulus.pose = self.pose
