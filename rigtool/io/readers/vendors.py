"""Reading other acquisition systems' spikes and events, through Neo.

Only these readers are offered: some of Neo's others unpickle a file, or fetch a library to run.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from rigtool.core.files import explain_read_errors
from rigtool.io.readers.trains import DigitalLine, SpikeTrains, Times, as_train

# Neo's name for each format, by suffix: where a recording is one file, and where it is a folder.
_FILE_VENDORS = {".nev": "Blackrock", ".plx": "Plexon", ".nex": "NeuroExplorer", ".smr": "Spike2"}
_FOLDER_VENDORS = {
    ".ntt": "Neuralynx",
    ".nse": "Neuralynx",
    ".nst": "Neuralynx",
    ".tsq": "Tdt",
    ".spikes": "OpenEphys",
}
VENDOR_SUFFIXES = (*_FILE_VENDORS, *_FOLDER_VENDORS)

# A channel of events with no more labels than this also gives a line for each label.
_MAX_EVENT_LABELS = 8


def vendor_of(path: Path) -> str | None:
    """Return Neo's name for the format of a file or a folder, or None if it is none of these."""
    if not path.is_dir():
        return (_FILE_VENDORS | _FOLDER_VENDORS).get(path.suffix.lower())
    suffixes = {file.suffix.lower() for file in path.iterdir()}
    return next((vendor for suffix, vendor in _FOLDER_VENDORS.items() if suffix in suffixes), None)


def read_vendor(path: Path, vendor: str) -> SpikeTrains:
    """Read a recording's spikes and digital lines, in the format that `vendor_of` gave."""
    from neo import rawio

    remedy = f"Check that it is a whole {vendor} recording, or export it as a table."
    with explain_read_errors(path, remedy):
        reader_class = getattr(rawio, f"{vendor}RawIO")
        if vendor == "Plexon":
            reader = reader_class(filename=str(path), progress_bar=False)
        elif vendor in _FILE_VENDORS.values():
            reader = reader_class(filename=str(path))
        elif path.is_dir() or vendor == "Tdt":
            reader = reader_class(dirname=str(path))
        else:
            reader = reader_class(dirname=str(path.parent))
        reader.parse_header()
        return SpikeTrains(vendor.lower(), _read_trains(reader), lines=_read_lines(reader))


def _read_trains(reader: Any) -> dict[str, Times]:
    """Read the first block's spikes. A channel's id is added to a name that is blank or shared."""
    channels = reader.header["spike_channels"]
    names = [str(name) for name in channels["name"]]
    trains_s = {}
    for index, name in enumerate(names):
        if not name or names.count(name) > 1:
            name = f"{name} {channels['id'][index]}"
        segments_s = []
        for segment in range(reader.segment_count(0)):
            stamps = reader.get_spike_timestamps(0, segment, index)
            segments_s.append(reader.rescale_spike_timestamp(stamps, "float64"))
        trains_s[name.strip()] = as_train(name, np.concatenate(segments_s))
    return trains_s


def _read_lines(reader: Any) -> dict[str, DigitalLine]:
    """Read each channel of events as a line, and each of its labels as a line named CHANNEL/LABEL.

    Some systems give each bit a channel, and others give one channel a label for each value.
    """
    segments_s: dict[str, list[Times]] = defaultdict(list)
    for index, channel in enumerate(reader.header["event_channels"]):
        for segment in range(reader.segment_count(0)):
            stamps, _, labels = reader.get_event_timestamps(0, segment, index)
            times_s = reader.rescale_event_timestamp(stamps, "float64", index)
            segments_s[str(channel["name"])].append(times_s)
            distinct_labels = np.unique(labels)
            if 1 < len(distinct_labels) <= _MAX_EVENT_LABELS:
                for label in distinct_labels:
                    segments_s[f"{channel['name']}/{label}"].append(times_s[labels == label])
    return {name: DigitalLine(np.sort(np.concatenate(parts))) for name, parts in segments_s.items()}
