"""Writing small recordings in acquisition systems' own formats, field by field.

Times are in seconds on the system's clock. Spikes are given as {(channel, unit): times_s}.
"""

import struct
from pathlib import Path

import numpy as np

RATE_HZ = 30_000


def in_order(trains_s):
    """Return (time, channel, unit) for every spike, in order of time."""
    return sorted((float(t), *key) for key, times_s in trains_s.items() for t in times_s)


def ticks(time_s, rate_hz=RATE_HZ):
    return round(time_s * rate_hz)


def pulses(onsets_s, word=1):
    """Return (time, word) for both ends of a 2 ms pulse at each onset."""
    return [event for t in onsets_s for event in ((t, word), (t + 0.002, 0))]


def _write(path, *parts):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(b"".join(parts))
    return Path(path)


def _block_starts(spans_s, samples, rate_hz):
    return [t for span_s in spans_s for t in np.arange(*span_s, samples / rate_hz)]


def _neuralynx_header(**keys):
    keys = {"TimeCreated": "2021/03/04 09:00:00", "ApplicationName": 'Cheetah "6.3.2 "', **keys}
    lines = ["######## Neuralynx Data File Header", *(f"-{k} {v}" for k, v in keys.items())]
    return "\r\n".join(lines).encode().ljust(16384, b"\0")


def neuralynx_spikes(path, trains_s, name=None, first_wire=0):
    """Write a .nse, .nst or .ntt file, given each cell's times."""
    wires = {".nse": 1, ".nst": 2, ".ntt": 4}[Path(path).suffix.lower()]
    header = _neuralynx_header(
        AcqEntName=name or Path(path).stem,
        RecordSize=48 + 64 * wires,
        ADChannel=" ".join(str(first_wire + wire) for wire in range(wires)),
        ADBitVolts=" ".join(["0.000000015"] * wires),
        SamplingFrequency=RATE_HZ,
    )
    spikes = in_order({(0, cell): times_s for cell, times_s in trains_s.items()})
    layout = f"<QII{32 + 64 * wires}x"
    return _write(path, header, *(struct.pack(layout, ticks(t, 1e6), *key) for t, *key in spikes))


def neuralynx_events(path, words_by_port, messages=()):
    """Write an Events.nev, given (time, word) for each port, and (time, text)."""
    events = [(t, 19, 0, text) for t, text in messages]
    for port, words in words_by_port.items():
        text = f"TTL Input on AcqSystem1_0 board 0 port {port} value (0x{{:04X}})."
        events += [(t, 11, word, text.format(word)) for t, word in words]
    records = (
        struct.pack("<6xQhH38x128s", ticks(t, 1e6), kind, word, text.encode())
        for t, kind, word, text in sorted(events)
    )
    return _write(path, _neuralynx_header(AcqEntName="Events", RecordSize=184), *records)


def neuralynx_voltage(path, spans_s, rate_hz=RATE_HZ):
    header = _neuralynx_header(AcqEntName=Path(path).stem, SamplingFrequency=rate_hz)
    starts_s = _block_starts(spans_s, 512, rate_hz)
    blocks = (struct.pack("<QIII1024x", ticks(t, 1e6), 0, rate_hz, 512) for t in starts_s)
    return _write(path, header, *blocks)


def tdt_block(folder, start_s, length_s, stores, epocs=None):
    """Write a block's .tsq, given each store's spikes and each epoc's times from its start.

    Returns each record's (store, channel, code), from the second record on.
    """
    rows = [(t, 0x8201, name, *key) for name, own in stores.items() for t, *key in in_order(own)]
    rows += [(t, 0x101, name, 0, 0) for name, own in (epocs or {}).items() for t in own]
    rows += [(t, 0x8111, "Wav1", 1, 0) for t in range(int(length_s))]
    rows = [(0, 0x8801, "\1", 0, 0), *sorted(rows), (length_s, 0x8801, "\2", 0, 0)]
    records = (
        struct.pack("<ii4sHHddif", 10, kind, name.encode(), channel, code, start_s + t, 1, 4, 0)
        for t, kind, name, channel, code in rows
    )
    stem = Path(folder, f"Mouse-{Path(folder).name}")
    _write(f"{stem}.tsq", bytes(40), *records)
    _write(f"{stem}.tev", b"")
    return [row[2:] for row in rows[:-1]]


