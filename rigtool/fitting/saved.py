"""Finished fits, kept in a session's folder so that an interrupted fit goes on where it was.

A file is named by a digest of all that its fit depends on, so a stale one is never found.
"""

import hashlib
import json
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.files import atomic_write
from rigtool.core.packing import UNPACKING_ERRORS, pack, unpack
from rigtool.core.version import __version__
from rigtool.fitting.description import FilterSet
from rigtool.fitting.models.base import FittedModel
from rigtool.fitting.space import InputSpace
from rigtool.fitting.unit import UnitFit, UnitModel
from rigtool.settings.fit import FitSettings

logger = logging.getLogger(__name__)

FOLDER = "fits"
_LAST = "last.json"


class SavedFits:
    """With no session's folder, nothing is kept."""

    def __init__(self, session: Path | None, settings: FitSettings, data_key: str) -> None:
        self._folder, self._settings = session and session / FOLDER, settings
        self._key = f"{__version__} {settings.model_dump_json()} {data_key}".encode()
        self._writable = True

    def load(self, counts: NDArray) -> UnitFit | None:
        with suppress(OSError, KeyError, AttributeError, *UNPACKING_ERRORS):
            if self._folder:
                return _unit_fit(unpack((self._folder / self._name(counts)).read_bytes()))
        return None

    def save(self, counts: NDArray, fit: UnitFit) -> None:
        self._write(self._name(counts), pack(fit, compress=True))

    def note_as_last(self, block: str | None, spikes: str | None, units: list[str] | None) -> None:
        chosen = {"block": block, "spikes": spikes, "units": units}
        self._write(_LAST, json.dumps(self._settings.model_dump() | chosen).encode())

    def _name(self, counts: NDArray) -> str:
        return hashlib.sha256(self._key + counts.tobytes()).hexdigest()[:24] + ".fit"

    def _write(self, name: str, body: bytes) -> None:
        try:
            if self._folder and self._writable:
                with atomic_write(self._folder / name) as file:
                    file.write(body)
        except RigtoolError:
            self._writable = False
            logger.warning(
                f"Cannot write in {self._folder}, so this fit will not be kept or resumed."
            )


def last_fit(session: Path) -> dict[str, Any]:
    """The arguments of the session's latest `rigtool fit`; none if there was none."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        found = json.loads((session / FOLDER / _LAST).read_bytes())
        return {key: found[key] for key in (*FitSettings.model_fields, "block", "spikes", "units")}
    return {}


def _unit_fit(plain: dict[str, Any]) -> UnitFit:
    if result := plain["result"]:
        space: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in result["space"].items()}
        parts: dict[str, Any] = {name: FittedModel(**result[name]) for name in ("tested", "final")}
        parts |= {"space": InputSpace(**space), "filters": FilterSet(**result["filters"])}
        result = UnitModel(result["model"], **parts)
    return UnitFit(**{**plain, "result": result})
