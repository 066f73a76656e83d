"""Splits a session into epochs: times over which its acquisition clock ran unbroken."""

import math
from array import array
from dataclasses import dataclass, field, replace

import numpy as np

from rigtool.core.events import LIGHT, PULSE, Action, BinnedFrames, Edges, Spikes, SpikeTimes
from rigtool.session.reader import SessionReader
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.code import Times


@dataclass
class Epoch:
    """What a session recorded on one unbroken run of its acquisition clock.

    Attributes:
        messages: the first and the last of its `Spikes`, counted from 0.
        edges: the photodiode's; or, if that had a clock of its own, those of its pulse train.
        rate: the clock's seconds in each true second; 1 unless its sample rate was wrong.
    """

    messages: tuple[int, int]
    start_s: float = math.inf
    end_s: float = -math.inf
    spikes_s: "array[float]" = field(default_factory=lambda: array("d"))
    edges: list[Edges] = field(default_factory=list)
    rate: float = 1.0

    def live_spikes_s(self) -> Times:
        """Return all units' spike times together, sorted."""
        return np.sort(self.spikes_s)

    def in_true_seconds(self) -> "Epoch":
        """Return the epoch with every time divided by its clock's rate."""
        return Epoch(
            self.messages,
            self.start_s / self.rate,
            self.end_s / self.rate,
            array("d", (np.asarray(self.spikes_s) / self.rate).tobytes()),
            [replace(edges, times_s=edges.times_s / self.rate) for edges in self.edges],
        )

    def extend(self, start_s: float, end_s: float) -> None:
        """Widen the epoch so that it covers these times."""
        self.start_s = min(self.start_s, start_s)
        self.end_s = max(self.end_s, end_s)


def read_epochs(reader: SessionReader) -> list[Epoch]:
    """Return a session's epochs. A new one begins where it was resumed, or its clock restarted."""
    photodiode = reader.header.photodiode
    line = PULSE if photodiode and photodiode.own_clock else LIGHT
    epochs = [Epoch((0, 0))]
    clock = SoftwareClock()
    message_number = -1
    unplaced_edges: list[Edges] = []  # They belong with the message that comes after them.
    for event in reader.events_of(Spikes, Edges, Action, SpikeTimes, BinnedFrames):
        if isinstance(event, Edges) and event.line == line:
            unplaced_edges.append(event)
        elif isinstance(event, Action) and event.name == "resume":
            epochs.append(Epoch((message_number + 1, message_number + 1)))
            clock = SoftwareClock()
            unplaced_edges = []
        elif isinstance(event, BinnedFrames):
            epochs[-1].extend(event.onset_s[0], event.end_s)
        elif isinstance(event, Spikes):
            message_number += 1
            if not clock.follow(event):
                epochs.append(Epoch((message_number, message_number)))
            epoch = epochs[-1]
            epoch.messages = epoch.messages[0], message_number
            epoch.extend(event.now_s, event.now_s)
            epoch.rate = clock.rate
            epoch.edges += unplaced_edges
            unplaced_edges = []
        if isinstance(event, Spikes | SpikeTimes):
            epochs[-1].spikes_s.frombytes(event.times_s.astype(np.float64).tobytes())
    return [epoch for epoch in epochs if epoch.end_s > epoch.start_s]
