"""Parsing Intan RHX's spike and waveform streams, in which a read may end at any byte."""

import struct

import numpy as np
from numpy.typing import NDArray

from rigtool.rig.acquisition.source import SourceStats
from rigtool.rig.errors import MalformedMessage

# A spike record: the magic number, the channel's name, the sample number and the spike's id.
_SPIKE_RECORD = struct.Struct("<I5sIB")
_SPIKE_MAGIC = struct.pack("<I", 0x3AE2710F)
_ARTIFACT_ID = 128

# A waveform block: the magic number, then for each sample its number and each signal's value.
# If only spikes are enabled, there are no signals.
_WAVEFORM_MAGIC = struct.pack("<I", 0x2EF07A08)
_BLOCK_SAMPLES = 128
_MIN_BLOCK_BYTES = 4 + 4 * _BLOCK_SAMPLES
_MAX_SIGNALS = 256
# After so many false starts in one read the rest of it is skipped, since each takes long to try.
_MAX_FALSE_STARTS = 100


class SpikeParser:
    """Splits the spike port's bytes into spikes, and counts and skips anything else."""

    def __init__(self, stats: SourceStats) -> None:
        self._stats = stats
        self._unparsed = b""

    def feed(self, data: bytes) -> list[tuple[str, int]]:
        """Return the (unit, sample number) of each spike that these bytes complete.

        A unit is named after its channel, with the spike's id added if that is over 1: "A-007" or
        "A-007.2". Artifacts are left out.
        """
        data = self._unparsed + data
        offset = 0
        spikes = []
        while len(data) - offset >= _SPIKE_RECORD.size:
            _, channel, sample, spike_id = _SPIKE_RECORD.unpack_from(data, offset)
            if not data.startswith(_SPIKE_MAGIC, offset) or not channel.isascii():
                self._stats.count_malformed(
                    MalformedMessage("the spike port sends something else; check the port")
                )
                offset = _find_next_magic(data, _SPIKE_MAGIC, offset)
                continue
            offset += _SPIKE_RECORD.size
            self._stats.messages += 1
            if spike_id != _ARTIFACT_ID:
                unit = f"{channel.decode()}.{spike_id}" if spike_id > 1 else channel.decode()
                spikes.append((unit, sample))
        self._unparsed = data[offset:]
        return spikes


class WaveformParser:
    """Splits the waveform port's bytes into blocks, and counts and skips anything else."""

    def __init__(self, stats: SourceStats) -> None:
        self._stats = stats
        self._unparsed = b""

    def feed(self, data: bytes) -> list[tuple[int, NDArray[np.uint16]]]:
        """Return each block that these bytes complete, as (first sample number, values).

        The values are (samples, signals).
        """
        data = self._unparsed + data
        offset = false_starts = 0
        blocks = []
        while len(data) - offset >= _MIN_BLOCK_BYTES:
            start = offset + len(_WAVEFORM_MAGIC)
            has_magic = data.startswith(_WAVEFORM_MAGIC, offset)
            signals = _count_signals(data, start) if has_magic else -1
            if signals is None:
                break
            if signals < 0:
                self._stats.count_malformed(
                    MalformedMessage("the waveform port sends something else; check it")
                )
                offset = _find_next_magic(data, _WAVEFORM_MAGIC, offset)
                false_starts += 1
                if false_starts > _MAX_FALSE_STARTS:
                    offset = len(data)
                continue
            block = np.frombuffer(data, _sample_dtype(signals), _BLOCK_SAMPLES, start)
            blocks.append((int(block["sample"][0]), block["values"]))
            offset = start + block.nbytes
            self._stats.messages += 1
        self._unparsed = data[offset:]
        return blocks


def _find_next_magic(data: bytes, magic: bytes, offset: int) -> int:
    """Return where the next magic number after `offset` is, or where a cut one could start."""
    found = data.find(magic, offset + 1)
    return found if found > 0 else len(data) - (len(magic) - 1)


def _sample_dtype(signals: int) -> np.dtype:
    return np.dtype([("sample", "<u4"), ("values", "<u2", (signals,))])


def _count_signals(data: bytes, start: int) -> int | None:
    """Return the number of signals in the block whose first sample begins at byte `start`.

    The stream does not state it, so each number is tried until the sample numbers count up by one.
    The result is -1 if no number fits, and None if more bytes are needed to tell.
    """
    (first_sample,) = struct.unpack_from("<I", data, start)
    for signals in range(_MAX_SIGNALS + 1):
        sample_bytes = 4 + 2 * signals
        if len(data) - start < sample_bytes + 4:
            return None
        if struct.unpack_from("<I", data, start + sample_bytes)[0] == (first_sample + 1) % 2**32:
            if len(data) - start < _BLOCK_SAMPLES * sample_bytes:
                return None
            samples = np.frombuffer(data, _sample_dtype(signals), _BLOCK_SAMPLES, start)["sample"]
            if (np.diff(samples) == 1).all():
                return signals
    return -1
