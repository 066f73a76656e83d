"""Files as other programs write them."""

import json
import struct
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

RATE_HZ = 30_000
STREAM = "Acquisition_Board-100.Rhythm Data"
TRAP = "open('executed', 'w')"


def pooled(trains):
    """(times, units) in order of time, from lists of times by whole-numbered unit."""
    times = np.concatenate(list(trains.values()))
    units = np.repeat([int(unit) for unit in trains], [len(own) for own in trains.values()])
    return times[np.argsort(times)], units[np.argsort(times)]


def kilosort(folder, trains_s, version=4, labels=None):
    """`version` is 2, 4 or "phy"."""
    (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
    times_s, units = pooled(trains_s)
    samples = np.rint(times_s * RATE_HZ)
    if version == 2:
        np.save(folder / "spike_times.npy", samples.astype(np.uint64)[:, None])
        np.save(folder / "spike_templates.npy", units.astype(np.uint32)[:, None])
        params = "dat_path = 'C:\\Users\\my data\\temp_wh.dat'\r\nsample_rate = 3.000000e+04\r\n"
    else:
        np.save(folder / "spike_times.npy", samples.astype(np.int64))
        np.save(folder / "spike_clusters.npy", units.astype(np.int32))
        np.save(folder / "spike_templates.npy", 0 * units)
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
    """`lines` has (times, rising) by number. Returns the folder of its continuous data."""
    root = Path(folder, "Record Node 101", "experiment1", "recording1")
    stream = {"sample_rate": RATE_HZ, **({} if old else {"stream_name": "Rhythm Data"})}

    def save(place, **arrays):
        (root / place).mkdir(parents=True, exist_ok=True)
        for name, array in arrays.items():
            np.save(root / place / f"{name}.npy", array)

    def samples(times_s):
        return np.rint(np.asarray(times_s) * RATE_HZ).astype(np.int64)

    numbers = "timestamps" if old else "sample_numbers"
    rows = np.arange(*samples([first_s, last_s]))
    rows[:300] = 7  # Stale, as the GUI has been known to leave them.
    save(f"continuous/{STREAM}", **{numbers: rows})
    times_s = np.concatenate([[], *(own for own, _ in (lines or {}).values())])
    states = np.concatenate([[], *(n * (2 * own[1] - 1) for n, own in (lines or {}).items())])
    order = np.argsort(times_s, kind="stable")
    edges = {
        numbers: samples(times_s)[order],
        "channel_" * old + "states": states[order].astype("i2"),
    }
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
            save(f"spikes/{STREAM}/group", spike_electrode_indices=1 + 0 * units, **arrays)
            structure["spikes"] = [{"folder_name": f"{STREAM}/group/", **stream}]
        else:
            save("spikes/e", sample_numbers=samples(times_s), clusters=units.astype("u2"))
            structure["spikes"] = [{"folder": "e/", "name": "Electrode 1", **stream}]
    (root / "structure.oebin").write_text(json.dumps(structure))
    return root / "continuous" / STREAM


def nex(path, trains_s, events_s=None):
    """NeuroExplorer's format: a header, one for each variable, then their time stamps."""
    variables = [(0, *own) for own in trains_s.items()]
    variables += [(1, *own) for own in (events_s or {}).items()]
    head = struct.pack("<4si256sdiii", b"NEX1", 104, b"", RATE_HZ, 0, 2**30, len(variables))
    parts, bodies, offset = [head.ljust(544, b"\0")], [], 544 + 208 * len(variables)
    for kind, name, times_s in variables:
        own = struct.pack("<ii64sii", kind, 100, name.encode(), offset, len(times_s))
        parts.append(own.ljust(208, b"\0"))
        bodies.append(np.rint(np.asarray(times_s) * RATE_HZ).astype("<i4").tobytes())
        offset += len(bodies[-1])
    Path(path).write_bytes(b"".join(parts + bodies))
    return path


def plx(path, trains_s):
    """Plexon's format, with one channel whose units are numbered from 1."""
    from neo.rawio import plexonrawio as plexon

    head, channel = np.zeros(1, plexon.GlobalHeader), np.zeros(1, plexon.DspChannelHeader)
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
    """As another lab's converter would write it."""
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
