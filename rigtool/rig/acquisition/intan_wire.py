"""Parsing the byte streams of Intan RHX, whose reads may end anywhere."""

import struct

import numpy as np
from numpy.typing import NDArray

from rigtool.rig.acquisition.source import Malformed, SourceStats

SPIKE = struct.Struct("<I5sIB")
SPIKE_MAGIC, WAVE_MAGIC = 0x3AE2710F, 0x2EF07A08
BLOCK_FRAMES = 128
_ARTIFACT = 128
_MOST_SIGNALS = 256


class SpikeParser:
    def __init__(self, stats: SourceStats) -> None:
        self._stats, self._rest = stats, b""

    def feed(self, data: bytes) -> list[tuple[str, int]]:
        """(unit, sample number) of each whole record that is not an artifact."""
        data, at, found, magic = self._rest + data, 0, [], struct.pack("<I", SPIKE_MAGIC)
        while len(data) - at >= SPIKE.size:
            mark, name, sample, kind = SPIKE.unpack_from(data, at)
            if mark != SPIKE_MAGIC or not name.isascii():
                self._stats.refuse(Malformed("the spike port sends something else; check the port"))
                at = next_at if (next_at := data.find(magic, at + 1)) > 0 else len(data) - 3
                continue
            at += SPIKE.size
            self._stats.messages += 1
            if kind != _ARTIFACT:
                found.append((name.decode() + f".{kind}" * (kind > 1), sample))
        self._rest = data[at:]
        return found


class WaveParser:
    """The stream does not say how many signals it has; the sample numbers, which count up, do."""

    def __init__(self, stats: SourceStats) -> None:
        self._stats, self._rest = stats, b""

    def feed(self, data: bytes) -> list[tuple[int, NDArray[np.uint16]]]:
        """Each whole block's first sample number, and its (frames, signals)."""
        data, at, found, magic = self._rest + data, 0, [], struct.pack("<I", WAVE_MAGIC)
        while len(data) - at >= 4 + 6 * BLOCK_FRAMES:
            signals = _count_signals(data, at + 4) if data.startswith(magic, at) else 0
            if signals is None:
                break
            if not signals:
                self._stats.refuse(Malformed("the waveform port sends something else; check it"))
                at = next_at if (next_at := data.find(magic, at + 1)) > 0 else len(data) - 3
                continue
            frames = np.frombuffer(data, _frame(signals), BLOCK_FRAMES, at + 4)
            found.append((int(frames["sample"][0]), frames["values"]))
            at += 4 + frames.nbytes
            self._stats.messages += 1
        self._rest = data[at:]
        return found


def _frame(signals: int) -> np.dtype:
    return np.dtype([("sample", "<u4"), ("values", "<u2", (signals,))])


def _count_signals(data: bytes, start: int) -> int | None:
    """0 if no number fits; None if more bytes are needed to tell."""
    (first,) = struct.unpack_from("<I", data, start)
    for signals in range(1, _MOST_SIGNALS + 1):
        if struct.unpack_from("<I", data, start + 4 + 2 * signals)[0] == (first + 1) % 2**32:
            if len(data) - start < BLOCK_FRAMES * (4 + 2 * signals):
                return None
            samples = np.frombuffer(data, _frame(signals), BLOCK_FRAMES, start)["sample"]
            if (np.diff(samples) == 1).all():
                return signals
    return 0
