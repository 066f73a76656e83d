"""Reading Plexon's, NeuroExplorer's and Spike2's files, through Neo.

Only these of its readers are offered: some others unpickle a file, or fetch a library to run.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rigtool.io.readers.trains import DigitalLine, ReadOptions, Times, list_names
from rigtool.io.readers.vendor_recording import (
    SORTED,
    UNSORTED,
    Unit,
    VendorRecording,
    choose_segment,
    event_line,
    spans_between,
    value_lines,
)

# Unless it is given limits, Neo drops what lies after a file's last block or outside its voltage.
_ALL_TIME_S = (0.0, 1e9)
_PLEXON_LABELS = {0: UNSORTED, 255: "invalidated", 65535: "invalidated"}
# Plexon's channels of events for start and resume, and for stop and pause.
_PLEXON_STARTS, _PLEXON_STOPS = ("258", "261"), ("259", "260")


def read_plexon(path: Path, options: ReadOptions) -> VendorRecording:
    """Read a .plx file."""
    from neo.rawio import PlexonRawIO

    reader = PlexonRawIO(filename=str(path), progress_bar=False)
    recording = _read(reader, path, options, _ALL_TIME_S, _PLEXON_LABELS)
    channels = reader.header["event_channels"]
    by_id = dict(zip(channels["id"], _names(channels), strict=True))
    starts_s, stops_s = (
        np.array([t for id_ in ids if id_ in by_id for t in recording.lines[by_id[id_]].times_s])
        for ids in (_PLEXON_STARTS, _PLEXON_STOPS)
    )
    recording.spans_s = spans_between(starts_s, stops_s)
    return recording


def read_spike2(path: Path, options: ReadOptions) -> VendorRecording:
    """Read a .smr file."""
    from neo.rawio import Spike2RawIO

    reader = Spike2RawIO(filename=str(path))
    recording = _read(reader, path, options, _ALL_TIME_S, {0: UNSORTED})
    if len(rates_hz := reader.header["signal_channels"]["sampling_rate"]):
        sample_s = 1 / rates_hz.max()  # Neo ends a segment at the start of its last sample.
        recording.spans_s = np.array(
            [
                (reader.segment_t_start(0, segment), reader.segment_t_stop(0, segment) + sample_s)
                for segment in range(reader.segment_count(0))
            ]
        )
    # A level channel holds both ends of each pulse, and Neo does not say which comes first.
    for name in _names(reader.header["event_channels"]):
        if len(times_s := recording.lines[name].times_s) > 2:
            recording.lines[f"{name}/odd"] = event_line(times_s[::2])
            recording.lines[f"{name}/even"] = event_line(times_s[1::2])
    return recording


def read_neuroexplorer(path: Path, options: ReadOptions) -> VendorRecording:
    """Read a .nex file. A variable of waveforms is a unit only if it belongs to no neuron."""
    from neo.rawio import NeuroExplorerRawIO

    reader = NeuroExplorerRawIO(filename=str(path))
    recording = _read(reader, path, options, (None, None), None)
    has_waveforms = reader.header["spike_channels"]["wf_units"] != ""
    neurons = [unit for unit, has in zip(recording.units, has_waveforms, strict=True) if not has]
    copies = [
        unit.name
        for unit, has in zip(recording.units, has_waveforms, strict=True)
        if has and any(_belongs_to(unit, neuron) for neuron in neurons)
    ]
    if copies:
        recording.units = [unit for unit in recording.units if unit.name not in copies]
        recording.other_parts.append(f"waveforms ({list_names(copies)})")
        recording.remarks.append(f"these are other units' waveforms: {list_names(copies)}")
    return recording


def _belongs_to(waveforms: Unit, neuron: Unit) -> bool:
    named = waveforms.name in (f"{neuron.name}_wf", f"{neuron.name}_template")
    return named or np.array_equal(waveforms.times_s, neuron.times_s)


def _read(
    reader: Any,
    path: Path,
    options: ReadOptions,
    limits_s: Sequence[float | None],
    labels: dict[int, str] | None,
) -> VendorRecording:
    """Read every channel of spikes and of events.

    Args:
        labels: by a unit's number, for those that are not sorted; None if units have no numbers.
    """
    choose_segment(path, ["the whole file"], options.segment)
    reader.parse_header()
    recording = VendorRecording(lines=_read_lines(reader, limits_s))
    channels = reader.header["spike_channels"]
    for index, name in enumerate(_names(channels)):
        stamps = reader.get_spike_timestamps(0, 0, index, *limits_s)
        if len(stamps) < reader.spike_count(0, 0, index):
            raise ValueError(f"it ends within the spikes of {name}")
        times_s: Times = reader.rescale_spike_timestamp(stamps, "float64")
        label, groups = "", [str(channels["name"][index])]
        if labels is not None:
            unit_id = str(channels["id"][index])  # As in "ch3#1".
            channel, _, number = unit_id.partition("#")
            label, groups = labels.get(int(number), SORTED), [*groups, channel, unit_id]
        recording.units.append(Unit(name, times_s, label, tuple(groups)))
    if count := len(reader.header["signal_channels"]):
        recording.other_parts.append(f"voltage ({count} channel(s))")
    return recording


def _names(channels: Any) -> list[str]:
    """Return the channels' names. An id is added to a name that is blank or shared."""
    names = [str(name) for name in channels["name"]]
    return [
        (name if name and names.count(name) == 1 else f"{name} {channel_id}").strip()
        for name, channel_id in zip(names, channels["id"], strict=True)
    ]


def _read_lines(reader: Any, limits_s: Sequence[float | None]) -> dict[str, DigitalLine]:
    """Read each channel of events as a line, and each of its labels as a line named CHANNEL/LABEL.

    Some systems give each bit a channel, and others give one channel a label for each value.
    """
    lines = {}
    for index, name in enumerate(_names(reader.header["event_channels"])):
        stamps, _, labels = reader.get_event_timestamps(0, 0, index, *limits_s)
        times_s = reader.rescale_event_timestamp(stamps, "float64", index)
        lines[name] = event_line(times_s, secondary=False)
        lines |= value_lines(name, times_s, labels, secondary=False)
    return lines
