"""Choosing a run's alarm, and saying each alarm and warning once."""

import logging
import math

from rigtool.rig.bus.messages import PAUSED, RUNNING, Status
from rigtool.run.link import AcquisitionLink
from rigtool.run.live_recording import LiveRecording

logger = logging.getLogger(__name__)

# The controller has stalled if one step takes the first of these. That is shown for the second.
_STALL_S, _STALL_SHOWN_S = 1.9, 3.0


class Alarms:
    """Keeps the status' alarm and warnings up to date, and logs those that are new."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._step_s = math.inf  # When the last step began, if the run had started.
        self._stalled_s = -math.inf

    def note_step(self, now_s: float) -> None:
        """Take the time at which one of the controller's steps begins."""
        if now_s - self._step_s > _STALL_S:
            self._stalled_s = now_s
        self._step_s = now_s if self._status.state in (RUNNING, PAUSED) else math.inf

    def update(
        self, now_s: float, recording: LiveRecording, link: AcquisitionLink, of_analysis: str
    ) -> None:
        """Raise the alarm for the first part at fault, since it may upset the later ones."""
        cause = recording.lost_time.recent_cause(now_s)
        if problem := recording.display.problem:
            alarm = f"{problem}. This time is left out"
        elif now_s - self._stalled_s < _STALL_SHOWN_S:
            alarm = "the recorder stood still. Check this computer's load, and its disk"
        elif problem := link.problem(allow_backlog=True):
            alarm = f"{problem}. This time is left out"
        elif cause:
            alarm = f"time was lost because {cause}"
        elif problem := link.photodiode_problem():
            alarm = f"{problem}. Software clocks are timing the frames"
        else:
            alarm = of_analysis
        if alarm and alarm != self._status.alarm:
            logger.error("\aALARM: %s.", alarm)
        elif self._status.alarm and not alarm:
            logger.info("All is well again.")
        self._status.alarm = alarm

    def set_warnings(self, warnings: list[str]) -> None:
        """Replace the warnings."""
        for warning in warnings:
            if warning not in self._status.warnings:
                logger.warning("Warning: %s", warning)
        self._status.warnings = warnings
