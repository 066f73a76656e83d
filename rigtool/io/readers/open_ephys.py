"""Reading recordings in Open Ephys' binary format, from GUI 0.5 on.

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
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.trains import DigitalLine, ReadOptions, SpikeTrains, Times, split_by_unit
from rigtool.io.readers.unit_choice import choose_units
from rigtool.rig.acquisition.open_ephys_wire import unit_name

STRUCTURE_FILE = "structure.oebin"
CONTINUOUS_FILE = "continuous.dat"
_REMEDY = "Copy the whole recording's folder again."
# This many of a stream's first sample numbers are not trusted. The GUI has been known to save wrong
# ones for the first few hundred.
_UNTRUSTED_SAMPLES = 2000
# A recording is sought this many folders below the one given.
_MAX_SEARCH_DEPTH = 4

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class DataFolder:
    """One folder of a recording: a stream's continuous data, an electrode's spikes, or TTLs.

    Attributes:
        stream: the name of the stream whose clock it is on.
        rate_hz: that stream's sample rate.
        entry: all that the structure file says of it.
    """

    stream: str
    rate_hz: float
    path: Path
    entry: dict[str, Any]

    def read_integers(self, *names: str) -> Integers:
        """Read the first of these .npy files that is there. Their names changed in GUI 0.6."""
        paths = [self.path / f"{name}.npy" for name in names]
        values = read_npy(next((path for path in paths if path.exists()), paths[0]))
        if values.dtype.kind not in "iu":  # From GUI 0.6 on, timestamps.npy holds seconds.
            raise RigtoolError(f"There is no {paths[0]}. {_REMEDY}")
        return values.ravel().astype(np.int64, copy=False)


def may_be_recording(path: Path) -> bool:
    """Return whether a path could name a recording: a folder, its structure or its voltage."""
    return path.is_dir() or path.name in (STRUCTURE_FILE, CONTINUOUS_FILE)


def find_recordings(path: Path) -> list[Path]:
    """Return the folder of the recording that `path` is in, or else of each one below it."""
    for folder in (path, *path.resolve().parents):
        if (folder / STRUCTURE_FILE).is_file():
            return [folder]
    patterns = ["*/" * depth + STRUCTURE_FILE for depth in range(1, _MAX_SEARCH_DEPTH + 1)]
    return sorted(file.parent for pattern in patterns for file in path.glob(pattern))


class OpenEphysRecording:
    """One recording, whose times are in seconds since acquisition began, on each stream's clock.

    Args:
        path: anything in the recording, or a folder that holds it and no other.

    Attributes:
        folder: the one with the structure file.
        continuous: the folder of each stream's continuous data.
        electrodes: the folder of each electrode's spikes.
    """

    def __init__(self, path: Path) -> None:
        folders = find_recordings(path)
        if not folders:
            raise RigtoolError(
                f"There is no {STRUCTURE_FILE} in {path}. Give a Record Node's folder."
            )
        if len(folders) > 1:
            listing = "".join(f"\n  {folder}" for folder in folders[:20])
            raise RigtoolError(
                f"{path} holds {len(folders)} recordings. Give the folder of one:{listing}"
            )
        self.folder = folders[0]
        with explain_read_errors(self.folder / STRUCTURE_FILE, _REMEDY):
            structure = json.loads(read_text(self.folder / STRUCTURE_FILE))
            self.continuous = self._list_folders(structure, "continuous")
            self.electrodes = self._list_folders(structure, "spikes")
            events = self._list_folders(structure, "events")
        self._ttl_folders = [data for data in events if data.entry.get("type") == "int16"]
        note_parts(self.folder, map(self._part_name, (*self.continuous, *self.electrodes, *events)))

    def note_read(self, data: DataFolder, how: str) -> None:
        """Note, for a dry run, how one of the recording's folders is read."""
        note_read(self.folder, self._part_name(data), how)

    def first_on_stream(self, folders: list[DataFolder], stream: str | None) -> DataFolder:
        """Return the first of `folders` on a stream, which may be None if they are all on one."""
        names = list(dict.fromkeys(data.stream for data in folders))
        if not names:
            raise RigtoolError(f"{self.folder / STRUCTURE_FILE} lists no stream. {_REMEDY}")
        if stream is None and len(names) > 1:
            raise RigtoolError(
                f"{self.folder} has the streams {', '.join(names)}. Choose with --stream NAME."
            )
        if stream is not None and stream not in names:
            raise RigtoolError(
                f"{self.folder} has no stream {stream!r}. {suggest_name(stream, names)}"
            )
        return next(data for data in folders if stream in (None, data.stream))

    def spikes(self, stream: str) -> Iterator[tuple[str, Integers, NDArray]]:
        """Yield the name of each electrode on a stream, with its spikes' unit ids and times."""
        for data in self.electrodes:
            if data.stream != stream:
                continue
            samples = data.read_integers("sample_numbers", "spike_times")
            unit_ids = data.read_integers("clusters", "spike_clusters")
            _check_same_length(data, samples, unit_ids)
            if "name" in data.entry:
                yield data.entry["name"], unit_ids, samples / data.rate_hz
                continue
            # GUI 0.5 saves all the electrodes together.
            electrodes = data.read_integers("spike_electrode_indices")
            _check_same_length(data, samples, electrodes)
            for number in np.unique(electrodes).tolist():
                mask = electrodes == number
                yield f"Electrode {number}", unit_ids[mask], samples[mask] / data.rate_hz

    def ttls(self) -> Iterator[tuple[DataFolder, int, DigitalLine]]:
        """Yield the folder, the number (from 1) and the edges of each line that ever changed."""
        for data in self._ttl_folders:
            # A state is the line's number: positive for a rising edge, negative for a falling one.
            states = data.read_integers("states", "channel_states")
            samples = data.read_integers("sample_numbers", "timestamps")
            _check_same_length(data, samples, states)
            self.note_read(data, "digital lines")
            for number in np.unique(np.abs(states)).tolist():
                rows = np.flatnonzero(np.abs(states) == number)
                rows = rows[np.argsort(samples[rows], kind="stable")]
                yield data, number, DigitalLine(samples[rows] / data.rate_hz, states[rows] > 0)

    def lines(self, stream: str | None) -> dict[str, DigitalLine]:
        """Return the TTL lines, named as in "Acquisition_Board-100.Rhythm Data/TTL/3".

        Args:
            stream: that of the spikes, if known. Lines on others are marked as on another clock.
        """
        lines = {}
        for data, number, line in self.ttls():
            source = data.path.relative_to(self.folder / "events").as_posix()
            other_clock = stream not in (None, data.stream)
            lines[f"{source}/{number}"] = DigitalLine(line.times_s, line.rising, other_clock)
        return lines

    def sample_numbers(self, data: DataFolder, rows: Integers) -> Integers:
        """Convert rows of a stream's continuous.dat to samples since acquisition began."""
        if not any(data.path.glob("*.npy")):
            return rows + self._start_from_sync_messages(data)
        numbers = data.read_integers("sample_numbers", "timestamps")
        if not len(numbers):
            return rows + self._start_from_sync_messages(data)
        # A row whose number is untrusted, or missing, is counted from the nearest good one.
        last_row = len(numbers) - 1
        nearest = rows.clip(min(_UNTRUSTED_SAMPLES, last_row), last_row)
        return numbers[nearest] + (rows - nearest)

    def _part_name(self, data: DataFolder) -> str:
        name = data.path.relative_to(self.folder).as_posix()
        return f"spikes of {data.stream}" if name.startswith("spikes/") else name

    def _start_from_sync_messages(self, data: DataFolder) -> int:
        """Return the number of a stream's first recorded sample."""
        path = self.folder / "sync_messages.txt"
        text = read_text(path) if path.is_file() else ""
        match = re.search(rf"- {re.escape(data.stream)} @ [\d.]+ Hz: (\d+)", text)
        if not match:
            raise RigtoolError(
                f"{self.folder} does not say at which sample it began. Give --start-sample N."
            )
        return int(match[1])

    def _list_folders(self, structure: dict[str, Any], kind: str) -> list[DataFolder]:
        folders = []
        for entry in structure.get(kind) or ():
            name = entry.get("folder") or entry["folder_name"]
            stream = entry.get("stream_name") or name.partition("/")[0]
            rate_hz = float(entry["sample_rate"])
            if not rate_hz > 0 and entry.get("type") != "string":
                raise ValueError(f"{name} has no sample rate")
            path = self.folder / kind / name.replace("\\", "/")
            folders.append(DataFolder(stream, rate_hz, path, entry))
        return folders


