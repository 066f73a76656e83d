"""A session's units and verdicts, kept beside it so that a listing need not replay it."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.files import atomic_write
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.findings import leading_model, mostly_nonlinear
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.session.reader import SessionReader

_FILE = "verdicts.json"
_KEYS = ("unit", "verdict", "verdict_s", "accuracy", "spikes")
# What a row is taken to hold where its file lacks these keys.
_DEFAULTS = {
    "located_s": None,
    "mapped_s": None,
    "mostly_nonlinear": False,
    "other_model": None,
    "other_accuracy": None,
}
Units = list[dict[str, Any]]
"""One row for each unit: its name, verdict, times, accuracy and spike count.

"other_model" names its `leading_model`, where that is not the main one.
"""


def unit_verdicts(engine: Engine) -> Units:
    """Return each unit's row, from an engine that has been through a whole session."""
    mapper = engine.mapper
    nonlinear = mostly_nonlinear(mapper)
    accuracy = mapper.estimator.accuracy()
    rows = []
    for unit, state in enumerate(unit_states(mapper)):
        verdict, model = mapper.verdicts[unit], leading_model(mapper, unit)
        is_main = model is mapper.models[0]
        rows.append(
            {
                "unit": engine.units[unit],
                "verdict": state,
                "verdict_s": round(verdict.frame / engine.map.rate_hz, 3) if verdict else None,
                "accuracy": round(float(accuracy[unit]), 3),
                "spikes": round(float(mapper.activity.spikes[unit])),
                "located_s": _time_or_none(mapper.located_s[unit]),
                "mapped_s": _time_or_none(mapper.mapped_s[unit]),
                "mostly_nonlinear": bool(nonlinear[unit]),
                "other_model": None if is_main else model.name,
                "other_accuracy": None if is_main else round(float(model.accuracy[unit]), 3),
            }
        )
    return rows


def _time_or_none(time_s: float) -> float | None:
    return None if math.isnan(time_s) else round(float(time_s), 3)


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
            return [
                {key: (_DEFAULTS | unit)[key] for key in (*_KEYS, *_DEFAULTS)}
                for unit in saved["units"]
            ]
    return None
