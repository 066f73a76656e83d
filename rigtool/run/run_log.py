"""The log of a run: one text file, in the session's folder, for all of its processes."""

import logging
import platform
import shlex
import sys
import tempfile
import traceback
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import BinaryIO

from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.events import Action
from rigtool.core.version import __version__

logger = logging.getLogger(__name__)

LOG_FILE = "run.log"
# So that a process that warns on every frame cannot fill the recording's disk.
_MAX_BYTES = 20 * 10**6


class RunLog(logging.Handler):
    """Collects rigtool's log records while its `with` block runs. A failure to write never raises.

    Records wait in memory until `write_to` names the folder, because a run that shows no stimulus
    leaves no folder. If such a run fails, its log goes to a temporary file.
    """

    def __init__(self) -> None:
        super().__init__()
        self._waiting: list[bytes] = []
        self._file: BinaryIO | None = None
        self._bytes = 0

    def __enter__(self) -> "RunLog":
        logging.getLogger("rigtool").addHandler(self)
        python, system = platform.python_version(), platform.platform()
        self._add(logging.INFO, f"rigtool {__version__}, Python {python}, {system}")
        self._add(logging.INFO, f"Command: rigtool {shlex.join(sys.argv[1:])}")
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, stack: TracebackType | None
    ) -> None:
        is_unexpected = isinstance(error, Exception) and not isinstance(error, RigtoolError)
        if is_unexpected:
            self._add(logging.ERROR, "".join(traceback.format_exception(error)).rstrip())
        elif isinstance(error, RigtoolError):
            self._add(logging.ERROR, str(error))
        logging.getLogger("rigtool").removeHandler(self)
        with suppress(OSError):
            if self._file:
                self._file.close()
            elif is_unexpected or isinstance(error, RunError):
                self._write_to_temporary_file()
        self.close()

    def write_to(self, folder: Path) -> None:
        """Append the records so far, and all later ones, to the log in a session's folder."""
        if self._file:
            return
        assert self.lock
        with self.lock, suppress(OSError):
            self._file = (folder / LOG_FILE).open("ab", buffering=0)
            self._file.write(b"".join(self._waiting))
            self._waiting = []

    def emit(self, record: logging.LogRecord) -> None:
        """Write a record as lines of text, each with the time and the process that it is from."""
        if self._bytes > _MAX_BYTES:
            return
        entry = _format(record)
        self._bytes += len(entry)
        if self._bytes > _MAX_BYTES:
            entry += b"The log is full. Nothing more of this run is added.\n"
        if self._file is None:
            self._waiting.append(entry)
        else:
            with suppress(OSError):
                self._file.write(entry)

    def _add(self, level: int, text: str) -> None:
        """Add a record that the terminal does not get."""
        self.handle(logging.LogRecord(__name__, level, __file__, 0, text, None, None))

    def _write_to_temporary_file(self) -> None:
        with tempfile.NamedTemporaryFile(prefix="rigtool-", suffix=".log", delete=False) as file:
            file.write(b"".join(self._waiting))
        logger.info("Log: %s", file.name)


def log_action(action: Action) -> None:
    """Log something done to the run. A note's text is left out, since the log may be shared."""
    text = "" if action.name == "note" else action.text
    details = text or action.values or ""
    logger.debug(f"{action.name} at {action.stimulus_s:.1f} s of stimulus. {details}".rstrip())


def _format(record: logging.LogRecord) -> bytes:
    """Format a record. One with a `role` holds a line of that child's output."""
    formatter = logging.Formatter()
    text = record.getMessage().replace("\a", "")
    if record.exc_info:
        text += "\n" + formatter.formatException(record.exc_info)
    if not hasattr(record, "role"):
        text = f"{record.levelname} {record.name}: {text}"
    prefix = f"{formatter.formatTime(record)} {getattr(record, 'role', 'main'):8}"
    lines = (f"{prefix} {line}\n" for line in text.splitlines())
    return "".join(lines).encode(errors="backslashreplace")