def _legacy_header(**keys):
    keys = {"format": "'Open Ephys Data Format'", "version": 0.4, "sampleRate": RATE_HZ, **keys}
    return "".join(f"header.{k} = {v};\n" for k, v in keys.items()).encode().ljust(1024)


def legacy_spikes(path, trains_s, electrode="SE 0", wires=1, resumed_s=np.inf):
    """Write a .spikes file, given each unit's times. A second recording begins at `resumed_s`."""
    layout = f"<Bq8xHHHH17x{86 * wires}xH"
    spikes = in_order({(0, unit): times_s for unit, times_s in trains_s.items()})
    records = (
        struct.pack(layout, 4, ticks(t), 102, wires, 40, unit, t >= resumed_s)
        for t, _, unit in spikes
    )
    return _write(path, _legacy_header(electrode=f"'{electrode}'", num_channels=wires), *records)


def legacy_events(path, words_by_line):
    """Write an .events file, given (time, level) for each line, counted from 0."""
    events = [(t, 3, level, line) for line, own in words_by_line.items() for t, level in own]
    events.append((min(events)[0], 5, 0, 0))  # A network event, which is no edge.
    records = (
        struct.pack("<qhBBBBH", ticks(t), 0, kind, 100, level, line, 0)
        for t, kind, level, line in sorted(events)
    )
    return _write(path, _legacy_header(channel="'Events'"), *records)


def legacy_voltage(path, spans_s):
    """Write a .continuous file, with a recording for each span."""
    blocks = (
        struct.pack("<qHH2048x10B", sample, 1024, recording, *range(9), 255)
        for recording, (start_s, end_s) in enumerate(spans_s)
        for sample in range(ticks(start_s), ticks(end_s), 1024)
    )
    return _write(path, _legacy_header(channel="'CH1'"), *blocks)


def blackrock(path, *segments, version=(2, 3)):
    """Write a .nev file, given (spikes, digital words) for each stretch between clock resets."""
    electrodes = sorted({key[0] for trains_s, _ in segments for key in trains_s})
    size, stamp = (108, "Q") if version[0] == 3 else (104, "I")
    header = struct.pack(
        "<8sBBHIIII8H288xI",
        b"BREVENTS" if version[0] == 3 else b"NEURALEV",
        *version,
        1,
        336 + 64 * len(electrodes),
        size,
        RATE_HZ,
        RATE_HZ,
        *(2021, 3, 4, 4, 9, 0, 0, 0),
        2 * len(electrodes),
    )
    for n in electrodes:
        header += struct.pack("<8sHBBHHhhBBH8x", b"NEUEVWAV", n, 1, 1, 250, 0, 0, -60, 1, 2, 48)
        header += struct.pack("<8sH22s", b"NEUEVLBL", n, b"elec")
    packets = []
    for trains_s, words in segments:
        rows = [(*spike, 0) for spike in in_order(trains_s)] + [(t, 0, 1, w) for t, w in words]
        packets += [
            struct.pack(f"<{stamp}HBxH", ticks(t), *rest).ljust(size, b"\0")
            for t, *rest in sorted(rows)
        ]
    return _write(path, header, *packets)


def blackrock_voltage(path, spans_s):
    """Write one channel's .ns6 file."""
    header = struct.pack("<8sBBI272xII16xI66x", b"NEURALCD", 2, 3, 380, 1, RATE_HZ, 1)
    lengths = [(ticks(start_s), ticks(end_s - start_s)) for start_s, end_s in spans_s]
    return _write(path, header, *(struct.pack(f"<BII{2 * n}x", 1, at, n) for at, n in lengths))


