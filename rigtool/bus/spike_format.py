"""The public spike format, version 1: one JSON object in each ZeroMQ message (docs/bus.md)."""

import json
from typing import Annotated

import numpy as np
import pydantic
from pydantic import BaseModel, ConfigDict, Field

from rigtool.events import Spikes

VERSION = 1
MOST_BYTES = 4 << 20

# A spike cannot be later than its message. The slack is for a clock that is read in blocks.
_FUTURE_SLACK_S = 1.0

_Seconds = Annotated[float, Field(ge=-1e12, le=1e12)]


class MalformedMessage(ValueError):
    """The text says what the sender should change."""


class _Message(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    rigtool: int
    seq: Annotated[int, Field(ge=0, lt=2**63)]
    time_s: _Seconds
    now_s: _Seconds | None = None
    spikes: dict[Annotated[str, Field(min_length=1, max_length=100)], list[_Seconds]] = {}


def decode(data: bytes, received_s: float) -> Spikes:
    if len(data) > MOST_BYTES:
        raise MalformedMessage(f"a message has {len(data):,} bytes; the limit is {MOST_BYTES:,}")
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
    return Spikes(message.seq, received_s, now_s, message.time_s, units, unit_index, times_s)


def encode(spikes: Spikes) -> bytes:
    trains: dict[str, list[float]] = {unit: [] for unit in spikes.units}
    for unit, time_s in zip(spikes.unit_index.tolist(), spikes.times_s.tolist(), strict=True):
        trains[spikes.units[unit]].append(time_s)
    message = {"rigtool": VERSION, "seq": spikes.seq, "time_s": spikes.complete_s}
    return json.dumps({**message, "now_s": spikes.now_s, "spikes": trains}).encode()
