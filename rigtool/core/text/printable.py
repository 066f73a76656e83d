"""Making text from a file or from the network safe to print."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO, cast

# Control characters but for tab and newline, line separators, and marks that reorder text.
_UNSAFE = "\x00-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069"
_IN_TEXT = re.compile(f"[{_UNSAFE}]")
_IN_NAME = re.compile(f"[\t\n{_UNSAFE}]")


def printable(text: str) -> str:
    """Return text with whatever could command a terminal spelt out, as in <U+001B>."""
    return _IN_TEXT.sub(_spelt_out, text)


def printable_name(name: str) -> str:
    """Return a name as `printable` does, and with any tab or newline spelt out too."""
    return _IN_NAME.sub(_spelt_out, name)


@contextmanager
def printable_stdout(stdout: TextIO | None) -> Iterator[None]:
    """Pass all that is printed through `printable`, while this is entered."""
    with redirect_stdout(stdout and cast(TextIO, _PrintableStream(stdout))):
        yield


def _spelt_out(match: re.Match[str]) -> str:
    return f"<U+{ord(match[0]):04X}>"


class _PrintableStream:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(printable(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
