"""A session folder's database: a header, named attachments and an append-only list of events.

The order of the events is the order in which the engine sees them, live and in every replay.
"""

import itertools
import json
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rigtool.errors import RigtoolError, RunError, nearest
from rigtool.events import (
    EVENT_KINDS,
    MAP,
    Action,
    Binned,
    BlockStart,
    Edges,
    Event,
    Flip,
    Recount,
    Scene,
    Spikes,
    Trial,
)
from rigtool.limits import check_analysis
from rigtool.packing import pack, unpack, unpack_as
from rigtool.session.header import Header
from rigtool.session.sortings import load_sorting
from rigtool.settings.analysis import Analysis

FORMAT_VERSION = 1
DATABASE = "session.sqlite"
TRUTH = "true_rf"
"""The attachment with a simulation's true filters, by the units' names."""
LABELS = "labels"
"""The attachment with what a sorter called imported units, such as "good", by their names."""

_APPLICATION_ID = int.from_bytes(b"RIGT", "big")
_KIND_NAMES = {cls: name for name, cls in EVENT_KINDS.items()}
_SYNC_EVERY_S, _FRESH_S = 1.0, 10.0
_READ_BYTES = 1 << 20
_LOCK = "recording.lock"
_PRAGMAS = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE header (json TEXT NOT NULL);
CREATE TABLE attachments (name TEXT PRIMARY KEY, body BLOB NOT NULL);
CREATE TABLE events (id INTEGER PRIMARY KEY, kind TEXT NOT NULL, body BLOB NOT NULL);
"""


def session_folder(path: Path) -> Path:
    """A session may be named by its database too."""
    return path.parent if path.name == DATABASE else path


def nearest_existing(folder: Path) -> Path:
    """The folder itself, or the one that it would be made under."""
    return next(path for path in (folder, *folder.resolve().parents) if path.exists())


def check_free(folder: Path) -> None:
    """Refuse, before anything starts, a folder that cannot take a new session."""
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise RigtoolError(
                f"{folder} already exists and is not an empty folder. "
                "A session is never overwritten: choose another --out."
            )
        parent = nearest_existing(folder)
    except OSError as error:
        raise RigtoolError(f"Cannot use {folder}: {error}. Choose another --out.") from None
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise RigtoolError(f"{parent} is not a folder that you can write in. Choose another --out.")


def _lock(folder: Path) -> sqlite3.Connection:
    """Only one process may record to a session. The system drops this lock if its holder dies."""
    lock = sqlite3.connect(folder / _LOCK, timeout=0)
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
            check_free(folder)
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
        self._insert(_KIND_NAMES[type(event)], pack(event, compress=True))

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
            (self.folder / _LOCK).unlink(missing_ok=True)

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


class SessionReader:
    """Reads a session, which may still be growing.

    Args:
        spikes: the name of re-sorted ones, for `events` to give in place of the live ones.
    """

    def __init__(self, folder: Path, spikes: str | None = None) -> None:
        self.folder = session_folder(folder)
        path = self.folder / DATABASE
        if not path.is_file():
            raise RigtoolError(
                f"{folder} is not a session: there is no {DATABASE} in it. "
                "Give a folder made by rigtool run, simulate or import."
            )
        self.sorting = load_sorting(self.folder, spikes)
        with self._reading():
            self._db = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
            if self._one("PRAGMA application_id") != _APPLICATION_ID:
                raise ValueError("it was not written by rigtool")
            version = self._one("PRAGMA user_version")
            if version > FORMAT_VERSION:
                raise RigtoolError(
                    f"{folder} has session format {version}, and this rigtool reads up to "
                    f"{FORMAT_VERSION}. Upgrade rigtool."
                )
            self.header = Header.model_validate(json.loads(self._one("SELECT json FROM header")))
        self._position = 0

    def __enter__(self) -> "SessionReader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def attachment(self, name: str) -> Any:
        """A value stored with `attach`, or None."""
        with self._reading():
            body = self._one("SELECT body FROM attachments WHERE name = ?", name)
            return None if body is None else unpack(body)

    def read(self, most: int = 512) -> list[Event]:
        """The next few events; none if there are no more yet."""
        rows = self.rows_after(self._position, most)
        self._position = rows[-1][0] if rows else self._position
        with self._reading():
            return [unpack_as(EVENT_KINDS[kind], body) for _, kind, body in rows]

    def rows_after(self, position: int, most: int = 512) -> list[tuple[int, str, bytes]]:
        """Some events as they are stored: (position, kind, body)."""
        found, size = [], 0
        with self._reading():
            query = "SELECT id, kind, body FROM events WHERE id > ? ORDER BY id LIMIT ?"
            for row in (rows := self._db.execute(query, (position, most))):
                found.append(row)
                if (size := size + len(row[2])) > _READ_BYTES:
                    break
            rows.close()
        return found

    def last_position(self) -> int:
        with self._reading():
            return self._one("SELECT max(id) FROM events") or 0

    def start(self) -> dict[str, Any]:
        """All but the events, for making a copy."""
        return {"header": self.header.model_dump(), "truth": self.truth()}

    def flips(self) -> Iterator[Flip]:
        return self.of_kinds(Flip)

    def of_kinds(self, *classes: type) -> Iterator[Any]:
        """The events of these classes, in order."""
        kinds = [_KIND_NAMES[cls] for cls in classes]
        query = f"SELECT kind, body FROM events WHERE kind IN ({','.join('?' * len(kinds))})"
        with self._reading():
            for kind, body in self._db.execute(f"{query} ORDER BY id", kinds):
                yield unpack_as(EVENT_KINDS[kind], body)

    def events(self) -> Iterator[Event]:
        """Every event so far, from the first."""
        self._position = 0
        if self.sorting:
            yield Recount(self.sorting)
        while batch := self.read():
            yield from batch

    def labels(self) -> dict[str, str]:
        """What a sorter called the units, such as "good"."""
        if self.sorting:
            return dict(zip(self.sorting.units, self.sorting.labels, strict=True))
        return self.attachment(LABELS) or {}

    def truth(self) -> dict[str, Any] | None:
        """A simulation's true filters. Re-sorted units may share names with others."""
        return None if self.sorting else self.attachment(TRUTH)

    def check_size(self, analysis: Analysis) -> None:
        """Refuse at once an analysis too large for the units that the session began with."""
        first = itertools.islice(self.of_kinds(Spikes, Binned), 100)
        units = self.sorting.units if self.sorting else {u for own in first for u in own.units}
        grid = self.header.geometry.rows, self.header.geometry.cols
        check_analysis(grid, analysis.lags, len(units), analysis.features)

    def is_unchanged_since(self, position: int) -> bool:
        """But for notes and the like."""
        with self._reading():
            query = "SELECT id FROM events WHERE id > ? AND kind != 'action' LIMIT 1"
            return self._one(query, position) is None

    def is_being_recorded(self) -> bool:
        """A crash leaves the lock's file behind, so the log must be fresh too."""
        with suppress(OSError):
            age_s = time.time() - (self.folder / f"{DATABASE}-wal").stat().st_mtime
            return (self.folder / _LOCK).exists() and age_s < _FRESH_S
        return False

    def actions(self) -> list[Action]:
        return list(self.of_kinds(Action))

    def check_block(self, name: str | None) -> None:
        """Refuse the name of a block that made no map."""
        names = dict.fromkeys(scene.block for scene in self.of_kinds(Scene) if scene.use == MAP)
        if name is not None and name not in names:
            hint = nearest(name, names) if names else "It has no blocks."
            raise RigtoolError(f"{self.folder} has no block {name!r} with a map. {hint}")

    def duration_s(self) -> float:
        """How much stimulus was shown; an upper bound if the recording was cut off."""
        ends = [action for action in self.actions() if action.name in ("stop", "resume")]
        with self._reading():
            flips = self._one("SELECT count(*) FROM events WHERE kind = 'flip'")
        stopped = ends and ends[-1].name == "stop"
        return ends[-1].stimulus_s if stopped else flips / self.header.frame_rate_hz

    def _one(self, query: str, *values: str | int) -> Any:
        row = self._db.execute(query, values).fetchone()
        return None if row is None else row[0]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, zlib.error, ValueError, TypeError, KeyError) as error:
            raise RigtoolError(
                f"Cannot read the session in {self.folder}: {error}. "
                "If it is a copy, copy the whole folder again."
            ) from None
