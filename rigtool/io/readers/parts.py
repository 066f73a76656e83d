"""A record of the parts that an import's files hold, and of how each was read."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

FileParts = dict[Path, dict[str, list[str]]]
"""By file and by the name of a part, such as an array or a column: how it was read, if it was."""

_record: ContextVar[FileParts | None] = ContextVar("file_parts", default=None)


@contextmanager
def recording_parts() -> Iterator[FileParts]:
    """Collect what the readers note while this is entered. Otherwise their notes are dropped."""
    parts: FileParts = {}
    token = _record.set(parts)
    try:
        yield parts
    finally:
        _record.reset(token)


def note_parts(path: Path, names: Iterable[str]) -> None:
    """Note that a file or a folder holds these parts, whether or not they will be read."""
    if (record := _record.get()) is not None:
        for name in names:
            record.setdefault(path, {}).setdefault(name, [])


def note_read(path: Path, name: str, how: str) -> None:
    """Note how a part is read, in words such as "spike times, in ms". "" names the whole file."""
    if (record := _record.get()) is not None:
        uses = record.setdefault(path, {}).setdefault(name, [])
        if how not in uses:
            uses.append(how)
