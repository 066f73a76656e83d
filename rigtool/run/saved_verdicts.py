"""A session's units and verdicts, kept beside it so that a listing need not replay it."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.files import atomic_write
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.session.reader import SessionReader

_FILE = "verdicts.json"
_KEYS = ("unit", "verdict", "verdict_s", "accuracy", "spikes")
Units = list[dict[str, Any]]
"""One row for each unit: its name, verdict, time to the verdict, accuracy and spike count."""


def unit_verdicts(engine: Engine) -> Units:
    """Return each unit's row, from an engine that has been through a whole session."""
    mapper = engine.mapper
    return [
        {
            "unit": name,
            "verdict": state,
            "verdict_s": round(verdict.frame / engine.map.rate_hz, 3) if verdict else None,
            "accuracy": round(float(accuracy), 3),
            "spikes": round(float(spikes)),
        }
        for name, state, verdict, accuracy, spikes in zip(
            engine.units,
            unit_states(mapper),
            mapper.verdicts,
            mapper.estimator.accuracy(),
            mapper.activity.spikes,
            strict=True,
        )
    ]


def save_verdicts(folder: Path, engine: Engine) -> None:
    """Save the rows in a session's folder. A failure is ignored, since a replay remakes them."""
    with suppress(RigtoolError), SessionReader(folder) as reader:
        saved = {
            "session": reader.header.created,
            "position": reader.last_position(),
            "units": unit_verdicts(engine),
        }
        with atomic_write(folder / _FILE) as file:
            file.write(json.dumps(saved).encode())


def load_verdicts(reader: SessionReader) -> Units | None:
    """Return the saved rows, or None if there are none or the session has grown since."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads((reader.folder / _FILE).read_bytes())
        is_this_session = saved["session"] == reader.header.created
        if is_this_session and reader.is_unchanged_since(saved["position"]):
            return [{key: unit[key] for key in _KEYS} for unit in saved["units"]]
    return None
