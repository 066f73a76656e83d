"""The terminal: messages and progress on stderr, and Ctrl-C as a request to stop."""

import logging
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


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


class _TerminalHandler(logging.Handler):
    """Prints a message alone, in place of any progress line."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print the message on whatever stderr now is."""
        with suppress(OSError):  # A terminal that has gone must not end the recording.
            clear_line = "\r\033[K" if sys.stderr.isatty() else ""
            print(clear_line + record.getMessage(), file=sys.stderr, flush=True)


class ProgressLine:
    """One line that rewrites itself on a terminal, or an occasional line in a file."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._shown_s = time.monotonic()

    def show(self, text: str) -> None:
        """Show the text, unless the last was shown too recently."""
        if time.monotonic() - self._shown_s < (0.5 if self._terminal else 15):
            return
        self._shown_s = time.monotonic()
        with suppress(OSError):
            line = f"\r\033[K{text}" if self._terminal else f"{text}\n"
            print(line, end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        """Erase the line from a terminal."""
        if self._terminal:
            with suppress(OSError):
                print("\r\033[K", end="", file=sys.stderr, flush=True)


class Interrupts:
    """Counts Ctrl-C, SIGTERM and a closed terminal, in place of ending, while it is entered."""

    _NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")

    def __init__(self) -> None:
        self.count = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        for number in (getattr(signal, name) for name in self._NAMES if hasattr(signal, name)):
            under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
            if not under_nohup:
                self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, *_: object) -> None:
        self.count += 1
