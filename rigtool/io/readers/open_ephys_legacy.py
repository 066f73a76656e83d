"""Reading a folder in Open Ephys' legacy format, of .spikes, .events and .continuous files.

Neo's reader loses the spikes, mixes the TTL lines, and fails on a file with only a header.
"""

import itertools
import re
import struct
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, suggest_name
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
    record_type,
)
from stimuli.pictures import natural_sort_key

_HEADER_BYTES = 1024
_SPIKES, _EVENTS, _VOLTAGE = ".spikes", ".events", ".continuous"
_BLOCK = record_type(2070, sample=(0, "<i8"), samples=(8, "<u2"), recording=(10, "<u2"))
_EVENT = record_type(
    16,
    sample=(0, "<i8"),
    kind=(10, "u1"),
    source=(11, "u1"),
    rising=(12, "u1"),
    line=(13, "u1"),
    recording=(14, "<u2"),
)
_TTL = 3


@dataclass(frozen=True)
class _File:
    """One file.

    Attributes:
        name: its name, without the suffix or the experiment's number.
        experiment: from 1. Each time that acquisition starts is another, with a new clock.
        stream: "" in the files of a GUI before 0.6.
        rate_hz: 0 if it does not say.
    """

    path: Path
    name: str
    experiment: int
    stream: str
    rate_hz: float
    records: NDArray

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()


def read_legacy_open_ephys(path: Path, options: ReadOptions) -> VendorRecording:
    """Read a folder, or the one that a file is in. Times count from the start of acquisition."""
    folder = path if path.is_dir() else path.parent
    recording = VendorRecording()
    files = _open_files(folder, recording)
    segments = _segments(files)
    wanted = options.segment
    named = [n for n, own in enumerate(segments, 1) if path.name in [f.path.name for f in own]]
    if len(named) == 1 and wanted not in (None, *named) and len(segments) > 1:
        raise RigtoolError(f"{path} is of segment {named[0]}, not {wanted}. Give its folder.")
    if len(named) == 1:
        wanted = wanted or named[0]
    descriptions = [list_names([file.path.name for file in own]) for own in segments]
    recording.segment = choose_segment(folder, descriptions, wanted) + 1
    files = segments[recording.segment - 1]

    recording.stream = stream = _choose_stream(folder, files, options.stream)
    empty = []
    for file in files:
        is_own = stream is None or file.stream in (stream, "")
        if file.suffix == _EVENTS and len(file.records):
            recording.lines |= _read_lines(file, _rate_hz(file, files), not is_own)
        elif not is_own:
            recording.other_parts.append(f"stream {file.stream}")
        elif file.suffix == _SPIKES and len(file.records):
            times_s = file.records["sample"] / _rate_hz(file, files)
            for number, train_s in by_value(file.records["unit"], times_s):
                label, groups = SORTED if number else UNSORTED, (file.name, file.path.name)
                recording.units.append(Unit(f"{file.name}#{number}", train_s, label, groups))
        elif file.suffix == _SPIKES:
            empty.append(file.path.name)
        elif file.suffix == _VOLTAGE and len(file.records) and not recording.voltage:
            _add_voltage(recording, file, _rate_hz(file, files))
    if not recording.voltage:
        own = [file for file in files if stream is None or file.stream in (stream, "")]
        recording.spans_s = _spans_of_recordings(own)
    if empty:
        recording.remarks.append(f"there are no spikes in {list_names(empty)}")
    return recording


