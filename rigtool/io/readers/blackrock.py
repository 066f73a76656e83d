"""Reading a Blackrock .nev file, and the pauses in the voltage that was saved with it.

Neo's reader refuses many sets of files whose pauses it cannot match. The units and the events have
the names that it gives them.
"""

import glob
import itertools
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.io.readers.trains import ReadOptions, Times, list_names
from rigtool.io.readers.vendor_recording import (
    SORTED,
    UNSORTED,
    Unit,
    VendorRecording,
    VoltageBlocks,
    by_value,
    choose_segment,
    event_line,
    map_records,
    port_lines,
    record_type,
    spans_between,
    value_lines,
)

_LABELS = {0: UNSORTED, 255: "invalidated"}
# A packet's id is 0 for the inputs, an electrode's number for a spike, or one of a few high codes.
_INPUTS, _MAX_ELECTRODE, _FIRST_CODE, _COMMENT = 0, 2048, 0x8000, 0xFFFF
# From version 3 on, a packet with this id marks each start, stop, pause and resumption.
_RECORDING, _START_AND_RESUME = 0xFFF9, (0, 3)
_CONTINUED = 0xFFFFFFFF
# The bits of the reason for which the inputs were saved.
_DIGITAL, _PERIODIC, _SERIAL = 1, 64, 128
# Packets may be out of order by this much. A longer step back is a reset of the clock.
_MAX_DISORDER_S = 0.1
_VOLTAGE_HEADER_BYTES = 314
_BASE_RATE_HZ = 30_000


def read_blackrock(path: Path, options: ReadOptions) -> VendorRecording:
    """Read a .nev file, on the clock of its own time stamps."""
    recording = VendorRecording()
    packets, ticks_hz = _read_packets(path, recording.remarks)
    times_s = packets["stamp"] / ticks_hz
    timed = np.flatnonzero(packets["id"] <= _MAX_ELECTRODE)
    resets = timed[1:][np.diff(times_s[timed]) < -_MAX_DISORDER_S]
    segments = [slice(*ends) for ends in itertools.pairwise([0, *resets, len(packets)])]
    descriptions = [
        f"{len(own_s)} spikes and events, up to {own_s.max(initial=0):.1f} s"
        for own_s in (times_s[segment] for segment in segments)
    ]
    chosen = choose_segment(path, descriptions, options.segment)
    recording.segment = chosen + 1
    packets, times_s = packets[segments[chosen]], times_s[segments[chosen]]

    unknown = []
    for number, rows in by_value(packets["id"], np.arange(len(packets))):
        if number == _INPUTS:
            _add_inputs(recording, times_s[rows], packets["code"][rows], packets["word"][rows])
        elif number <= _MAX_ELECTRODE:
            for code, train_s in by_value(packets["code"][rows], times_s[rows]):
                label = _LABELS.get(code, SORTED)
                recording.units.append(Unit(f"ch{number}#{code}", train_s, label, (f"ch{number}",)))
        elif number == _COMMENT:
            texts = np.char.decode(packets["text"][rows], "latin-1")
            recording.lines["comments"] = event_line(times_s[rows])
            recording.lines |= value_lines("comments", times_s[rows], texts)
        elif number == _RECORDING:
            begins = np.isin(packets["code"][rows], _START_AND_RESUME)
            recording.spans_s = spans_between(times_s[rows][begins], times_s[rows][~begins])
        elif number < _FIRST_CODE:
            unknown.append(str(number))
    if unknown:
        recording.remarks.append(
            f"packets with ids that are no electrode's are left out: {list_names(unknown)}"
        )

    voltage_files = sorted(path.parent.glob(f"{glob.escape(path.stem)}.[nN][sS][1-6]"))
    recording.other_parts += [f"voltage ({file.name})" for file in voltage_files]
    if voltage_files:  # The highest number is the fastest.
        by_segment = _read_voltage(voltage_files[-1])
        if len(by_segment) == len(segments):
            recording.voltage = by_segment[chosen]
            recording.spans_s = recording.voltage.spans_s()
        elif recording.spans_s is None:
            recording.remarks.append(
                f"{voltage_files[-1].name} does not show when recording was paused, if it was"
            )
    return recording


