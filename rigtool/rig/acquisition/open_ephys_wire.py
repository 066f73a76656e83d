"""Parsing the messages of Open Ephys' ZMQ Interface and Event Broadcaster plugins."""

import json
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from rigtool.rig.errors import MalformedMessage

# The first part of a message, its envelope, tells which plugin sent it.
EVENT_ENVELOPE, DATA_ENVELOPE = b"EVENT\0", b"DATA\0"
TTL_ENVELOPE, SPIKE_ENVELOPE = b"\0\0", b"\1\0"
_INTERFACE_ENVELOPES = (EVENT_ENVELOPE, DATA_ENVELOPE)
_BROADCASTER_ENVELOPES = (TTL_ENVELOPE, SPIKE_ENVELOPE)

RAW_HEADER = struct.Struct("<BBHHHqd")
"""A raw broadcast's kind, subtype, processor, stream, channel index, sample number and time."""
RAW_TTL, RAW_SPIKE = 1, 2
TTL_PAYLOAD = struct.Struct("<BBQ")
"""A TTL's line, from 0; its new level; and the levels of the first 64 lines, one in each bit."""

_MAX_INTEGER = 2**53  # A float holds every integer up to this one.
_MAX_NAME_LENGTH = 100


class Spike(NamedTuple):
    """One spike, at a sample number of its stream."""

    stream: str
    sample: int
    unit: str


class Ttl(NamedTuple):
    """One edge of a digital line, at a sample number of its stream.

    Attributes:
        line: counted from 1, as in the GUI.
        origin: the number of the processor that made it, or the name of its event channel.
    """

    stream: str
    sample: int
    line: int
    rising: bool
    origin: str


class ContinuousBlock(NamedTuple):
    """Consecutive samples of one analog channel.

    Attributes:
        sample: the first one's number.
        channel: its number, from 1, and its name, which is empty if the plugin gives none.
        values: (samples,).
    """

    stream: str
    sample: int
    channel: tuple[str, ...]
    rate_hz: float
    values: NDArray[np.float32]


def unit_name(electrode: str, sorted_id: int) -> str:
    """Return a unit's name: "Electrode 3.7", or "Electrode 3" for unsorted spikes (id 0)."""
    return f"{electrode}.{sorted_id}" if sorted_id else electrode


def parse_interface(parts: list[bytes]) -> tuple[int, Spike | Ttl | ContinuousBlock]:
    """Return a ZMQ Interface message's number and content, or raise `MalformedMessage`.

    The parts are an envelope, a JSON header and a binary payload.
    """
    if len(parts) < 2 or parts[0] not in _INTERFACE_ENVELOPES:
        if parts[0] in _BROADCASTER_ENVELOPES:
            raise MalformedMessage(
                "this is an Event Broadcaster; use the source open-ephys-broadcaster"
            )
        raise MalformedMessage("this is not from Open Ephys' ZMQ Interface; check the port")
    header = _parse_json(parts[1])
    payload = parts[2] if len(parts) > 2 else b""
    if "message_no" in header:
        raise MalformedMessage(
            "this ZMQ Interface is for GUI 0.5; upgrade to Open Ephys 0.6 or later"
        )
    number = _get_integer(header, "message_num")
    kind = header.get("type")
    body = header.get("spike" if kind == "spike" else "content")
    if not isinstance(body, dict):
        raise MalformedMessage("a header has no content")
    stream = _get_name(body, "stream")
    sample = _get_integer(body, "sample_num")
    if kind == "spike":
        return number, Spike(stream, sample, _get_unit(body))
    if kind == "event" and len(payload) >= 2:
        origin = str(body.get("source_node"))[:_MAX_NAME_LENGTH]
        return number, Ttl(stream, sample, payload[0] + 1, bool(payload[1]), origin)
    if kind == "data" and len(payload) == 4 * _get_integer(body, "num_samples"):
        channel_number = str(_get_integer(body, "channel_num") + 1)
        channel_name = str(body.get("channel_name", ""))[:_MAX_NAME_LENGTH]
        channel = (channel_number, channel_name)
        values = np.frombuffer(payload, "<f4")
        return number, ContinuousBlock(stream, sample, channel, _get_rate(body), values)
    raise MalformedMessage("a message is of no known type, or its data are the wrong size")


