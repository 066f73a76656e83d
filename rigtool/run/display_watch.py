"""Noticing a display that has frozen, or that does not begin its trials."""

import math

from rigtool.core.events import Flip
from rigtool.session.sync.frames import is_freeze

FROZEN = "the display has frozen"
NOT_BEGUN = "the display has not begun the next trial: its images are slow to load"

_NOT_BEGUN_AFTER_S = 1.8
# A freeze is reported for this long after it, since model neurons are silent until they see it end.
_FREEZE_SHOWN_S = 1.0


class DisplayWatch:
    """Judges the display by when its flips arrive.

    Args:
        frame_s: the usual time between flips.

    Attributes:
        last_flip: None until there has been one.
        frozen_s: for how long no flip has come, if that is a freeze; else 0.
        problem: `FROZEN`, `NOT_BEGUN` or "".
    """

    def __init__(self, frame_s: float, now_s: float) -> None:
        self.last_flip: Flip | None = None
        self.frozen_s = 0.0
        self.problem = ""
        self._frame_s = frame_s
        self._flip_s = self._in_order_s = now_s
        self._frozen_at_s = -math.inf
        self._had_trial = False

    def add_flip(self, flip: Flip, now_s: float) -> bool:
        """Take the next flip, and return whether it ends a freeze."""
        last, self.last_flip = self.last_flip, flip
        self._flip_s = now_s
        if flip.trial:
            self._in_order_s = now_s
        return bool(last and is_freeze(flip.time_s - last.time_s, self._frame_s))

    def update(self, now_s: float, has_trial: bool) -> None:
        """Judge the display, given the time up to which its flips have been read.

        Args:
            has_trial: it should now be showing one.
        """
        silent_s = now_s - self._flip_s
        self.frozen_s = silent_s if is_freeze(silent_s, self._frame_s) else 0.0
        if self.frozen_s:
            self._frozen_at_s = now_s
        if self.frozen_s or not (has_trial and self._had_trial):
            self._in_order_s = now_s
        self._had_trial = has_trial
        if now_s - self._frozen_at_s < _FREEZE_SHOWN_S:
            self.problem = FROZEN
        elif now_s - self._in_order_s > _NOT_BEGUN_AFTER_S + self._frame_s:
            self.problem = NOT_BEGUN
        else:
            self.problem = ""
