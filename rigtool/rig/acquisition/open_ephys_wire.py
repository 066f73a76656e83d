"""Parsing the messages of Open Ephys' ZMQ Interface and Event Broadcaster plugins."""

import json
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigtool.rig.acquisition.source import Malformed

RAW_HEAD = struct.Struct("<BBHHHqd")
TTL_PAYLOAD = struct.Struct("<BBQ")
_LARGEST_SAMPLE = 2**53


class Spike(NamedTuple):
    stream: str
    sample: int
    unit: str


class Ttl(NamedTuple):
    """Attributes: line: counted from 1, as in the GUI. origin: its processor, or channel's name."""

    stream: str
    sample: int
    line: int
    rising: bool
    origin: str


class ContinuousBlock(NamedTuple):
    """Attributes: channel: its number from 1, then its name if the plugin gives it."""

    stream: str
    sample: int
    channel: tuple[str, ...]
    rate_hz: float
    values: NDArray[np.float32]


def parse_interface(parts: list[bytes]) -> tuple[int, Spike | Ttl | ContinuousBlock]:
    """A ZMQ Interface message, and its number."""
    if len(parts) < 2 or parts[0] not in (b"EVENT\0", b"DATA\0"):
        if parts[0] in (b"\0\0", b"\1\0"):
            raise Malformed("this is an Event Broadcaster; use the source open-ephys-broadcaster")
        raise Malformed("this is not from Open Ephys' ZMQ Interface; check the port")
    header, payload = _json(parts[1]), parts[2] if len(parts) > 2 else b""
    if "message_no" in header:
        raise Malformed("this ZMQ Interface is for GUI 0.5; upgrade to Open Ephys 0.6 or later")
    number, kind = _whole(header, "message_num"), header.get("type")
    body = header.get("spike" if kind == "spike" else "content")
    if not isinstance(body, dict):
        raise Malformed("a header has no content")
    stream, sample = _name(body, "stream"), _whole(body, "sample_num")
    if kind == "spike":
        return number, Spike(
            stream, sample, unit_name(_name(body, "electrode"), _whole(body, "sorted_id"))
        )
    if kind == "event" and len(payload) >= 2:
        origin = str(body.get("source_node"))[:100]
        return number, Ttl(stream, sample, payload[0] + 1, bool(payload[1]), origin)
    if kind == "data" and len(payload) == 4 * _whole(body, "num_samples"):
        channel = (str(_whole(body, "channel_num") + 1), str(body.get("channel_name", ""))[:100])
        return number, ContinuousBlock(
            stream, sample, channel, _rate(body), np.frombuffer(payload, "<f4")
        )
    raise Malformed("a message is of no known type, or its data are the wrong size")


def parse_broadcast(parts: list[bytes]) -> tuple[float | None, Spike | Ttl]:
    """An Event Broadcaster message, and its stream's sample rate, which raw ones do not give."""
    if parts[0] in (b"EVENT\0", b"DATA\0"):
        raise Malformed("this is a ZMQ Interface; use the source open-ephys")
    if len(parts) != 2 or parts[0] not in (b"\0\0", b"\1\0"):
        raise Malformed(
            "this is not from an Event Broadcaster for GUI 0.6 or later; check the port"
        )
    if not parts[1].startswith(b"{"):
        return None, _parse_raw(parts[1])
    body = _json(parts[1])
    stream, sample, rate_hz = _name(body, "stream"), _whole(body, "sample_number"), _rate(body)
    if body.get("event_type") == "spike":
        unit = unit_name(_name(body, "electrode"), _whole(body, "sorted_id"))
        return rate_hz, Spike(stream, sample, unit)
    if body.get("event_type") != "ttl" or body.get("state") not in (True, False):
        raise Malformed("a message is neither a spike nor a TTL")
    origin = str(body.get("channel_name"))[:100]
    return rate_hz, Ttl(stream, sample, _whole(body, "line") + 1, bool(body["state"]), origin)


def _parse_raw(data: bytes) -> Spike | Ttl:
    if len(data) < RAW_HEAD.size + 2 or data[0] not in (1, 2):
        raise Malformed("a raw message is too short, or of no known type")
    kind, _, processor, stream, index, sample, _ = RAW_HEAD.unpack_from(data)
    first, second = data[RAW_HEAD.size : RAW_HEAD.size + 2]
    if abs(sample) > _LARGEST_SAMPLE:
        raise Malformed("a sample number is impossibly large")
    if kind == 1:
        return Ttl(str(stream), sample, first + 1, bool(second), str(processor))
    return Spike(str(stream), sample, unit_name(f"Electrode {index + 1}", first + 256 * second))


def _json(data: bytes) -> dict[str, Any]:
    """A name that is not ASCII makes the plugin cut the text short. What is whole is then kept."""
    text = data.decode(errors="ignore")
    for repairs in range(4):
        for ending in ("}", "}}", "]}}") if repairs else ("",):
            try:
                if isinstance(found := json.loads(text + ending), dict):
                    return found
            except (ValueError, RecursionError):
                continue
        text = text.rpartition(",")[0]  # Never the last value, which may have lost digits.
    raise Malformed("a header is not JSON; give streams and electrodes names in plain ASCII")


def unit_name(electrode: str, sorted_id: int) -> str:
    return f"{electrode}.{sorted_id}" if sorted_id else electrode


def _whole(table: dict[str, Any], key: str) -> int:
    value = table.get(key)
    if type(value) is not int or abs(value) > _LARGEST_SAMPLE:
        raise Malformed(f"{key} is missing, or not a whole number")
    return value


def _name(table: dict[str, Any], key: str) -> str:
    value = table.get(key)
    if not isinstance(value, str):
        raise Malformed(f"{key} is missing")
    return value[:100] if value.isascii() else value[:100].encode(errors="replace").decode()


def _rate(table: dict[str, Any]) -> float:
    value = table.get("sample_rate")
    if not isinstance(value, int | float) or not 100 <= value <= 1e7:
        raise Malformed("sample_rate is missing, or not a rate in hertz")
    return float(value)
