"""Writing a run's events to its session, and watching the disk's free space."""

import shutil
from contextlib import suppress
from pathlib import Path

from rigtool.core.errors import RunError
from rigtool.core.events import Action, Event, Flip
from rigtool.rig.bus.messages import Status
from rigtool.run.process_group import Clock
from rigtool.run.run_log import log_action
from rigtool.session.header import Header
from rigtool.session.store import DATABASE, nearest_existing_folder
from rigtool.session.sync.frames import is_freeze
from rigtool.session.writer import SessionWriter

_DISK_CHECK_PERIOD_S = 0.5
_LOW_SPACE_GB = 1.0


def free_gb(folder: Path) -> float:
    """Return the free space on the disk that a folder is on, or would be made on."""
    return shutil.disk_usage(nearest_existing_folder(folder)).free / 1e9


def stimulus_between_s(last: Flip | None, flip: Flip, header: Header) -> float:
    """Return the time of stimulus between two flips: 0 for grey, a freeze or a restart."""
    if last is None or last.frame is None or flip.seq <= last.seq:
        return 0.0
    if is_freeze(flip.time_s - last.time_s, 1 / header.frame_rate_hz):
        return 0.0
    return (flip.refresh - last.refresh) / header.hold_refreshes / header.frame_rate_hz


class Recorder:
    """Writes events, and keeps the status' stimulus time and dropped flips up to date.

    It never raises. A failure to write is kept in `failure`, for the controller to act on.

    Attributes:
        failure: why the recording must stop.
        disk_warning: empty unless space is short, or the session is on a network share.
        grey_since_s: when the stimulus last ended, on this computer's clock; None while it is up.
    """

    def __init__(
        self, writer: SessionWriter, header: Header, status: Status, reserve_gb: float, clock: Clock
    ) -> None:
        self.failure: RunError | None = None
        self._share_warning = "the session is on a network share" if writer.on_share else ""
        self.disk_warning = self._share_warning
        self.grey_since_s: float | None = None
        self._writer = writer
        self._status = status
        self._header = header
        self._clock = clock
        self._reserve_gb = reserve_gb
        self._cannot_write = False
        self._last_flip: Flip | None = None
        self._disk_checked_s = 0.0
        self._opened_s = self._clock()
        self._opening_size_gb = self._size_gb()

    def append(self, event: Event) -> None:
        """Write an event. Once the session is complete, only actions such as notes are written."""
        if isinstance(event, Action):
            log_action(event)
        elif self._status.complete:
            return
        if self._cannot_write:
            return
        try:
            self._writer.append(event)
        except RunError as error:
            self.failure, self._cannot_write = error, True
        if isinstance(event, Flip):
            self._count_flip(event)

    def commit(self) -> None:
        """Make the events so far safe from a crash, and check the disk if that is due."""
        try:
            if not self._cannot_write:
                self._writer.commit()
        except RunError as error:
            self.failure, self._cannot_write = error, True
        if self._clock() - self._disk_checked_s > _DISK_CHECK_PERIOD_S:
            self._disk_checked_s = self._clock()
            with suppress(OSError):
                self._check_disk()

    def close(self) -> None:
        """Close the session, and remove it if no stimulus was shown."""
        try:
            self._writer.close()
        except RunError as error:
            self.failure = self.failure or error
        self._writer.discard_if_empty()

    def _count_flip(self, flip: Flip) -> None:
        self._status.stimulus_s += stimulus_between_s(self._last_flip, flip, self._header)
        self._status.dropped = flip.dropped
        self._last_flip = flip
        if flip.frame is not None:
            self.grey_since_s = None
        elif self.grey_since_s is None:
            self.grey_since_s = flip.time_s

    def _size_gb(self) -> float:
        return (self._writer.folder / DATABASE).stat().st_size / 1e9

    def _check_disk(self) -> None:
        """Warn if the rest of the recording may not fit, and fail once the reserve is reached."""
        free = free_gb(self._writer.folder)
        elapsed_s = max(5.0, self._clock() - self._opened_s)
        gb_per_s = (self._size_gb() - self._opening_size_gb) / elapsed_s
        needed_gb = gb_per_s * max(0.0, self._status.duration_s - self._status.usable_s)
        is_short = free - self._reserve_gb < max(_LOW_SPACE_GB, 1.5 * needed_gb)
        self.disk_warning = "the disk is nearly full" if is_short else self._share_warning
        if free < self._reserve_gb and not self.failure:
            self.failure = RunError(
                f"The disk is full: {free:.2f} GB is left. The recording so far is saved. "
                f"Free some space, then use: rigtool resume {self._writer.folder}"
            )