def _open_files(folder: Path, recording: VendorRecording) -> list[_File]:
    """Open every file of spikes or events, and one of voltage for each experiment and stream."""
    streams = _listed_streams(folder)
    files = []
    voltages: set[tuple[int, str]] = set()
    channels = 0
    # The electrodes' channels come before the auxiliary ones.
    paths = sorted(
        folder.glob("[!.]*"), key=lambda p: ("CH" not in p.name, natural_sort_key(p.name))
    )
    for path in paths:
        suffix = path.suffix.lower()
        if suffix not in (_SPIKES, _EVENTS, _VOLTAGE) or path.name.startswith("messages"):
            continue
        with path.open("rb") as opened:
            start = opened.read(_HEADER_BYTES + 23)
        text = start[:_HEADER_BYTES].decode("latin-1")
        header = dict(re.findall(r"header\.(\w+)\s*=\s*'?([^;']*)", text))
        if start and not header:
            raise ValueError(f"{path.name} does not have Open Ephys' header")
        name, experiment = _split_name(path, header.get("electrode", ""))
        # From GUI 0.6 on, names are like 100_Stream_CH1.continuous and 100_Stream.events.
        in_name = re.fullmatch(r"\d+_([^_]+)_.+" if suffix == _VOLTAGE else r"\d+_(.+)", name)
        stream = streams.get(path.name) or (in_name[1] if in_name and suffix != _SPIKES else "")
        if suffix == _VOLTAGE:
            channels += 1
            if (experiment, stream) in voltages or len(start) <= _HEADER_BYTES:
                continue
            voltages.add((experiment, stream))
        dtype = {_VOLTAGE: _BLOCK, _EVENTS: _EVENT}.get(suffix) or _spike_type(path, header, start)
        records = map_records(path, _HEADER_BYTES if start else 0, dtype, recording.remarks)
        if suffix == _SPIKES and (records["shape"] != records["shape"][:1]).any():
            raise ValueError(f"the spikes in {path.name} are not all of one size")
        rate_hz = float(header.get("sampleRate") or 0)
        files.append(_File(path, name, experiment, stream, rate_hz, records))
    if channels:
        recording.other_parts.append(f"voltage ({channels} .continuous file(s))")
    return files


def _listed_streams(folder: Path) -> dict[str, str]:
    """Return the stream of each file that a structure.openephys lists, by the file's name."""
    streams: dict[str, str] = {}
    for path in folder.glob("structure*.openephys"):
        for part in path.read_text("utf-8", "replace").split("<STREAM")[1:]:
            if name := re.match(r'[^>]*?\sname="([^"]*)"', part):
                streams |= dict.fromkeys(re.findall(r'filename="([^"]*)"', part), name[1])
    return streams


def _split_name(path: Path, electrode: str) -> tuple[str, int]:
    """Split a name such as 100_CH1_2 into the rest and the experiment's number."""
    match = re.fullmatch(r"(.+)_([1-9]\d*)", path.stem)
    is_electrodes = re.sub(r"[\W_]", "", path.stem) == re.sub(r"[\W_]", "", electrode)
    # GUI 0.5 names a channel's file by two numbers, as in 100_2.continuous.
    if not match or match[2] == "1" or match[1].isdigit() or is_electrodes:
        return path.stem, 1
    return match[1], int(match[2])


def _spike_type(path: Path, header: dict[str, str], start: bytes) -> np.dtype:
    """Return the type of a file's spikes, whose size only the first of them gives."""
    channels = samples = 1
    if len(start) == _HEADER_BYTES + 23:
        channels, samples = struct.unpack("<HH", start[-4:])
        if re.fullmatch(r"0\.[0-3]\d*", header.get("version", "").strip()):
            raise ValueError(f"{path.name} is of version {header['version']}, and not 0.4 or later")
    size = 44 + channels * (2 * samples + 6)
    return record_type(
        size, sample=(1, "<i8"), shape=(19, "<u4"), unit=(23, "<u2"), recording=(size - 2, "<u2")
    )


def _segments(files: list[_File]) -> list[list[_File]]:
    """Group the files' records by clock. An experiment's recordings share one, unless it fell."""
    segments = []
    for experiment in sorted({file.experiment for file in files}):
        own = [file for file in files if file.experiment == experiment]
        restarts = set()
        for file in own:
            recordings = by_value(file.records["recording"], file.records["sample"])
            for (_, earlier), (number, later) in itertools.pairwise(recordings):
                if np.median(later[:9]) < np.median(earlier[-9:]):
                    restarts.add(number)
        for first, end in itertools.pairwise([0, *sorted(restarts), np.inf]):
            segments.append([_within(file, first, end) for file in own] if restarts else own)
    return segments or [[]]