def plexon(path, trains_s, events):
    """Write a .plx file, given the times of each (number, name) of a channel of events."""
    channels = sorted({key[0] for key in trains_s})
    counts = (RATE_HZ, len(channels), len(events), 0, 32, 8)
    header = struct.pack("<4si128x6i6iii8x", b"PLEX", 106, *counts, 2021, 3, 4, 9, 0, 0, 0, RATE_HZ)
    header = (header + struct.pack("<4B3H", 1, 1, 12, 12, 3000, 5000, 1000)).ljust(7504, b"\0")
    for n in channels:
        header += struct.pack("<64si12xi", f"sig{n:03}".encode(), n, 1).ljust(1020, b"\0")
    for number, name in events:
        header += struct.pack("<32si", name.encode(), number).ljust(296, b"\0")
    # As in real files, the blocks are not all in order of time.
    rows = [(1, *spike) for spike in in_order(trains_s)]
    rows += [(4, t, number, 0) for (number, _), times_s in events.items() for t in times_s]
    blocks = (struct.pack("<HHIHH4x", kind, 0, ticks(t), *key) for kind, t, *key in rows)
    return _write(path, header, *blocks)


def neuroexplorer(path, variables):
    """Write a .nex file, given (type, name, times): 0 a neuron, 1 events, 3 waveforms."""
    at = 544 + 208 * len(variables)
    header = struct.pack("<4si256xdiii260x", b"NEX1", 104, RATE_HZ, 0, 2**30, len(variables))
    data = b""
    for kind, name, times_s in variables:
        place = at + len(data), len(times_s)
        header += struct.pack("<ii64sii128x", kind, 100, name.encode(), *place)
        data += np.rint(np.multiply(times_s, RATE_HZ)).astype("<i4").tobytes()
    return _write(path, header, data)


def spike2(path, trains_s, events, spans_s=()):
    """Write a .smr file with ticks of 10 us, given the times of each (kind, title) of events.

    It has a waveform channel at 1 kHz if it is given spans.
    """

    def block(times_s, items):
        return ticks(times_s[0], 1e5), ticks(times_s[-1], 1e5), len(items), b"".join(items)

    channels = []  # Each is its kind, its title, the bytes of a waveform, and its blocks.
    for number in sorted({key[0] for key in trains_s}):
        spikes = [(t, unit) for t, channel, unit in in_order(trains_s) if channel == number]
        items = [struct.pack("<iB3x8x", ticks(t, 1e5), unit) for t, unit in spikes]
        channels.append((6, f"nw-{number}", 8, [block([t for t, _ in spikes], items)]))
    for (kind, title), times_s in events.items():
        items = [struct.pack("<i", ticks(t, 1e5)) for t in times_s]
        channels.append((kind, title, 0, [block(times_s, items)]))
    if spans_s:
        blocks = [block(span, [b"\0\0"] * (1 + ticks(span[1] - span[0], 1000))) for span in spans_s]
        channels.append((1, "LFP", 0, blocks))

    at = 512 + 140 * len(channels)
    header = struct.pack("<h10s8xhhhih12xd", 6, b"(C) CED 87", 10, 1, 0, at, len(channels), 1e-6)
    header, data = header.ljust(512, b"\0"), b""
    for number, (kind, title, extra, blocks) in enumerate(channels):
        name = bytes([len(title)]) + title.encode()
        fields = (at + len(data), len(blocks), extra, 100, number, name, 1000, kind, 1)
        header += struct.pack("<6xi4xhh84xih10sfBxf12x", *fields)
        for first, last, count, items in blocks:
            following = at + len(data) + 20 + len(items)
            data += struct.pack("<iiiihh", -1, following, first, last, number + 1, count) + items
    return _write(path, header, data)
