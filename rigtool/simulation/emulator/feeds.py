"""What the emulator has to send: model neurons that watch the screen, or a real recording."""

import itertools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from rigtool.core.events import Flip
from rigtool.io.readers.open_ephys import OpenEphysRecording
from rigtool.session.sync.frames import FrameCutter, ShownFrame
from rigtool.simulation.emulator.monitor import ModelMonitor
from rigtool.simulation.neurons.population import SimulatedPopulation

PHOTODIODE = -1
"""In place of a line's number: wherever the rig file has the photodiode."""

_LATE_UNIT_S = 4.0
_LONGEST_WAIT_S = 1.0


@dataclass
class Batch:
    """Events for the emulator to send.

    Attributes:
        until_s: it is complete up to this time, in seconds since the emulator started.
        spikes: (electrode, sorted id, time).
        ttls: (time, line from 1, rising).
    """

    until_s: float
    spikes: list[tuple[str, int, float]] = field(default_factory=list)
    ttls: list[tuple[float, int, bool]] = field(default_factory=list)


class Feed(Protocol):
    rate_hz: float
    channels: int
    """Of each electrode."""

    def take(self, now_s: float) -> Batch:
        """What has happened since the last call. Some of it may lie after `until_s`."""


def electrode_and_id(unit: int) -> tuple[str, int]:
    """Two units to an electrode: its unsorted spikes, and one that is sorted."""
    return f"Electrode {unit // 2 + 1}", unit % 2 * (unit // 2 + 1)


class SpontaneousFeed:
    """Units that have nothing to watch."""

    rate_hz, channels = 30_000.0, 1

    def __init__(self, units: int, unit_rate_hz: float = 10.0) -> None:
        self._units, self._unit_rate_hz = units, unit_rate_hz
        self._random, self._until_s = np.random.default_rng(0), 0.0

    def take(self, now_s: float) -> Batch:
        since_s, self._until_s = self._until_s, now_s
        count = self._random.poisson(self._units * self._unit_rate_hz * (now_s - since_s))
        units, times_s = (
            self._random.integers(self._units, size=count),
            self._random.uniform(since_s, now_s, count),
        )
        pairs = zip(units.tolist(), times_s.tolist(), strict=True)
        return Batch(now_s, [(*electrode_and_id(unit), time_s) for unit, time_s in pairs])


class StimulusDrivenFeed:
    """Model neurons and a photodiode before a model monitor. The last of several units comes late.

    Args:
        origin_s: when the emulator started, on the clock of the flips.
    """

    rate_hz, channels = 30_000.0, 1

    def __init__(
        self,
        cells: SimulatedPopulation,
        monitor: ModelMonitor,
        hold: int,
        scan_delay_s: float,
        origin_s: float,
    ) -> None:
        self._cells, self._monitor, self._cutter = cells, monitor, FrameCutter(hold)
        self._scan_delay_s, self._origin_s = scan_delay_s, origin_s
        self._names = [electrode_and_id(unit) for unit in range(cells.units)]
        self._seen: list[ShownFrame] = []
        self._edges: list[tuple[float, bool]] = []
        self._until_s = 0.0

    def watch(self, flip: Flip) -> None:
        lit_s, edges = self._monitor.show(replace(flip, time_s=flip.time_s - self._origin_s))
        self._edges += edges
        self._seen += self._cutter.push(replace(flip, time_s=lit_s + self._scan_delay_s))

    def take(self, now_s: float) -> Batch:
        """A frame's spikes are known only once it has ended, so the clock waits for that."""
        seen, self._seen = self._seen, []
        batch = Batch(0.0, [], [(time_s, PHOTODIODE, rising) for time_s, rising in self._edges])
        self._edges = []
        if seen:
            edges_s = np.array([*(each.start_s for each in seen), seen[-1].end_s])
            units, times_s = self._cells.fire(seen, edges_s)
            sorted_yet = (units < max(2, len(self._names) - 1)) | (times_s > _LATE_UNIT_S)
            pairs = zip(units[sorted_yet].tolist(), times_s[sorted_yet].tolist(), strict=True)
            batch.spikes = [(*self._names[unit], time_s) for unit, time_s in pairs]
            self._until_s = seen[-1].end_s - max(0.0, self._scan_delay_s) - 0.001
        batch.until_s = min(now_s, max(self._until_s, now_s - _LONGEST_WAIT_S))
        return batch


class PlaybackFeed:
    """The spikes and TTLs of the first stream of a recording in Open Ephys' binary format."""

    def __init__(self, folder: Path, lead_s: float = 2.0) -> None:
        recording, self._all = OpenEphysRecording(folder), Batch(0.0)
        first = recording.choose([*recording.electrodes, *recording.continuous][:1], None)
        self.rate_hz, self.channels = first.rate_hz, min(4, first.entry.get("num_channels", 1))
        for electrode, ids, own in recording.spikes(first.stream):
            self._all.spikes += zip(itertools.repeat(electrode), ids.tolist(), own.tolist())
        for part, number, line in recording.ttls():
            if part.stream == first.stream and line.rising is not None:
                edges = zip(line.times_s.tolist(), line.rising.tolist(), strict=True)
                self._all.ttls += [(time_s, number, rising) for time_s, rising in edges]
        times_s = [*(spike[2] for spike in self._all.spikes), *(ttl[0] for ttl in self._all.ttls)]
        shift_s = lead_s - min(times_s, default=0)
        self._all.spikes = [(name, unit, t + shift_s) for name, unit, t in self._all.spikes]
        self._all.ttls = [(t + shift_s, line, rising) for t, line, rising in self._all.ttls]
        self.end_s = max(times_s, default=0) + shift_s

    def take(self, now_s: float) -> Batch:
        batch, self._all = replace(self._all, until_s=now_s), Batch(0.0)
        return batch
