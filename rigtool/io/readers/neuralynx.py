"""Reading a Neuralynx folder's spikes, events and pauses.

Neo's reader refuses a recording that was paused, gives a tetrode's units once for each of its
wires, and skips stereotrodes. The units and the events have the names that it gives them.
"""

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.io.readers.trains import DigitalLine, ReadOptions, Times, list_names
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
)
from stimuli.pictures import natural_sort_key

_HEADER_BYTES = 16384
_TICKS_HZ = 1e6
_SPIKE_TYPES = {
    suffix: record_type(48 + 64 * wires, stamp=(0, "<u8"), cell=(12, "<u4"))
    for suffix, wires in ((".nse", 1), (".nst", 2), (".ntt", 4))
}
_TYPES = {
    **_SPIKE_TYPES,
    ".ncs": record_type(1044, stamp=(0, "<u8"), rate=(12, "<u4"), samples=(16, "<u4")),
    ".nev": record_type(184, stamp=(6, "<u8"), id=(14, "<i2"), ttl=(16, "<i2"), text=(56, "S128")),
}
_TTL_EVENT_ID = 11
# Cheetah continues TT1.ntt in TT1_0001.ntt.
_CONTINUATION = re.compile(r"_(0\d{3})$")
_MCLUST_SUFFIXES = (".t", ".t32", ".t64")


@dataclass(frozen=True)
class _File:
    """One file, with the keys of its header in lower case."""

    path: Path
    header: dict[str, str]
    records: NDArray

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @property
    def stem(self) -> str:
        """Its name, without the suffix or the number of a continuation."""
        return _CONTINUATION.sub("", self.path.stem)

    @property
    def number(self) -> int:
        """That of the continuation; 0 for the first file."""
        return int(match[1]) if (match := _CONTINUATION.search(self.path.stem)) else 0

    @property
    def entity(self) -> str:
        """The name of what it recorded, such as "TT1"."""
        return self.header.get("acqentname", "").strip('"') or self.stem

    def first_stamp(self) -> int:
        # Only the start of a voltage file is touched, since there may be hundreds of large ones.
        return int(self.records["stamp"][: 1 if self.suffix == ".ncs" else None].min())


def has_neuralynx_header(path: Path) -> bool:
    """Return whether a file begins as Neuralynx's do."""
    with path.open("rb") as file:
        start = file.read(64)
    return start.startswith(b"####") or b"Neuralynx" in start


def read_neuralynx(path: Path, options: ReadOptions) -> VendorRecording:
    """Read a folder, or the one that a file is in. Times count from its first time stamp."""
    folder = path if path.is_dir() else path.parent
    recording = VendorRecording(start_s=0.0, ticks_hz=_TICKS_HZ)
    paths = sorted(folder.iterdir(), key=lambda file: natural_sort_key(file.name))
    files = [
        _open(file, recording.remarks)
        for file in paths
        if file.suffix.lower() in _TYPES
        and not file.name.startswith("._")
        and (file.suffix.lower() != ".nev" or has_neuralynx_header(file))
    ]
    empty = [f.path.name for f in files if f.suffix in _SPIKE_TYPES and not len(f.records)]
    if empty:
        recording.remarks.append(f"there are no spikes in {list_names(empty)}")
    if cut := [file.name for file in paths if file.suffix.lower() in _MCLUST_SUFFIXES]:
        recording.remarks.append(
            f"MClust's units are not read: {list_names(cut)}. To use them, give them as a table"
        )
    segments = _segments([file for file in files if len(file.records)])
    descriptions = [list_names([file.path.name for file in segment]) for segment in segments]
    recording.segment = choose_segment(folder, descriptions, options.segment) + 1
    if not (files := segments[recording.segment - 1]):
        return recording

    first_stamp = min(file.first_stamp() for file in files)
    recording.origin_s = first_stamp / _TICKS_HZ
    recording.remarks.append(
        f"times count from the first time stamp, {first_stamp} us. For frames or edges that are "
        f"listed as Neuralynx's own time stamps, give --start-sample {first_stamp}"
    )
    _add_units(recording, [file for file in files if file.suffix in _SPIKE_TYPES])
    _add_events(recording, [file for file in files if file.suffix == ".nev"])
    _add_voltage(recording, [file for file in files if file.suffix == ".ncs"])
    return recording


def _open(path: Path, remarks: list[str]) -> _File:
    dtype = _TYPES[path.suffix.lower()]
    if not path.stat().st_size:
        return _File(path, {}, np.zeros(0, dtype))
    if not has_neuralynx_header(path):
        raise ValueError(f"{path.name} does not have Neuralynx's header")
    with path.open("rb") as file:
        text = file.read(_HEADER_BYTES).replace(b"\0", b"").decode("latin-1")
    pairs = re.findall(r"(?m)^[ \t]*-(\w+)[ \t]+(.*)$", text)
    header = {key.lower(): value.strip() for key, value in pairs}
    size = int(header.get("recordsize") or dtype.itemsize)
    if size != dtype.itemsize:
        raise ValueError(f"the records of {path.name} have {size} bytes, not {dtype.itemsize}")
    return _File(path, header, map_records(path, _HEADER_BYTES, dtype, remarks))


