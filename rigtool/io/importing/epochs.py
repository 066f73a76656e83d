"""What a session recorded on each unbroken run of its acquisition clock."""

import math
from array import array
from dataclasses import dataclass, field

import numpy as np

from rigtool.core.events import LIGHT, PULSE, Action, BinnedFrames, Edges, Spikes, SpikeTimes
from rigtool.session.reader import SessionReader
from rigtool.session.sync.clock import SoftwareClock
from rigtool.session.sync.code import Times


@dataclass
class Epoch:
    """Attributes:
    messages: the first and the last of its `Spikes`, counted from 0.
    edges: the photodiode's; or, if that had a clock of its own, those of its pulse train.
    """

    messages: tuple[int, int]
    start_s: float = math.inf
    end_s: float = -math.inf
    spikes_s: "array[float]" = field(default_factory=lambda: array("d"))
    edges: list[Edges] = field(default_factory=list)

    @property
    def live_s(self) -> Times:
        """All units' spikes together."""
        return np.sort(self.spikes_s)

    def reach(self, start_s: float, end_s: float) -> None:
        self.start_s, self.end_s = min(self.start_s, start_s), max(self.end_s, end_s)


def epochs_of(reader: SessionReader) -> list[Epoch]:
    epochs, clock, edges, number = [Epoch((0, 0))], SoftwareClock(), list[Edges](), -1
    sensor = reader.header.photodiode
    wanted = PULSE if sensor and sensor.own_clock else LIGHT
    for event in reader.of_kinds(Spikes, Edges, Action, SpikeTimes, BinnedFrames):
        if isinstance(event, Edges) and event.line == wanted:
            edges.append(event)  # They belong with the message that comes after them.
        elif isinstance(event, Action) and event.name == "resume":
            epochs.append(Epoch((number + 1, number + 1)))
            clock, edges = SoftwareClock(), []
        elif isinstance(event, BinnedFrames):
            epochs[-1].reach(event.onset_s[0], event.end_s)
        elif isinstance(event, Spikes):
            number += 1
            if not clock.follow(event):
                epochs.append(Epoch((number, number)))
            epochs[-1].messages = epochs[-1].messages[0], number
            epochs[-1].reach(event.now_s, event.now_s)
            epochs[-1].edges += edges
            edges = []
        if isinstance(event, Spikes | SpikeTimes):
            epochs[-1].spikes_s.frombytes(event.times_s.astype(np.float64).tobytes())
    return [epoch for epoch in epochs if epoch.end_s > epoch.start_s]
