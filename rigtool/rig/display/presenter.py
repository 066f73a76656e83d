"""The body of the display's loop: drawing each refresh, and reporting each change of image."""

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
    """What a `Presenter` draws on: a `StimulusWindow`, or `NoWindow`.

    Attributes:
        closed: the user has asked to close it.
    """

    closed: bool

    def load(self, image: Image | None, placement: Placement | None) -> None:
        """Set the image that `draw` draws, or None for grey, and its place if one is given."""

    def draw(self, patch: bool | None) -> None:
        """Draw the loaded image, and the patch: bright if True, dark if False, absent if None."""

    def finish_drawing(self) -> None:
        """Wait until what was drawn is in the back buffer, so that `flip` has only to show it."""

    def flip(self) -> float:
        """Show what was drawn, and return the time of the flip, by `time.perf_counter`."""

    def close(self) -> None:
        """Close the window, if there is one."""


class NoWindow:
    """The surface of a headless simulation, which keeps time and draws nothing."""

    closed = False

    def load(self, image: Image | None, placement: Placement | None) -> None:
        """Do nothing."""

    def draw(self, patch: bool | None) -> None:
        """Do nothing."""

    def finish_drawing(self) -> None:
        """Do nothing."""

    def flip(self) -> float:
        """Return the time, without waiting."""
        return time.perf_counter()

    def close(self) -> None:
        """Set `closed`."""
        self.closed = True


class Presenter:
    """Shows a prefetcher's frames, with a new one on every refresh that is a multiple of `hold`.

    No image is ever skipped. After a dropped flip, the next image comes late and lasts only until
    the next multiple, so that later frames start on time.

    Args:
        hold: the refreshes in a frame.
        patch: draw the photodiode's patch, which shows the next bit of its code on each refresh.
    """

    def __init__(
        self,
        surface: Surface,
        prefetcher: Prefetcher,
        refresh: RefreshRate,
        hold: int,
        patch: bool = False,
    ) -> None:
        self._patch_code = patch_code() if patch else None
        self._patch_is_bright = False
        self._patch_history: list[bool] = []  # One bit for each refresh since the last `Flip`.
        self._surface = surface
        self._prefetcher = prefetcher
        self._has_vsync = refresh.vsync
        self._hold = hold
        self._counter = RefreshCounter(refresh, surface.flip())
        self._next_change = hold  # The number of the refresh on which the next frame is due.
        self._on_screen: PreparedFrame | None = None
        self._seq = 0
        self._dropped = 0

    def step(self, running: bool) -> Flip | None:
        """Draw one refresh, and wait for it.

        Args:
            running: whether to show the stimulus. If not, the next frame is grey.

        Returns:
            The flip if it began a frame, even a grey one; None if the last frame stayed up.
        """
        started_s = time.perf_counter()
        begins_frame = self._counter.number + 1 >= self._next_change
        frame = None
        if begins_frame and running:
            frame = self._prefetcher.peek()
            if frame is None and self._is_mid_trial():  # It is late, so the last one stays up.
                begins_frame = False
                self._dropped += 1
        if frame:
            self._surface.load(frame.image, frame.placement)
        elif begins_frame:
            self._surface.load(None, None)
        patch_was_bright = self._patch_is_bright
        if self._patch_code:
            self._patch_is_bright = bool(next(self._patch_code))
            self._surface.draw(self._patch_is_bright)
        else:
            self._surface.draw(None)
        # This wakes the prefetcher's thread, so it comes last: the thread works during the wait.
        if frame:
            self._prefetcher.pop()
        work_s = time.perf_counter() - started_s

        if not self._has_vsync:
            # A software renderer would start only at the flip, and so make every flip late.
            self._surface.finish_drawing()
            time.sleep(max(0.0, self._counter.next_s - time.perf_counter()))
        time_s = self._surface.flip()
        missed = self._counter.count_flip(time_s)
        if self._on_screen:
            self._dropped += missed
        if self._patch_code:
            self._patch_history += [patch_was_bright] * missed + [self._patch_is_bright]
        if not begins_frame:
            return None

        self._on_screen = frame
        refresh = self._counter.number
        self._next_change = (refresh // self._hold + 1) * self._hold
        self._seq += 1
        patch = np.array(self._patch_history, bool) if self._patch_code else None
        self._patch_history = []
        if frame is None:
            return Flip(self._seq, time_s, refresh, self._dropped, BLANK, None, patch, work_s)
        return Flip(
            self._seq,
            time_s,
            refresh,
            self._dropped,
            frame.index,
            frame.frame,
            patch,
            work_s,
            frame.trial.number,
            frame.step,
        )

    def _is_mid_trial(self) -> bool:
        """Return whether the trial on the screen has more frames, and is still wanted."""
        frame = self._on_screen
        if frame is None:
            return False
        return frame.step + 1 < frame.trial.steps and self._prefetcher.is_queued(frame.trial)