def _segments(files: list[_File]) -> list[list[_File]]:
    """Return all the files together, unless a continuation goes back in time."""
    chains = defaultdict(list)
    for file in sorted(files, key=lambda file: file.number):
        chains[file.stem, file.suffix].append(file)
    restarts = {
        later.number
        for chain in chains.values()
        for earlier, later in itertools.pairwise(chain)
        if later.first_stamp() < earlier.records["stamp"][-1]
    }
    bounds = itertools.pairwise([0, *sorted(restarts), np.inf])
    return [[file for file in files if first <= file.number < end] for first, end in bounds]


def _joined(recording: VendorRecording, files: list[_File], *names: str) -> list[NDArray]:
    """Return the times of some files' records, in seconds, and then the named fields."""
    stamps, *fields = (
        np.concatenate([file.records[name] for file in files]) for name in ("stamp", *names)
    )
    return [stamps / _TICKS_HZ - recording.origin_s, *fields]


def _chains(files: list[_File]) -> list[list[_File]]:
    """Put each file together with its continuations."""
    chains = defaultdict(list)
    for file in files:
        chains[file.stem, file.suffix, file.entity].append(file)
    return [sorted(chain, key=lambda file: file.number) for chain in chains.values()]


def _add_units(recording: VendorRecording, files: list[_File]) -> None:
    chains = _chains(files)
    entities = [chain[0].entity for chain in chains]
    copies = []
    for chain in chains:
        first, name = chain[0], chain[0].entity
        if entities.count(name) > 1:  # Such as a sorted copy, beside the file as it was recorded.
            name = first.path.name
            copies.append(name)
        if len(chain) > 1:
            names = list_names([file.path.name for file in chain])
            recording.remarks.append(f"{names} follow each other, and are joined")
        wire = (first.header.get("adchannel") or "unknown").split()[0]
        times_s, cells = _joined(recording, chain, "cell")
        groups = (name, first.stem, first.path.name)
        for cell, train_s in by_value(cells, times_s):
            label = SORTED if cell else UNSORTED
            recording.units.append(Unit(f"ch{name}#{wire}#{cell}", train_s, label, groups))
    if copies:
        recording.remarks.append(
            f"{list_names(copies)} are of the same electrodes, and may hold the same spikes. Each "
            f"is read apart. To read only some, write FOLDER:{copies[-1]}"
        )


def _add_events(recording: VendorRecording, files: list[_File]) -> None:
    chains = _chains(files)
    for chain in chains:
        name = chain[0].entity if len(chains) == 1 else chain[0].stem
        times_s, ids, words, texts = _joined(recording, chain, "id", "ttl", "text")
        distinct, text_index = np.unique(texts, return_inverse=True)
        messages = [text.partition(b"\0")[0].decode("latin-1").strip() for text in distinct]
        is_ttl = np.array(["TTL" in text or not text for text in messages])[text_index]
        is_ttl |= ids == _TTL_EVENT_ID
        ports = np.array([_port_name(name, text) for text in messages])[text_index]
        for port in np.unique(ports[is_ttl]).tolist():
            rows = is_ttl & (ports == port)
            recording.lines |= port_lines(port, times_s[rows], words[rows])
        for event_id, rows in by_value(ids, np.arange(len(ids))):
            for word, word_s in by_value(words[rows], times_s[rows]):
                recording.lines[f"{name} event_id={event_id} ttl={word}"] = event_line(word_s)

        by_text: dict[str, list[Times]] = defaultdict(list)
        for index, text_s in by_value(text_index[~is_ttl], times_s[~is_ttl]):
            by_text[messages[index]].append(text_s)
        text_lines: dict[str, DigitalLine] = {
            text: event_line(np.concatenate(parts)) for text, parts in by_text.items()
        }
        starts, stops = (
            text_lines.pop(f"{verb} Recording", event_line(np.empty(0))).times_s
            for verb in ("Starting", "Stopping")
        )
        if recording.spans_s is None:
            recording.spans_s = spans_between(starts, stops)
        recording.lines |= {
            f"{name}/{text}": line for text, line in text_lines.items() if len(line.times_s) > 1
        }


def _port_name(entity: str, text: str) -> str:
    """Return a name such as "Events/board0/port1", from the text of a TTL event."""
    match = re.search(r"(?:board (\d+) )?port:? (\d+)", text, re.IGNORECASE)
    if not match:
        return entity
    board = f"/board{match[1]}" if match[1] else ""
    return f"{entity}{board}/port{match[2]}"


def _add_voltage(recording: VendorRecording, files: list[_File]) -> None:
    """Take the pauses from the fastest channel of voltage, in place of those in the events."""
    if not files:
        return

    def rate_hz(file: _File) -> float:
        return float(file.header.get("samplingfrequency") or file.records["rate"][0])

    chain = max(_chains(files), key=lambda chain: rate_hz(chain[0]))
    start_s, samples = _joined(recording, chain, "samples")
    start_s, samples = start_s[samples > 0], samples[samples > 0].astype(np.int64)
    if (np.diff(start_s) < -1).any():
        raise ValueError(f"the time stamps of {chain[0].path.name} go backward")
    recording.other_parts.append(f"voltage ({len(files)} .ncs file(s))")
    if len(samples) and rate_hz(chain[0]) > 0:
        recording.voltage = VoltageBlocks(start_s, samples, rate_hz(chain[0]))
        recording.spans_s = recording.voltage.spans_s()
