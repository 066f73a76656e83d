"""The acquisition system's own recording, which a run can start and stop."""

import logging
from pathlib import Path

from rigtool.core.errors import RigtoolError
from rigtool.rig.acquisition.registry import record_control
from rigtool.rig.acquisition.source import SourceStats
from rigtool.settings.rig import Rig

logger = logging.getLogger(__name__)


class OwnRecording:
    """Starts that recording with the stimulus, if the rig file asks for it, and stops it after.

    Args:
        stats: the source's, which count the system's restarts.
    """

    def __init__(self, rig: Rig, stats: SourceStats) -> None:
        self._control = record_control(rig.acquisition) if rig.acquisition.record else None
        self._stats = stats
        self._restarts_at_start: int | None = None

    def start(self, session: Path) -> str:
        """Start it, unless that has been done, and return where its files begin."""
        if not self._control or self._restarts_at_start is not None:
            return ""
        self._restarts_at_start = self._stats.restarts
        return self._control.start(str(session.resolve()))

    def stop(self) -> None:
        """Stop it, once. A failure is only a warning."""
        control, self._control = self._control, None
        if control:
            try:
                control.stop()
            except RigtoolError as error:
                logger.warning("%s may still be recording. %s", control.system, error)

    def warnings(self) -> list[str]:
        """Return a warning if the system has restarted since, which may have ended it."""
        at_start = self._restarts_at_start
        if self._control and at_start is not None and self._stats.restarts > at_start:
            return [f"{self._control.system} restarted: check that it is still recording"]
        return []
