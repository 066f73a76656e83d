"""Finished fits, kept in a session's folder so that an interrupted fit goes on where it was.

A file is named by a digest of all that its fit depends on, so a stale one is never found.
"""

import hashlib
import json
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.files import atomic_write
from rigtool.core.packing import UNPACKING_ERRORS, pack, unpack
from rigtool.core.version import __version__
from rigtool.fitting.description import FilterSet
from rigtool.fitting.late_units import Mask
from rigtool.fitting.models.base import FittedModel
from rigtool.fitting.space import InputSpace
from rigtool.fitting.unit import UnitFit, UnitModel
from rigtool.settings.fit import FitSettings

logger = logging.getLogger(__name__)

FOLDER = "fits"
_ARGUMENTS_FILE = "last.json"


class SavedFits:
    """The saved fits of one dataset under one choice of settings, found by a unit's known counts.

    Args:
        session: the session's folder. If it is None, nothing is saved or found.
        data_key: the `Dataset.key`.
    """

    def __init__(self, session: Path | None, settings: FitSettings, data_key: str) -> None:
        self._folder = session / FOLDER if session else None
        self._settings = settings
        self._key = f"{__version__} {settings.model_dump_json()} {data_key}".encode()
        self._writable = True

    def load(self, counts: NDArray, mask: Mask) -> UnitFit | None:
        """Return the fit of a unit's (frames,) counts; None if it is absent or damaged."""
        if not self._folder:
            return None
        path = self._folder / self._file_name(counts, mask)
        try:
            return _as_unit_fit(unpack(path.read_bytes()))
        except FileNotFoundError:
            return None
        except (OSError, KeyError, AttributeError, *UNPACKING_ERRORS) as error:
            logger.debug("Cannot read %s, so its unit will be fitted again: %r", path, error)
            return None

    def save(self, counts: NDArray, mask: Mask, fit: UnitFit) -> None:
        """Save the fit of a unit's (frames,) counts. A folder that is not writable only warns."""
        self._write(self._file_name(counts, mask), pack(fit, compress=True))

    def save_arguments(
        self, block: str | None, spikes: str | None, units: list[str] | None
    ) -> None:
        """Record this fit as the session's latest, for `last_fit_arguments` to return."""
        arguments = self._settings.model_dump() | {"block": block, "spikes": spikes, "units": units}
        self._write(_ARGUMENTS_FILE, json.dumps(arguments).encode())

    def _file_name(self, counts: NDArray, mask: Mask) -> str:
        digest = hashlib.sha256(self._key + counts[mask].tobytes())
        if not mask.all():
            digest.update(b"mask" + np.packbits(mask).tobytes())
        return digest.hexdigest()[:24] + ".fit"

    def _write(self, name: str, body: bytes) -> None:
        if not self._folder or not self._writable:
            return
        try:
            with atomic_write(self._folder / name) as file:
                file.write(body)
        except RigtoolError as error:
            self._writable = False
            logger.debug("Saving %s failed: %s", name, error)
            logger.warning(
                f"Cannot write in {self._folder}, so this fit will not be kept or resumed."
            )


def last_fit_arguments(session: Path) -> dict[str, Any]:
    """Return the `fit_session` arguments of the session's latest fit; empty if there was none."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        saved = json.loads((session / FOLDER / _ARGUMENTS_FILE).read_bytes())
        return {key: saved[key] for key in (*FitSettings.model_fields, "block", "spikes", "units")}
    return {}


def _as_unit_fit(fields: dict[str, Any]) -> UnitFit:
    """Rebuild the dataclasses from the dictionaries and lists that `unpack` gives."""
    result = fields["result"]
    if result:
        space: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in result["space"].items()
        }
        result = UnitModel(
            model=result["model"],
            space=InputSpace(**space),
            tested=FittedModel(**result["tested"]),
            final=FittedModel(**result["final"]),
            filters=FilterSet(**result["filters"]),
        )
    return UnitFit(**{**fields, "result": result})
