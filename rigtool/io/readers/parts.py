"""A record of the parts that an import's files hold, and of how each was read."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from rigtool.core.text.printable import printable_name
from rigtool.io.readers.trains import list_names

FileParts = dict[Path, dict[str, list[str]]]
"""By file and by the name of a part, such as an array or a column: how it was read, if it was."""

_MAX_LISTED = 8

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


def parts_lines(parts: FileParts) -> list[str]:
    """Return, under each file's name, how each part is read and which are left unread."""
    lines = []
    for path, uses in _by_file(parts).items():
        by_use: dict[str, list[str]] = {}
        for name, how in uses.items():
            if how:
                by_use.setdefault(_in_words(how), []).append(name or "the whole")
        lines += [
            str(path),
            *(f"  {list_names(names, _MAX_LISTED)}: {how}" for how, names in by_use.items()),
        ]
        if unread := _unread(uses):
            lines.append(f"  left unread: {unread}")
    return [printable_name(line) for line in lines]


def unread_remarks(parts: FileParts) -> list[str]:
    """Return one remark that names the parts left unread, or no remark if there are none."""
    by_file = {path: _unread(uses) for path, uses in _by_file(parts).items()}
    phrases = [f"{unread} (in {path.name or path})" for path, unread in by_file.items() if unread]
    return [printable_name(f"left unread: {'; '.join(phrases)}")] if phrases else []


def _by_file(parts: FileParts) -> FileParts:
    """Join the records of paths that lead to the same file."""
    first_paths: dict[Path, Path] = {}
    joined: FileParts = {}
    for path, uses in parts.items():
        file = joined.setdefault(first_paths.setdefault(path.resolve(), path), {})
        for name, how in uses.items():
            file.setdefault(name, []).extend(how)
    return joined


def _in_words(uses: list[str]) -> str:
    """Join a part's uses, without any that another only adds to."""
    kept = [use for use in uses if not any(other.startswith(f"{use},") for other in uses)]
    return "; ".join(dict.fromkeys(kept))


def _unread(uses: dict[str, list[str]]) -> str:
    return list_names([name for name, how in uses.items() if name and not how], _MAX_LISTED)
