"""Knowing during a run which of its time is lost, so that it can be shown again."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from rigtool.core.events import Event, Spikes
from rigtool.session.header import Header
from rigtool.session.sync.account import ABORTED, ANALYSED, LOSSES
from rigtool.session.sync.aligner import make_aligner

# A trial's lost frames are reported once they last this long, or once the trial has ended.
_REPORT_EVERY_S = 1.0
# The alarm is raised once so much has been lost within so long, and stays up for the third time.
_ALARM_LOSS_S, _ALARM_WINDOW_S, _ALARM_SHOWN_S = 1.9, 10.0, 3.0
# A run recorded next to nothing if it lost more than this, and this many times what it kept.
_NOTICEABLE_S, _MAX_LOST_PER_KEPT = 0.5, 3.0

_NO_SPIKES: dict = {"units": [], "unit_index": np.empty(0, np.int32), "times_s": np.empty(0)}


class LostTime:
    """Times the recorded frames as the engine will, but counts no spikes and never falls behind.

    Attributes:
        account: of the time since this run started or resumed.
    """

    def __init__(self, header: Header) -> None:
        self._aligner = make_aligner(header)
        self.account = self._aligner.account
        self._frame_rate_hz = header.frame_rate_hz
        self._lost_s = dict.fromkeys(LOSSES, 0.0)
        self._recent: deque[tuple[float, str, float]] = deque()  # When, why and how much.
        self._alarm, self._alarm_s = "", -math.inf

    def push(self, event: Event) -> None:
        """Take the next event that is recorded."""
        self._aligner.push(replace(event, **_NO_SPIKES) if isinstance(event, Spikes) else event)

    def take_lost_frames(self, trial_on_screen: int, is_last: bool = False) -> dict[int, int]:
        """Return how many frames each trial has lost, of those not yet returned.

        Args:
            is_last: no more spikes will come, so the frames that wait for them are lost too.
        """
        account = self.account
        if is_last:
            account.lost_frames += account.waiting_frames
        due = [
            trial
            for trial, frames in account.lost_frames.items()
            if is_last
            or frames >= _REPORT_EVERY_S * self._frame_rate_hz
            or (trial != trial_on_screen and trial not in account.waiting_frames)
        ]
        return {trial: account.lost_frames.pop(trial) for trial in due}

    def losses_s(self, with_waiting: bool) -> dict[str, float]:
        """Return the seconds that have been lost, by cause. See `TimeAccount.seconds`."""
        seconds = self.account.seconds(with_waiting)
        return {cause: seconds[cause] for cause in LOSSES}

    @property
    def kept_s(self) -> float:
        """How much stimulus has been recorded with its spikes."""
        seconds = self.account.seconds()
        return seconds[ANALYSED] + seconds[ABORTED]

    @property
    def is_nearly_all(self) -> bool:
        """Whether the run has recorded next to nothing."""
        lost_s = sum(self.losses_s(with_waiting=True).values())
        return lost_s > max(_NOTICEABLE_S, _MAX_LOST_PER_KEPT * self.kept_s)

    def recent_cause(self, now_s: float) -> str:
        """Return why much time has just been lost; "" if it has not."""
        lost_s = self.losses_s(with_waiting=False)
        new = [
            (now_s, cause, lost_s[cause] - self._lost_s[cause])
            for cause in LOSSES
            if lost_s[cause] > self._lost_s[cause]
        ]
        self._lost_s = lost_s
        if new:
            self._recent.extend(new)
            while self._recent[0][0] < now_s - _ALARM_WINDOW_S:
                self._recent.popleft()
            cause = max(new, key=lambda loss: loss[2])[1]
            if sum(time_s for _, why, time_s in self._recent if why == cause) > _ALARM_LOSS_S:
                self._alarm, self._alarm_s = cause, now_s
        return self._alarm if now_s - self._alarm_s < _ALARM_SHOWN_S else ""
