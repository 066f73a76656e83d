"""The display's loop: one refresh at a time, saying what each change of image showed."""

import time
from typing import Protocol

import numpy as np

from rigtool.core.events import BLANK, Flip
from rigtool.experiment.placement import Placement
from rigtool.rig.display.prefetch import Prefetcher, PreparedFrame
from rigtool.rig.display.timing import RefreshCounter, RefreshRate
from rigtool.session.sync.code import patch_code
from stimuli.base import Image


class Surface(Protocol):
    closed: bool

    def load(self, image: Image | None, placement: Placement | None) -> None: ...
    def draw(self, patch: bool | None) -> None: ...
    def flip(self) -> float: ...
    def close(self) -> None: ...


class NoWindow:
    """The surface of a headless simulation: it keeps time and draws nothing."""

    closed = False

    def load(self, image: Image | None, placement: Placement | None) -> None:
        """There is nothing to load it into."""

    def draw(self, patch: bool | None) -> None:
        """There is nothing to draw on."""

    def flip(self) -> float:
        return time.perf_counter()

    def close(self) -> None:
        self.closed = True


class Presenter:
    """Changes the image on every refresh whose number is a multiple of `hold`.

    No image is ever skipped. After a dropped flip the next image comes late and lasts until the
    next multiple, so the frames keep their beat.
    """

    def __init__(
        self,
        surface: Surface,
        images: Prefetcher,
        refresh: RefreshRate,
        hold: int,
        patch: bool = False,
    ) -> None:
        self._code = patch_code() if patch else None
        self._bright = False
        self._shown_patch: list[bool] = []
        self._surface = surface
        self._images = images
        self._paced = not refresh.vsync
        self._hold = hold
        self._counter = RefreshCounter(refresh, surface.flip())
        self._change_at = hold
        self._showing: PreparedFrame | None = None
        self._seq = 0
        self._dropped = 0

    def step(self, running: bool) -> Flip | None:
        """Wait for one refresh. Returns the flip if it began a new image, or a new grey frame."""
        began_s = time.perf_counter()
        due = self._counter.number + 1 >= self._change_at
        shown = None
        if due and running:
            shown = self._images.peek()
            if shown is None and self._is_in_a_trial():  # It is late, so the last one stays up.
                due = False
                self._dropped += 1
        if due:
            self._surface.load(*((shown.image, shown.placement) if shown else (None, None)))
        was_bright, self._bright = self._bright, bool(self._code and next(self._code))
        self._surface.draw(self._bright if self._code else None)
        # Taking an image wakes the thread that makes them, which then works while we wait.
        if shown:
            self._images.pop()
        work_s = time.perf_counter() - began_s
        if self._paced:
            time.sleep(max(0.0, self._counter.next_s - time.perf_counter()))
        time_s = self._surface.flip()
        missed = self._counter.count(time_s)
        self._dropped += missed * bool(self._showing)
        if self._code:
            self._shown_patch += [was_bright] * missed + [self._bright]
        if not due:
            return None
        self._showing = shown
        refresh = self._counter.number
        self._change_at = (refresh // self._hold + 1) * self._hold
        self._seq += 1
        index, frame = (shown.index, shown.frame) if shown else (BLANK, None)
        patch, self._shown_patch = np.array(self._shown_patch, bool) if self._code else None, []
        where = (shown.trial.number, shown.step) if shown else (0, 0)
        return Flip(self._seq, time_s, refresh, self._dropped, index, frame, patch, work_s, *where)

    def _is_in_a_trial(self) -> bool:
        last = self._showing
        return bool(
            last and last.step + 1 < last.trial.steps and self._images.is_queued(last.trial)
        )
