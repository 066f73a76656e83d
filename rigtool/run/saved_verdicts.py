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
Units = list[dict[str, Any]]


def unit_verdicts(engine: Engine) -> Units:
    mapper = engine.mapper
    return [
        {
            "unit": name,
            "verdict": state,
            "verdict_s": verdict and round(verdict.frame / engine.map.rate_hz, 3),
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
    """`engine` has been through the whole session. It is no matter if they cannot be kept."""
    with suppress(RigtoolError), SessionReader(folder) as reader:
        kept = {"session": reader.header.created, "position": reader.last_position()}
        with atomic_write(folder / _FILE) as file:
            file.write(json.dumps({**kept, "units": unit_verdicts(engine)}).encode())


def load_verdicts(reader: SessionReader) -> Units | None:
    """None if there are none, or the session has grown since."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        kept = json.loads((reader.folder / _FILE).read_bytes())
        if kept["session"] == reader.header.created and reader.is_unchanged_since(kept["position"]):
            keys = ("unit", "verdict", "verdict_s", "accuracy", "spikes")
            return [{key: unit[key] for key in keys} for unit in kept["units"]]
    return None
