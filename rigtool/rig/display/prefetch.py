"""Making the cued trials' images ahead of the display, in a thread, in bounded memory."""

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

_MOST_BYTES = 64 << 20
_MOST_IMAGES = 128
_HEAD_START = 8  # A trial begins only with so many images ready, so that none of them is late.
# Beyond those, only so many are made for each that is shown. They are then made while the display
# waits for its flip; a burst would fight it for the interpreter.
_MADE_PER_SHOWN = 3


@dataclass(frozen=True)
class PreparedFrame:
    """One frame of a trial. A blank has no image."""

    trial: Trial
    step: int
    index: int
    image: Image | None
    frame: Frame
    placement: Placement


def prepare(
    trial: Trial, hold: int, stimulus: Stimulus, placement: Placement
) -> Iterator[PreparedFrame]:
    index, image, frame = BLANK, None, np.zeros(stimulus.grid, np.float32)
    for step in range(trial.steps):
        if (wanted := trial.image_at(step, hold)) != index:
            index, image = wanted, stimulus.image(wanted)
            frame = stimulus.reduce(image)
        yield PreparedFrame(trial, step, index, image, frame, placement)


class Prefetcher:
    """Attributes: pose: where a hand-held bar should be."""

    def __init__(self, build: Callable[[Scene], tuple[Stimulus, Placement]]) -> None:
        self.pose: Pose | None = None
        self._build = build
        self._cues: dict[int, tuple[Trial, Scene]] = {}
        self._ready: deque[PreparedFrame] = deque()
        self._changed = threading.Condition()
        self._depth, self._made, self._allowed = _MOST_IMAGES, 0, 0
        self._error: Exception | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._produce, daemon=True)
        self._thread.start()

    def set_queue(self, queued_trials: list[tuple[Trial, Scene]]) -> None:
        """What is ready of any other trial is thrown away."""
        if [trial.number for trial, _ in queued_trials] != list(self._cues):
            with self._changed:
                self._cues = {trial.number: (trial, scene) for trial, scene in queued_trials}
                self._ready = deque(item for item in self._ready if self.is_queued(item.trial))
                self._changed.notify()

    def is_queued(self, trial: Trial) -> bool:
        return trial.number in self._cues

    def peek(self) -> PreparedFrame | None:
        """The next frame, or None if it is not ready. Raises whatever stopped its making."""
        if not self._ready:
            if self._error:
                raise self._error
            return None
        item = self._ready[0]
        enough = min(_HEAD_START, self._depth, item.trial.steps)
        return item if item.step or len(self._ready) >= enough or self._error else None

    def pop(self) -> None:
        with self._changed:
            self._ready.popleft()
            self._allowed = _MADE_PER_SHOWN
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(5)

    def _produce(self) -> None:
        try:
            while cue := self._next_cue():
                self._make(*cue)
        except Exception as error:
            self._error = error

    def _next_cue(self) -> tuple[Trial, Scene] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or max(self._cues, default=0) > self._made)
            if self._closed:
                return None
            self._made = min(number for number in self._cues if number > self._made)
            return self._cues[self._made]

    def _has_room(self) -> bool:
        ready = len(self._ready)
        return ready < self._depth and (ready < _HEAD_START or self._allowed > 0)

    def _make(self, trial: Trial, scene: Scene) -> None:
        stimulus, placement = self._build(scene)
        fits = min(_MOST_IMAGES, _MOST_BYTES // math.prod(stimulus.image_shape))
        self._depth = 2 if scene.use == HAND else max(2, fits)  # A hand must be followed at once.
        for item in prepare(trial, scene.hold, stimulus, placement):
            with self._changed:
                if self.is_queued(trial):
                    self._ready.append(item)
                self._allowed -= 1
                self._changed.wait_for(
                    lambda: self._has_room() or self._closed or not self.is_queued(trial)
                )
                if self._closed or not self.is_queued(trial):
                    return
            if isinstance(stimulus, HandBar) and self.pose:
                stimulus.pose = self.pose