def _read_packets(path: Path, remarks: list[str]) -> tuple[NDArray, int]:
    """Return the packets, and the rate of their time stamps."""
    with path.open("rb") as file:
        header = file.read(24).ljust(24, b"\0")
    magic, version, header_bytes, size, ticks_hz = struct.unpack("<8sB3xIII", header)
    if magic not in (b"NEURALEV", b"BREVENTS") or not ticks_hz:
        raise ValueError("it has neither Blackrock's header nor Neuralynx's")
    at = 8 if version >= 3 else 4
    dtype = record_type(
        size,
        stamp=(0, f"<u{at}"),
        id=(at, "<u2"),
        code=(at + 2, "u1"),
        word=(at + 4, "<u2"),
        text=(min(at + 8, size - 1), f"S{max(1, size - at - 8)}"),
    )
    packets = map_records(path, header_bytes, dtype, remarks)
    continued = packets["stamp"] == _CONTINUED
    return (packets[~continued] if continued.any() else packets), ticks_hz


def _add_inputs(
    recording: VendorRecording, times_s: Times, reasons: NDArray, words: NDArray
) -> None:
    kinds = reasons & (_DIGITAL | _SERIAL)
    digital = kinds == _DIGITAL
    recording.lines |= port_lines("digital_input_port", times_s[digital], words[digital])
    ports = {"digital_input_port": digital, "serial_input_port": kinds == _DIGITAL | _SERIAL}
    for name, rows in ports.items():
        if rows.any():
            recording.lines[name] = event_line(times_s[rows])
            recording.lines |= value_lines(name, times_s[rows], words[rows])
    others = {f"analog_input_channel_{bit}": 1 << bit for bit in range(1, 6)}
    for name, reason in (others | {"periodic_sampling_events": _PERIODIC}).items():
        if (reasons & reason).any():
            recording.lines[name] = event_line(times_s[reasons & reason > 0])


def _read_voltage(path: Path) -> list[VoltageBlocks]:
    """Return the blocks between resets of the clock; none if the file has no time stamps."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_VOLTAGE_HEADER_BYTES)
        if len(header) < _VOLTAGE_HEADER_BYTES or header[:8] not in (b"NEURALCD", b"BRSMPGRP"):
            return []
        version, at, period, ticks_hz, channels = struct.unpack("<8xBxI272xII16xI", header)
        if not (period and ticks_hz and channels):
            return []
        block = struct.Struct("<xQI" if version >= 3 else "<xII")
        if ticks_hz == 10**9:  # Each sample then has a time stamp of its own.
            dtype = record_type(block.size + 2 * channels, stamp=(1, "<u8"))
            stamps = map_records(path, at, dtype, [])["stamp"]
            samples = np.ones(len(stamps), np.int64)
        else:
            found = []
            while at + block.size <= size:
                file.seek(at)
                stamp, count = block.unpack(file.read(block.size))
                at += block.size
                # The length of the last block is 0, or too great, if recording ended in a crash.
                room = (size - at) // (2 * channels)
                count = min(count, room) if count or file.read(1) == b"\1" else room
                at += 2 * channels * count
                found.append((stamp, count))
            stamps, samples = np.array(found, np.int64).reshape(-1, 2).T
    rate_hz = _BASE_RATE_HZ / period
    start_s = stamps / ticks_hz
    resets = 1 + np.flatnonzero(np.diff(start_s) < samples[:-1] / rate_hz - _MAX_DISORDER_S)
    parts = zip(np.split(start_s, resets), np.split(samples, resets), strict=True)
    return [VoltageBlocks(own_s, own, rate_hz) for own_s, own in parts if own.sum() > 1]
