"""The source for a bridge: any program that publishes rigtool's spike format (docs/bus.md)."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from rigtool.core.events import ABORT, Edges, Spikes
from rigtool.rig.acquisition.source import Source
from rigtool.rig.acquisition.subscriber import Subscriber
from rigtool.rig.bus.keys import read_keys
from rigtool.rig.bus.spike_format import decode
from rigtool.rig.errors import MalformedMessage
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings


class BridgeSource(Source):
    """Subscribes to a bridge, and turns each of its messages into one `Spikes` event.

    A change in the messages' `abort` flag becomes an edge on the ABORT line.
    """

    def __init__(
        self, settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None
    ) -> None:
        super().__init__()
        keys = read_keys(Path(settings.keys)) if settings.keys else None
        self._subscriber = Subscriber(settings.address, self.stats, keys)
        self.sockets = [self._subscriber.socket]
        self.stats.lost = 0
        self._last_seq: int | None = None
        self._abort = False

    def read(self) -> list[Spikes | Edges]:
        """Return the events of the messages that have arrived, with edges before their spikes."""
        events: list[Spikes | Edges] = []
        for parts in self._subscriber.messages():
            try:
                spikes, edges, abort = decode(parts[-1], time.perf_counter())
            except MalformedMessage as error:
                self.stats.count_malformed(error)
                continue
            spikes = self._count_spikes(spikes)
            self._update_stats(spikes, edges)
            if abort != self._abort:
                self._abort = abort
                times_s = np.array([spikes.now_s])
                events.append(Edges(ABORT, spikes.received_s, times_s, np.array([abort])))
            if edges:
                events.append(edges)
            events.append(spikes)
        return events

    def explain_silence(self) -> str:
        """Say whether the bridge is silent, refuses the connection, or is absent."""
        if self._subscriber.connected:
            return (
                "The bridge is connected, but silent. It must send even when there are no spikes."
            )
        if self._subscriber.refused:
            return (
                "Something there refuses us. The bridge must bind a PUB socket, with the same keys."
            )
        return "Nothing is listening there. Start the bridge (docs/bus.md), or correct the address."

    def close(self) -> None:
        """Close the subscription."""
        self._subscriber.close()

    def _count_spikes(self, spikes: Spikes) -> Spikes:
        """Count a message's spikes, and return it without any units that are over the limit."""
        counts = np.bincount(spikes.unit_index, minlength=len(spikes.units)).tolist()
        is_kept = np.ones(len(counts), bool)
        refusal = None
        for index, unit in enumerate(spikes.units):
            try:
                self.stats.count_spikes(unit, counts[index])
            except MalformedMessage as error:
                is_kept[index], refusal = False, error
        if refusal is None:
            return spikes
        self.stats.count_malformed(refusal)
        kept_spikes = is_kept[spikes.unit_index]
        return replace(
            spikes,
            units=[unit for unit, kept in zip(spikes.units, is_kept, strict=True) if kept],
            unit_index=(np.cumsum(is_kept, dtype=np.int32) - 1)[spikes.unit_index[kept_spikes]],
            times_s=spikes.times_s[kept_spikes],
        )

    def _update_stats(self, spikes: Spikes, edges: Edges | None) -> None:
        if edges:
            self.stats.count_edges("photodiode", len(edges.times_s))
        if self._last_seq is not None:
            if spikes.seq <= self._last_seq:
                self.stats.restarts += 1
            skipped = max(0, spikes.seq - self._last_seq - 1)
            self.stats.lost = (self.stats.lost or 0) + skipped
        self._last_seq = spikes.seq