def parse_broadcast(parts: list[bytes]) -> tuple[float | None, Spike | Ttl]:
    """Return an Event Broadcaster message's sample rate and content, or raise `MalformedMessage`.

    The parts are an envelope, and a body that is JSON or raw binary. A raw one gives no rate.
    """
    if parts[0] in _INTERFACE_ENVELOPES:
        raise MalformedMessage("this is a ZMQ Interface; use the source open-ephys")
    if len(parts) != 2 or parts[0] not in _BROADCASTER_ENVELOPES:
        raise MalformedMessage(
            "this is not from an Event Broadcaster for GUI 0.6 or later; check the port"
        )
    if not parts[1].startswith(b"{"):
        return None, _parse_raw(parts[1])
    body = _parse_json(parts[1])
    stream = _get_name(body, "stream")
    sample = _get_integer(body, "sample_number")
    rate_hz = _get_rate(body)
    if body.get("event_type") == "spike":
        return rate_hz, Spike(stream, sample, _get_unit(body))
    if body.get("event_type") != "ttl" or body.get("state") not in (True, False):
        raise MalformedMessage("a message is neither a spike nor a TTL")
    origin = str(body.get("channel_name"))[:_MAX_NAME_LENGTH]
    line = _get_integer(body, "line") + 1
    return rate_hz, Ttl(stream, sample, line, bool(body["state"]), origin)


def _parse_raw(data: bytes) -> Spike | Ttl:
    """Parse a raw broadcast, which gives streams and electrodes by number and not by name."""
    if len(data) < RAW_HEADER.size + 2 or data[0] not in (RAW_TTL, RAW_SPIKE):
        raise MalformedMessage("a raw message is too short, or of no known type")
    kind, _, processor, stream, index, sample, _ = RAW_HEADER.unpack_from(data)
    payload = data[RAW_HEADER.size : RAW_HEADER.size + 2]
    if abs(sample) > _MAX_INTEGER:
        raise MalformedMessage("a sample number is impossibly large")
    if kind == RAW_TTL:
        return Ttl(str(stream), sample, payload[0] + 1, bool(payload[1]), str(processor))
    sorted_id = int.from_bytes(payload, "little")
    return Spike(str(stream), sample, unit_name(f"Electrode {index + 1}", sorted_id))


def _parse_json(data: bytes) -> dict[str, Any]:
    """Parse a JSON object, or as much of it as is whole.

    The plugin cuts a header short if a name in it is not ASCII. To repair that, up to three values
    are dropped from the end and the brackets are closed. The last value is always dropped, because
    it may have lost digits.
    """
    try:
        table = from_json(data)  # Three times as fast as `json`, and there is one for each spike.
    except ValueError:
        table = None
    if isinstance(table, dict):
        return table
    text = data.decode(errors="ignore")
    for dropped_values in range(4):
        endings = ("}", "}}", "]}}") if dropped_values else ("",)
        for ending in endings:
            try:
                table = json.loads(text + ending)
            except (ValueError, RecursionError):
                continue
            if isinstance(table, dict):
                return table
        text = text.rpartition(",")[0]
    raise MalformedMessage("a header is not JSON; give streams and electrodes names in plain ASCII")


def _get_unit(table: dict[str, Any]) -> str:
    return unit_name(_get_name(table, "electrode"), _get_integer(table, "sorted_id"))


def _get_integer(table: dict[str, Any], key: str) -> int:
    value = table.get(key)
    if type(value) is not int or abs(value) > _MAX_INTEGER:
        raise MalformedMessage(f"{key} is missing, or not a whole number")
    return value


def _get_name(table: dict[str, Any], key: str) -> str:
    value = table.get(key)
    if not isinstance(value, str):
        raise MalformedMessage(f"{key} is missing")
    name = value[:_MAX_NAME_LENGTH]
    # JSON can hold lone surrogates, which could not be stored as UTF-8.
    return name if name.isascii() else name.encode(errors="replace").decode()


def _get_rate(table: dict[str, Any]) -> float:
    value = table.get("sample_rate")
    if not isinstance(value, int | float) or not 100 <= value <= 1e7:
        raise MalformedMessage("sample_rate is missing, or not a rate in hertz")
    return float(value)