def read_open_ephys(location: Location, options: ReadOptions) -> SpikeTrains:
    """Read the spikes that a recording's Spike Detector saved, naming units as a live run does."""
    recording = OpenEphysRecording(location.path)
    if not recording.electrodes:
        raise RigtoolError(
            f"{recording.folder} holds no spikes, and no {CONTINUOUS_FILE} to detect them in. Copy "
            "that too, or give the folder that Kilosort makes."
        )
    first = recording.first_on_stream(recording.electrodes, options.stream)
    recording.note_read(first, "spike times")
    stream = first.stream
    trains_s: dict[str, Times] = {}
    groups, remarks = {}, []
    for electrode, unit_ids, times_s in recording.spikes(stream):
        # An electrode with no spikes is kept, as one silent unit.
        by_id = split_by_unit(unit_ids, times_s) or {"0": times_s}
        for unit_id, train_s in by_id.items():
            unit = name = unit_name(electrode, int(unit_id))
            copy = 1
            while unit in trains_s:  # Two Spike Detectors may each have an "Electrode 1".
                copy += 1
                unit = f"{name} ({copy})"
            if copy > 1:
                remarks.append(f"another unit is also called {name}, and is read as {unit}")
            trains_s[unit], groups[unit] = train_s, [electrode]
    lines = recording.lines(stream)
    trains = SpikeTrains("open-ephys", trains_s, lines=lines, stream=stream, remarks=remarks)
    return choose_units(trains, location, groups)


def _check_same_length(data: DataFolder, first: Integers, second: Integers) -> None:
    if len(first) != len(second):
        raise RigtoolError(
            f"The files in {data.path} have {len(first)} and {len(second)} rows. {_REMEDY}"
        )
