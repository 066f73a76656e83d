"""Recordings in Open Ephys' binary format, from GUI 0.5 on.

Neo's reader for it gives no spikes, and needs the continuous data, which is often archived apart.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.files import explain_read_errors
from rigtool.core.text.decoding import read_text
from rigtool.io.readers.arrays import read_npy
from rigtool.io.readers.trains import DigitalLine, ReadOptions, SpikeTrains, Times, by_unit
from rigtool.rig.acquisition.open_ephys_wire import unit_name

STRUCTURE = "structure.oebin"
_REMEDY = "Copy the whole recording's folder again."
_STALE_SAMPLES = 2000  # The GUI has been known to save wrong numbers for the first few hundred.

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Part:
    """An entry of the structure file: a stream's data, an electrode, or a source of TTLs."""

    stream: str
    rate_hz: float
    folder: Path
    entry: dict[str, Any]

    def integers(self, *names: str) -> Integers:
        """The first of these files that is there. Their names changed in GUI 0.6."""
        paths = [self.folder / f"{name}.npy" for name in names]
        values = read_npy(next((path for path in paths if path.exists()), paths[0]))
        if values.dtype.kind not in "iu":
            raise RigtoolError(f"There is no {paths[0]}. {_REMEDY}")
        return values.ravel().astype(np.int64, copy=False)


def may_be_recording(path: Path) -> bool:
    """A recording is named by a folder, or by its structure file."""
    return path.is_dir() or path.name == STRUCTURE


def recordings_at(path: Path) -> list[Path]:
    """The folders of the recording that `path` is in, or of those that it holds."""
    inside = [
        folder for folder in (path, *path.resolve().parents) if (folder / STRUCTURE).is_file()
    ]
    below = (found.parent for depth in range(1, 5) for found in path.glob("*/" * depth + STRUCTURE))
    return inside[:1] or sorted(below)


class OpenEphysRecording:
    def __init__(self, path: Path) -> None:
        found = recordings_at(path)
        if len(found) != 1:
            listed = "".join(f"\n  {folder}" for folder in found[:20])
            raise RigtoolError(
                f"{path} holds {len(found)} recordings. Give the folder of one:{listed}"
                if found
                else f"There is no {STRUCTURE} in {path}. Give a Record Node's folder."
            )
        self.folder = found[0]
        with explain_read_errors(self.folder / STRUCTURE, _REMEDY):
            structure = json.loads(read_text(self.folder / STRUCTURE))
            self.continuous, self.electrodes, events = (
                [self._part(kind, entry) for entry in structure.get(kind) or ()]
                for kind in ("continuous", "spikes", "events")
            )
        self._ttls = [part for part in events if part.entry.get("type") == "int16"]

    def choose(self, parts: list[Part], stream: str | None) -> Part:
        """The first of the parts on a stream, which need not be named if there is only one."""
        names = list(dict.fromkeys(part.stream for part in parts))
        if not names:
            raise RigtoolError(f"{self.folder / STRUCTURE} lists no stream. {_REMEDY}")
        if stream is None and len(names) > 1:
            raise RigtoolError(
                f"{self.folder} has the streams {', '.join(names)}. Choose with --stream NAME."
            )
        if stream is not None and stream not in names:
            raise RigtoolError(
                f"{self.folder} has no stream {stream!r}. {suggest_name(stream, names)}"
            )
        return next(part for part in parts if stream in (None, part.stream))

    def spikes(self, stream: str) -> Iterator[tuple[str, Integers, NDArray]]:
        """Each electrode's name, sorted ids and times in seconds."""
        for part in (part for part in self.electrodes if part.stream == stream):
            samples = part.integers("sample_numbers", "spike_times")
            ids = part.integers("clusters", "spike_clusters")
            self._check_lengths(part, samples, ids)
            if "name" in part.entry:
                yield part.entry["name"], ids, samples / part.rate_hz
                continue
            index = part.integers("spike_electrode_indices")  # GUI 0.5 saves them all together.
            self._check_lengths(part, samples, index)
            for number in np.unique(index).tolist():
                own = index == number
                yield f"Electrode {number}", ids[own], samples[own] / part.rate_hz

    def ttls(self) -> Iterator[tuple[Part, int, DigitalLine]]:
        """Each line that ever changed, with its number from 1."""
        for part in self._ttls:
            states = part.integers("states", "channel_states")
            samples = part.integers("sample_numbers", "timestamps")
            self._check_lengths(part, samples, states)
            for number in np.unique(np.abs(states)).tolist():
                own = np.flatnonzero(np.abs(states) == number)
                own = own[np.argsort(samples[own], kind="stable")]
                yield part, number, DigitalLine(samples[own] / part.rate_hz, states[own] > 0)

    def lines(self, stream: str | None) -> dict[str, DigitalLine]:
        """Named as in "Acquisition_Board-100.Rhythm Data/TTL/3", for spikes on `stream`."""
        return {
            f"{part.folder.relative_to(self.folder / 'events').as_posix()}/{number}": DigitalLine(
                line.times_s, line.rising, stream not in (None, part.stream)
            )
            for part, number, line in self.ttls()
        }

    def sample_numbers(self, part: Part, rows: Integers) -> Integers:
        """From rows of a stream's continuous.dat to samples since acquisition began."""
        if not any(part.folder.glob("*.npy")):
            return rows + self._announced_start(part)
        numbers = part.integers("sample_numbers", "timestamps")
        if not len(numbers):
            return rows + self._announced_start(part)
        near = rows.clip(min(_STALE_SAMPLES, len(numbers) - 1), len(numbers) - 1)
        return numbers[near] + (rows - near)

    def _announced_start(self, part: Part) -> int:
        path = self.folder / "sync_messages.txt"
        pattern = rf"- {re.escape(part.stream)} @ [\d.]+ Hz: (\d+)"
        if not (found := re.search(pattern, read_text(path) if path.is_file() else "")):
            raise RigtoolError(
                f"{self.folder} does not say at which sample it began. Give --start-sample N."
            )
        return int(found[1])

    def _part(self, kind: str, entry: dict[str, Any]) -> Part:
        name = entry.get("folder") or entry["folder_name"]
        stream = entry.get("stream_name") or name.partition("/")[0]
        if not (rate_hz := float(entry["sample_rate"])) > 0 and entry.get("type") != "string":
            raise ValueError(f"{name} has no sample rate")
        return Part(stream, rate_hz, self.folder / kind / name.replace("\\", "/"), entry)

    @staticmethod
    def _check_lengths(part: Part, first: Integers, second: Integers) -> None:
        if len(first) != len(second):
            raise RigtoolError(
                f"The files in {part.folder} have {len(first)} and {len(second)} rows. {_REMEDY}"
            )


def read_open_ephys(path: Path, hints: ReadOptions) -> SpikeTrains:
    """The spikes that its Spike Detector saved, named as they are live."""
    recording = OpenEphysRecording(path)
    if not recording.electrodes:
        raise RigtoolError(
            f"{recording.folder} holds no spikes. Sort its continuous data, and give the folder "
            "that Kilosort makes."
        )
    stream = recording.choose(recording.electrodes, hints.stream).stream
    times_s: dict[str, Times] = {}
    for electrode, ids, own in recording.spikes(stream):
        units = by_unit(ids, own) or {"0": own}
        times_s |= {unit_name(electrode, int(unit)): train for unit, train in units.items()}
    return SpikeTrains("open-ephys", times_s, lines=recording.lines(stream), stream=stream)
