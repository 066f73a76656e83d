"""Writing a session, so that a crash loses none of it."""

import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.events import (
    BlockStart,
    Edges,
    Event,
    Flip,
    Scene,
    Spikes,
    Trial,
)
from rigtool.core.packing import pack
from rigtool.session.header import Header
from rigtool.session.store import (
    APPLICATION_ID,
    DATABASE,
    FORMAT_VERSION,
    KIND_NAMES,
    LOCK,
    check_folder_is_empty,
)

_SYNC_EVERY_S = 1.0
_PRAGMAS = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE header (json TEXT NOT NULL);
CREATE TABLE attachments (name TEXT PRIMARY KEY, body BLOB NOT NULL);
CREATE TABLE events (id INTEGER PRIMARY KEY, kind TEXT NOT NULL, body BLOB NOT NULL);
"""


def _lock(folder: Path) -> sqlite3.Connection:
    """Only one process may record to a session. The system drops this lock if its holder dies."""
    lock = sqlite3.connect(folder / LOCK, timeout=0)
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
    except sqlite3.OperationalError as error:
        lock.close()
        if "locked" not in str(error):
            raise
        raise RigtoolError(f"{folder} is still being recorded. Stop that run first.") from None
    return lock


class SessionWriter:
    """Creates a session. Committed events survive a crash, and after a second a power cut too.

    With no header it opens one that exists, to add to it.
    """

    def __init__(self, folder: Path, header: Header | None) -> None:
        self.folder, self._empty, self._synced_s = folder, header is not None, time.monotonic()
        if header:
            check_folder_is_empty(folder)
        with self._writing():
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = _lock(folder)
            if header:
                (folder / DATABASE).touch(exist_ok=False)
            self._db = sqlite3.connect(folder / DATABASE)
            self._db.executescript(_PRAGMAS + _SCHEMA * bool(header))
            if header:
                self._db.execute(
                    "INSERT INTO header VALUES (?)", (json.dumps(header.model_dump()),)
                )
            self._db.commit()

    def __enter__(self) -> "SessionWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def attach(self, name: str, value: Any) -> None:
        with self._writing():
            self._db.execute("INSERT INTO attachments VALUES (?, ?)", (name, pack(value, True)))
            self._db.commit()

    def append(self, event: Event) -> None:
        grey = isinstance(event, Flip) and event.frame is None
        self._empty &= grey or isinstance(event, Spikes | Edges | BlockStart | Scene | Trial)
        self._insert(KIND_NAMES[type(event)], pack(event, compress=True))

    def append_row(self, kind: str, body: bytes) -> None:
        """Copy an event as another session stores it."""
        self._empty = False
        self._insert(kind, body)

    def _insert(self, kind: str, body: bytes) -> None:
        with self._writing():
            self._db.execute("INSERT INTO events (kind, body) VALUES (?, ?)", (kind, body))

    def commit(self) -> None:
        with self._writing():
            self._db.commit()
            if time.monotonic() - self._synced_s > _SYNC_EVERY_S:
                self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
                self._synced_s = time.monotonic()

    def close(self) -> None:
        """Commit, and fold the log into one file, which can be copied and read from anywhere."""
        try:
            self.commit()
            with suppress(sqlite3.OperationalError):  # Someone is reading; the log stays valid.
                self._db.execute("PRAGMA busy_timeout = 0")
                self._db.execute("PRAGMA journal_mode = DELETE")
        finally:
            self._db.close()
            self._lock.close()
            (self.folder / LOCK).unlink(missing_ok=True)

    def discard_if_empty(self) -> None:
        """Remove a closed session in which no stimulus was ever shown, to free its name."""
        if self._empty:
            self.discard()

    def discard(self, keep_folder: bool = False) -> None:
        with suppress(OSError):
            for path in self.folder.glob(f"{DATABASE}*"):
                path.unlink()
            if not keep_folder:
                self.folder.rmdir()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            raise RunError(
                f"Cannot write the session in {self.folder}: {error}. "
                "Check the disk's free space. What was already written is kept."
            ) from None
