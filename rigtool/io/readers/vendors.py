"""Other acquisition systems' spikes and events, through Neo.

Only these readers are offered: some of Neo's others unpickle a file, or fetch a library to run.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from rigtool.core.files import explain_read_errors
from rigtool.io.readers.trains import DigitalLine, SpikeTrains, Times, as_train

_OF_FILES = {".nev": "Blackrock", ".plx": "Plexon", ".nex": "NeuroExplorer", ".smr": "Spike2"}
_OF_FOLDERS = {".ntt": "Neuralynx", ".nse": "Neuralynx", ".nst": "Neuralynx", ".tsq": "Tdt"}
_OF_FOLDERS[".spikes"] = "OpenEphys"
VENDOR_SUFFIXES = (*_OF_FILES, *_OF_FOLDERS)


def vendor_of(path: Path) -> str | None:
    if not path.is_dir():
        return (_OF_FILES | _OF_FOLDERS).get(path.suffix.lower())
    suffixes = {file.suffix.lower() for file in path.iterdir()}
    return next((vendor for suffix, vendor in _OF_FOLDERS.items() if suffix in suffixes), None)


def read_vendor(path: Path, vendor: str) -> SpikeTrains:
    from neo import rawio

    with explain_read_errors(
        path, f"Check that it is a whole {vendor} recording, or export it as a table."
    ):
        make = getattr(rawio, f"{vendor}RawIO")
        if vendor in _OF_FILES.values():
            quiet = {"progress_bar": False} if vendor == "Plexon" else {}
            reader = make(filename=str(path), **quiet)
        else:
            reader = make(dirname=str(path if path.is_dir() or vendor == "Tdt" else path.parent))
        reader.parse_header()
        return SpikeTrains(vendor.lower(), _spikes(reader), lines=_lines(reader))


def _spikes(reader: Any) -> dict[str, Times]:
    channels, times_s = reader.header["spike_channels"], {}
    names = [str(name) for name in channels["name"]]
    for index, name in enumerate(names):
        stamps = [reader.get_spike_timestamps(0, n, index) for n in range(reader.segment_count(0))]
        name = name if name and names.count(name) == 1 else f"{name} {channels['id'][index]}"
        seconds = [reader.rescale_spike_timestamp(own, "float64") for own in stamps]
        times_s[name.strip()] = as_train(name, np.concatenate(seconds))
    return times_s


def _lines(reader: Any) -> dict[str, DigitalLine]:
    """Some systems give each bit a channel, and others give one channel a label for each value."""
    parts: dict[str, list[Times]] = defaultdict(list)
    for index, channel in enumerate(reader.header["event_channels"]):
        for segment in range(reader.segment_count(0)):
            stamps, _, labels = reader.get_event_timestamps(0, segment, index)
            times_s = reader.rescale_event_timestamp(stamps, "float64", index)
            parts[str(channel["name"])].append(times_s)
            if 1 < len(kinds := np.unique(labels)) <= 8:
                for kind in kinds:
                    parts[f"{channel['name']}/{kind}"].append(times_s[labels == kind])
    return {name: DigitalLine(np.sort(np.concatenate(own))) for name, own in parts.items()}
