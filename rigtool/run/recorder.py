"""Writing a run's events to its session, with an eye on the disk."""

import shutil
import time
from contextlib import suppress
from pathlib import Path

from rigtool.core.errors import RunError
from rigtool.core.events import Action, Event, Flip
from rigtool.rig.bus.messages import Status
from rigtool.session.store import DATABASE, nearest_existing
from rigtool.session.writer import SessionWriter

_LOOK_EVERY_S = 0.5
_LITTLE_GB = 1.0


def free_gb(folder: Path) -> float:
    """On the disk that a folder is on, or would be."""
    return shutil.disk_usage(nearest_existing(folder)).free / 1e9


def stimulus_refreshes(last: Flip | None, flip: Flip) -> int:
    """For how many the stimulus was up between two flips."""
    return (
        flip.refresh - last.refresh
        if last and last.frame is not None and flip.seq > last.seq
        else 0
    )


class Recorder:
    """Keeps `status`' stimulus time and dropped flips up to date. It never raises.

    Attributes:
        failure: why nothing more can be written.
        disk_warning: empty unless space is short.
        grey_since_s: when the stimulus last ended, on this computer's clock; None while it is up.
    """

    def __init__(
        self, writer: SessionWriter, status: Status, refresh_hz: float, reserve_gb: float
    ) -> None:
        self.failure: RunError | None = None
        self.disk_warning = ""
        self.grey_since_s: float | None = None
        self._writer, self._status, self._refresh_hz = writer, status, refresh_hz
        self._reserve_gb, self._broken = reserve_gb, False
        self._last: Flip | None = None
        self._looked_s, self._first_look = 0.0, (time.monotonic(), self._size_gb())

    def append(self, event: Event) -> None:
        """Flips and spikes are dropped once the status says that the session is complete."""
        if self._broken or (self._status.complete and not isinstance(event, Action)):
            return
        try:
            self._writer.append(event)
        except RunError as error:
            self.failure, self._broken = error, True
        if isinstance(event, Flip):
            self._count(event)

    def log(self, name: str, text: str = "") -> Action:
        self.append(action := Action(name, time.perf_counter(), self._status.stimulus_s, text))
        return action

    def commit(self) -> None:
        try:
            if not self._broken:
                self._writer.commit()
        except RunError as error:
            self.failure, self._broken = error, True
        if time.monotonic() - self._looked_s > _LOOK_EVERY_S:
            self._looked_s = time.monotonic()
            with suppress(OSError):
                self._look_at_disk()

    def close(self) -> None:
        try:
            self._writer.close()
        except RunError as error:
            self.failure = self.failure or error
        self._writer.discard_if_empty()

    def _count(self, flip: Flip) -> None:
        last, self._last, self._status.dropped = self._last, flip, flip.dropped
        self._status.stimulus_s += stimulus_refreshes(last, flip) / self._refresh_hz
        if flip.frame is not None:
            self.grey_since_s = None
        elif self.grey_since_s is None:
            self.grey_since_s = flip.time_s

    def _size_gb(self) -> float:
        return (self._writer.folder / DATABASE).stat().st_size / 1e9

    def _look_at_disk(self) -> None:
        free, (then_s, then_gb), status = (
            free_gb(self._writer.folder),
            self._first_look,
            self._status,
        )
        gb_per_s = (self._size_gb() - then_gb) / max(5.0, time.monotonic() - then_s)
        needed_gb = gb_per_s * max(0.0, status.duration_s - status.stimulus_s)
        short = free - self._reserve_gb < max(_LITTLE_GB, 1.5 * needed_gb)
        self.disk_warning = "the disk is nearly full" * short
        if free < self._reserve_gb and not self.failure:
            self.failure = RunError(
                f"The disk is full: {free:.2f} GB is left. The recording so far is saved. "
                f"Free some space, then use: rigtool resume {self._writer.folder}"
            )
