"""Any program that publishes rigtool's own spike format."""

import time
from pathlib import Path

import numpy as np

from rigtool.core.events import ABORT, Edges, Spikes
from rigtool.rig.acquisition.source import Malformed, Source
from rigtool.rig.acquisition.subscriber import Subscriber
from rigtool.rig.bus.keys import read_keys
from rigtool.rig.bus.spike_format import MalformedMessage, decode
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings


class BridgeSource(Source):
    def __init__(
        self, settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None
    ) -> None:
        super().__init__()
        keys = read_keys(Path(settings.keys)) if settings.keys else None
        self._feed = Subscriber(settings.address, self.stats, keys)
        self.sockets, self.stats.lost = [self._feed.socket], 0
        self._seq: int | None = None
        self._abort = False

    def read(self) -> list[Spikes | Edges]:
        events: list[Spikes | Edges] = []
        for parts in self._feed.messages():
            try:
                spikes, edges, abort = decode(parts[-1], time.perf_counter())
                self._count(spikes, edges)
            except (MalformedMessage, Malformed) as error:
                self.stats.refuse(error)
            else:
                if abort != self._abort:
                    at_s, self._abort = np.array([spikes.now_s]), abort
                    events.append(Edges(ABORT, spikes.received_s, at_s, np.array([abort])))
                events += [edges, spikes] if edges else [spikes]
        return events

    def explain_silence(self) -> str:
        if self._feed.connected:
            return (
                "The bridge is connected, but silent. It must send even when there are no spikes."
            )
        if self._feed.refused:
            return (
                "Something there refuses us. The bridge must bind a PUB socket, with the same keys."
            )
        return "Nothing is listening there. Start the bridge (docs/bus.md), or correct the address."

    def close(self) -> None:
        self._feed.close()

    def _count(self, spikes: Spikes, edges: Edges | None) -> None:
        counts = np.bincount(spikes.unit_index, minlength=len(spikes.units)).tolist()
        for unit, count in zip(spikes.units, counts, strict=True):
            self.stats.count_spikes(unit, count)
        if edges:
            self.stats.count_edges("photodiode", len(edges.times_s))
        if self._seq is not None:
            self.stats.restarts += spikes.seq <= self._seq
            self.stats.lost = (self.stats.lost or 0) + max(0, spikes.seq - self._seq - 1)
        self._seq = spikes.seq
