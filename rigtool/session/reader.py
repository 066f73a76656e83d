"""Reading a session."""

import itertools
import json
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.events import (
    EVENT_KINDS,
    MAP,
    Action,
    BinnedFrames,
    Event,
    Flip,
    Scene,
    Spikes,
    UseResortedSpikes,
)
from rigtool.core.limits import check_analysis
from rigtool.core.packing import unpack, unpack_as
from rigtool.session.header import Header
from rigtool.session.resorted_files import load_resorted
from rigtool.session.store import (
    APPLICATION_ID,
    DATABASE,
    FORMAT_VERSION,
    KIND_NAMES,
    LABELS,
    LOCK,
    TRUTH,
    session_folder,
)
from rigtool.settings.analysis import AnalysisSettings

_FRESH_S = 10.0
_READ_BYTES = 1 << 20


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
        self.resorted = load_resorted(self.folder, spikes)
        with self._reading():
            self._db = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
            if self._one("PRAGMA application_id") != APPLICATION_ID:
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
        kinds = [KIND_NAMES[cls] for cls in classes]
        query = f"SELECT kind, body FROM events WHERE kind IN ({','.join('?' * len(kinds))})"
        with self._reading():
            for kind, body in self._db.execute(f"{query} ORDER BY id", kinds):
                yield unpack_as(EVENT_KINDS[kind], body)

    def events(self) -> Iterator[Event]:
        """Every event so far, from the first."""
        self._position = 0
        if self.resorted:
            yield UseResortedSpikes(self.resorted)
        while batch := self.read():
            yield from batch

    def labels(self) -> dict[str, str]:
        """What a sorter called the units, such as "good"."""
        if self.resorted:
            return dict(zip(self.resorted.units, self.resorted.labels, strict=True))
        return self.attachment(LABELS) or {}

    def truth(self) -> dict[str, Any] | None:
        """A simulation's true filters. Re-sorted units may share names with others."""
        return None if self.resorted else self.attachment(TRUTH)

    def check_size(self, analysis: AnalysisSettings) -> None:
        """Refuse at once an analysis too large for the units that the session began with."""
        first = itertools.islice(self.of_kinds(Spikes, BinnedFrames), 100)
        units = self.resorted.units if self.resorted else {u for own in first for u in own.units}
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
            return (self.folder / LOCK).exists() and age_s < _FRESH_S
        return False

    def actions(self) -> list[Action]:
        return list(self.of_kinds(Action))

    def check_block(self, name: str | None) -> None:
        """Refuse the name of a block that made no map."""
        if name is None:
            return
        names = dict.fromkeys(scene.block for scene in self.of_kinds(Scene) if scene.use == MAP)
        if name not in names:
            hint = suggest_name(name, names) if names else "It has no blocks."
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
