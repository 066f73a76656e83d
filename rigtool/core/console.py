"""The terminal: messages and progress on stderr, and Ctrl-C as a request to stop."""

import logging
import shutil
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from rigtool.core.text.printable import printable
from rigtool.core.windows_console import enable_escape_codes, is_terminal, without_quick_edit


@contextmanager
def log_to_terminal() -> Iterator[None]:
    """Print rigtool's log messages of level INFO and above on stderr, while this is entered."""
    logger, handler = logging.getLogger("rigtool"), _TerminalHandler(logging.INFO)
    previous_level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)


def _erase_line() -> str:
    """Return what erases stderr's present line and goes to its start; nothing, for a file."""
    if not is_terminal(sys.stderr):
        return ""
    if enable_escape_codes(sys.stderr):
        return "\r\033[K"
    return "\r" + " " * (shutil.get_terminal_size().columns - 1) + "\r"


class _TerminalHandler(logging.Handler):
    """Prints a message alone, in place of any progress line."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print the message on whatever stderr now is."""
        with suppress(OSError):  # A terminal that has gone must not end the recording.
            message = record.getMessage()
            bell = "\a" if message.startswith("\a") else ""  # An alarm begins with one.
            text = bell + printable(message.removeprefix(bell))
            print(_erase_line() + text, file=sys.stderr, flush=True)


class ProgressLine:
    """One line that rewrites itself on a terminal, or an occasional line in a file."""

    def __init__(self) -> None:
        self._terminal = is_terminal(sys.stderr)
        self._shown_s = time.monotonic()

    def show(self, text: str) -> None:
        """Show the text, unless the last was shown too recently."""
        if time.monotonic() - self._shown_s < (0.5 if self._terminal else 15):
            return
        self._shown_s = time.monotonic()
        text = printable(text)
        with suppress(OSError):
            line = _erase_line() + text if self._terminal else f"{text}\n"
            print(line, end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        """Erase the line from a terminal."""
        if self._terminal:
            with suppress(OSError):
                print(_erase_line(), end="", file=sys.stderr, flush=True)


class ProgressBar:
    """Shows how much of a long job is done, and the time that is left, while it is entered."""

    _WIDTH = 20

    def __init__(self, title: str, total: int) -> None:
        self._title = title
        self._total = max(total, 1)
        self._line = ProgressLine()
        self._began_s = time.monotonic()

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        self._line.clear()

    def show(self, done: int) -> None:
        """Show that this much of the total is done."""
        share = done / self._total
        text = f"[{'#' * int(share * self._WIDTH):.<{self._WIDTH}}] {int(100 * share):3d}%"
        if share:
            left_s = round((time.monotonic() - self._began_s) * (1 / share - 1))
            text += f", {left_s // 60}:{left_s % 60:02d} left"
        # A line that wraps could not be erased.
        self._line.show(f"{text}  {self._title}"[: shutil.get_terminal_size().columns - 1])


class Interrupts:
    """Counts Ctrl-C, SIGTERM and a closed terminal, in place of ending, while it is entered.

    Meanwhile a click in Windows' console cannot halt the process either.
    """

    _NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")

    def __init__(self) -> None:
        self.count = 0
        self._previous: dict[int, Any] = {}
        self._console = ExitStack()

    def __enter__(self) -> "Interrupts":
        self._console.enter_context(without_quick_edit())
        for number in (getattr(signal, name) for name in self._NAMES if hasattr(signal, name)):
            under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
            if not under_nohup:
                self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        self._console.close()

    def _handle(self, *_: object) -> None:
        self.count += 1
