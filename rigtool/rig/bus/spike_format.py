"""The public spike format, version 1: one JSON object in each ZeroMQ message (docs/bus.md)."""

import json
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
import pydantic
from pydantic import BaseModel, ConfigDict, Field

from rigtool.core.events import LIGHT, Edges, Spikes
from rigtool.rig.errors import MalformedMessage

VERSION = 1

# A spike cannot be later than its message. The slack is for a clock that is read in blocks.
_FUTURE_SLACK_S = 1.0

_Seconds = Annotated[float, Field(ge=-1e12, le=1e12)]


class _Message(BaseModel):
    """The keys of a message, and the values that each may have."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    rigtool: int
    seq: Annotated[int, Field(ge=0, lt=2**63)]
    time_s: _Seconds
    now_s: _Seconds | None = None
    spikes: dict[Annotated[str, Field(min_length=1, max_length=100)], list[_Seconds]] = {}
    edges: list[tuple[_Seconds, bool | Literal[0, 1]]] = []
    abort: bool = False


def decode(data: bytes, received_s: float) -> tuple[Spikes, Edges | None, bool]:
    """Parse one message, or raise `MalformedMessage`.

    Args:
        data: the message's JSON.
        received_s: when it arrived, on this computer's clock.

    Returns:
        Its spikes; the photodiode's edges, or None if it has none; and its `abort` flag, which is
        true while the sender forbids trials.
    """
    try:
        message = _Message.model_validate_json(data)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(str(part) for part in problem["loc"]) or "message"
        raise MalformedMessage(f"{where}: {problem['msg']}") from None
    if message.rigtool != VERSION:
        raise MalformedMessage(f"format version {message.rigtool}; this rigtool reads {VERSION}")
    now_s = message.time_s if message.now_s is None else message.now_s
    trains = list(message.spikes.values())
    times_s = np.array([time_s for train in trains for time_s in train], np.float64)
    if max(message.time_s, times_s.max(initial=-np.inf)) > now_s + _FUTURE_SLACK_S:
        raise MalformedMessage("a time lies in the future; all must be seconds on one clock")
    lengths = np.array([len(train) for train in trains], np.intp)
    unit_index = np.repeat(np.arange(len(trains), dtype=np.int32), lengths)
    units = list(message.spikes)
    spikes = Spikes(message.seq, received_s, now_s, message.time_s, units, unit_index, times_s)
    if not message.edges:
        return spikes, None, message.abort
    edges_s, rising = zip(*message.edges, strict=True)
    edges = Edges(LIGHT, received_s, np.array(edges_s, float), np.array(rising, bool))
    return spikes, edges, message.abort


def encode(spikes: Spikes, edges: Sequence[tuple[float, bool]] = ()) -> bytes:
    """Return the message for some spikes and the photodiode's (time, rising) edges."""
    trains: dict[str, list[float]] = {unit: [] for unit in spikes.units}
    for unit, time_s in zip(spikes.unit_index.tolist(), spikes.times_s.tolist(), strict=True):
        trains[spikes.units[unit]].append(time_s)
    message = {
        "rigtool": VERSION,
        "seq": spikes.seq,
        "time_s": spikes.complete_s,
        "now_s": spikes.now_s,
        "spikes": trains,
        "edges": edges,
    }
    return json.dumps(message).encode()