def _within(file: _File, first: float, end: float) -> _File:
    """Return a file with the records of only some recordings."""
    numbers = file.records["recording"]
    rows = np.flatnonzero((numbers >= first) & (numbers < end))
    return replace(
        file, records=file.records[rows[0] : rows[-1] + 1] if len(rows) else file.records[:0]
    )


def _choose_stream(folder: Path, files: list[_File], wanted: str | None) -> str | None:
    """Return the stream whose clock is used, or None if there are not several."""
    names = sorted({file.stream for file in files if len(file.records)} - {""})
    if len(names) < 2:
        return None
    if wanted is None:
        with_spikes = {f.stream for f in files if f.suffix == _SPIKES and len(f.records)}
        if len(with_spikes) == 1 and "" not in with_spikes:
            return with_spikes.pop()
        raise RigtoolError(
            f"{folder} has the streams {', '.join(names)}. Choose the spikes' with --stream NAME."
        )
    if wanted not in names:
        raise RigtoolError(f"{folder} has no stream {wanted!r}. {suggest_name(wanted, names)}")
    return wanted


def _rate_hz(file: _File, files: list[_File]) -> float:
    """Return a file's sample rate, or else that of the other files of its stream."""
    rates_hz = {other.rate_hz for other in files if other.stream == file.stream} - {0}
    if not file.rate_hz > 0 and len(rates_hz) != 1:
        raise ValueError(f"{file.path.name} does not give its sample rate")
    return file.rate_hz or rates_hz.pop()


def _read_lines(file: _File, rate_hz: float, other_clock: bool) -> dict[str, DigitalLine]:
    """Return lines named FILE/PROCESSOR/LINE, counted from 1, and also under Neo's names."""
    events = file.records[np.argsort(file.records["sample"], kind="stable")]
    times_s = events["sample"] / rate_hz
    lines, others = {}, {file.name: event_line(times_s)}
    keys = events["kind"].astype(int) << 16 | events["source"].astype(int) << 8 | events["line"]
    for key, rows in by_value(keys, np.arange(len(events))):
        kind, source, line = key.to_bytes(3, "big")
        others[f"{file.name}/{kind}#{source}#{line}"] = event_line(times_s[rows])
        if kind == _TTL:
            rising = events["rising"][rows] > 0
            lines[f"{file.name}/{source}/{line + 1}"] = DigitalLine(times_s[rows], rising)
    return {name: replace(line, other_clock=other_clock) for name, line in (lines | others).items()}


def _spans_of_recordings(files: list[_File]) -> Times | None:
    """Return (spans, 2), with a pause from each recording's last record to the next one's first."""
    extents_s: dict[int, list[float]] = defaultdict(list)
    for file in files:
        for number, samples in by_value(file.records["recording"], file.records["sample"]):
            extents_s[number] += [
                end / _rate_hz(file, files) for end in (samples.min(), samples.max())
            ]
    if len(extents_s) < 2:
        return None
    spans_s = np.array([(min(own_s), max(own_s)) for _, own_s in sorted(extents_s.items())])
    spans_s[0, 0], spans_s[-1, 1] = -np.inf, np.inf
    return spans_s


def _add_voltage(recording: VendorRecording, file: _File, rate_hz: float) -> None:
    numbers, samples = np.array(file.records["sample"]), file.records["samples"].astype(np.int64)
    if (np.diff(numbers) < -samples[:-1]).any():
        raise ValueError(f"the sample numbers of {file.path.name} go backward")
    recording.voltage = VoltageBlocks(numbers / rate_hz, samples, rate_hz)
    recording.spans_s = recording.voltage.spans_s()
    recording.start_s, recording.ticks_hz = numbers[0] / rate_hz, rate_hz
    if numbers[0]:
        recording.remarks.append(
            f"times count from the start of acquisition, and recording began at sample "
            f"{numbers[0]}. For frames or edges that are listed from then, give --start-sample 0"
        )
