"""Writing small files in other programs' formats, for the readers to read."""

import json
import struct
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

RATE_HZ = 30_000
STREAM = "Acquisition_Board-100.Rhythm Data"
TRAP = "open('executed', 'w')"
"""Code that leaves a file behind if a reader ever runs it."""


def pooled(trains):
    """Return (times, units) in order of time, given the times of each whole-numbered unit."""
    times = np.concatenate(list(trains.values()))
    units = np.repeat([int(unit) for unit in trains], [len(train) for train in trains.values()])
    return times[np.argsort(times)], units[np.argsort(times)]


def kilosort(folder, trains_s, version=4, labels=None):
    """Write and return a Kilosort folder. `version` is 2, 4 or "phy"."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    times_s, units = pooled(trains_s)
    samples = np.rint(times_s * RATE_HZ)
    if version == 2:
        np.save(folder / "spike_times.npy", samples.astype(np.uint64)[:, None])
        np.save(folder / "spike_templates.npy", units.astype(np.uint32)[:, None])
        params = "dat_path = 'C:\\Users\\my data\\temp_wh.dat'\r\nsample_rate = 3.000000e+04\r\n"
    else:
        np.save(folder / "spike_times.npy", samples.astype(np.int64))
        np.save(folder / "spike_clusters.npy", units.astype(np.int32))
        np.save(folder / "spike_templates.npy", np.zeros_like(units))
        np.save(folder / "ops.npy", np.array({"a": "pickle"}))
        params = "dat_path = ['/my data/continuous.dat']\n# sample_rate = 1\nsample_rate = 30000.\n"
    (folder / "params.py").write_bytes(f"{TRAP}\n{params}".encode())
    rows = "".join(f"{unit}\t{label}\r\n" for unit, label in (labels or {}).items())
    automatic = "cluster_id\tKSLabel\r\n" + "".join(f"{unit}\tmua\r\n" for unit in trains_s)
    (folder / "cluster_KSLabel.tsv").write_bytes(automatic.encode())
    column = "group" if version == "phy" else "KSLabel"
    (folder / "cluster_group.tsv").write_bytes(f"cluster_id\t{column}\r\n{rows}".encode())
    return folder


def open_ephys(folder, first_s, last_s, lines=None, trains_s=None, old=False):
    """Write an Open Ephys recording, and return the folder of its continuous data.

    Args:
        lines: each TTL line's (times_s, rising), by its number.
        old: write it as GUI 0.5 does, and not as 0.6.
    """
    root = Path(folder, "Record Node 101", "experiment1", "recording1")
    stream = {"sample_rate": RATE_HZ}
    if not old:
        stream["stream_name"] = "Rhythm Data"

    def save(place, **arrays):
        (root / place).mkdir(parents=True, exist_ok=True)
        for name, array in arrays.items():
            np.save(root / place / f"{name}.npy", array)

    def samples(times_s):
        return np.rint(np.asarray(times_s) * RATE_HZ).astype(np.int64)

    samples_file = "timestamps" if old else "sample_numbers"
    states_file = "channel_states" if old else "states"
    rows = np.arange(*samples([first_s, last_s]))
    rows[:300] = 7  # Stale, as the GUI has been known to leave them.
    save(f"continuous/{STREAM}", **{samples_file: rows})
    times_s, states = np.empty(0), np.empty(0)
    for number, (edges_s, rising) in (lines or {}).items():
        times_s = np.append(times_s, edges_s)
        states = np.append(states, np.where(rising, number, -number))
    order = np.argsort(times_s, kind="stable")
    edges = {samples_file: samples(times_s)[order], states_file: states[order].astype("i2")}
    save(f"events/{STREAM}/TTL", **edges)
    structure = {
        "continuous": [{"folder_name": f"{STREAM}/", "num_channels": 4, **stream}],
        "events": [{"folder_name": f"{STREAM}/TTL/", "type": "int16", **stream}],
        "spikes": [],
    }
    if trains_s:
        times_s, units = pooled(trains_s)
        if old:
            arrays = {"spike_times": samples(times_s), "spike_clusters": units.astype("u2")}
            save(f"spikes/{STREAM}/group", spike_electrode_indices=np.ones_like(units), **arrays)
            structure["spikes"] = [{"folder_name": f"{STREAM}/group/", **stream}]
        else:
            save("spikes/e", sample_numbers=samples(times_s), clusters=units.astype("u2"))
            structure["spikes"] = [{"folder": "e/", "name": "Electrode 1", **stream}]
    (root / "structure.oebin").write_text(json.dumps(structure))
    return root / "continuous" / STREAM


def nex(path, trains_s, events_s=None):
    """Write NeuroExplorer's format: a header, one for each variable, then their time stamps."""
    variables = [(0, name, times_s) for name, times_s in trains_s.items()]
    variables += [(1, name, times_s) for name, times_s in (events_s or {}).items()]
    head = struct.pack("<4si256sdiii", b"NEX1", 104, b"", RATE_HZ, 0, 2**30, len(variables))
    headers = [head.ljust(544, b"\0")]
    bodies = []
    offset = 544 + 208 * len(variables)
    for kind, name, times_s in variables:
        header = struct.pack("<ii64sii", kind, 100, name.encode(), offset, len(times_s))
        headers.append(header.ljust(208, b"\0"))
        bodies.append(np.rint(np.asarray(times_s) * RATE_HZ).astype("<i4").tobytes())
        offset += len(bodies[-1])
    Path(path).write_bytes(b"".join(headers + bodies))
    return path


def plx(path, trains_s):
    """Write Plexon's format, with one channel whose units are numbered from 1."""
    from neo.rawio import plexonrawio as plexon

    head = np.zeros(1, plexon.GlobalHeader)
    channel = np.zeros(1, plexon.DspChannelHeader)
    date = {"Year": 2020, "Month": 1, "Day": 1, "Version": 106, "NumDSPChannels": 1}
    sizes = {"BitsPerSpikeSample": 12, "SpikeMaxMagnitudeMV": 3000, "SpikePreAmpGain": 1000}
    for key, value in {**date, **sizes, "ADFrequency": RATE_HZ, "WaveformFreq": RATE_HZ}.items():
        head[key] = value
    channel["Name"], channel["Channel"], channel["Gain"] = b"sig001", 1, 1
    times_s, units = pooled(trains_s)
    blocks = np.zeros(len(units), plexon.DataBlockHeader)
    blocks["Type"], blocks["Channel"], blocks["Unit"] = 1, 1, units
    blocks["TimeStamp"] = np.rint(times_s * RATE_HZ)
    Path(path).write_bytes(head.tobytes() + channel.tobytes() + blocks.tobytes())
    return path


def nwb(path, trains_s, stimulus=None, onsets_s=None):
    """Write an NWB file as another lab's converter would."""
    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.image import ImageSeries

    file = NWBFile("theirs", "1", datetime(2020, 1, 1, tzinfo=timezone.utc))
    file.add_unit_column("quality", "by eye")
    for unit, times_s in trains_s.items():
        file.add_unit(
            spike_times=times_s, id=int(unit), quality="Good" if len(times_s) else "noise"
        )
    if stimulus is not None:
        file.add_stimulus(ImageSeries(name="noise", data=stimulus, unit="n", timestamps=onsets_s))
    with NWBHDF5IO(path, "w") as opened:
        opened.write(file)
    return path
