"""Publishing the engine's snapshots to the viewer."""

import time

import zmq

from rigtool.bus.hub import bind_loopback
from rigtool.engine.engine import Engine
from rigtool.engine.snapshot import take_snapshot
from rigtool.estimation.base import Floats
from rigtool.packing import pack

_FASTEST_S = 0.04
_REPEAT_S = 0.5
_SHARE_OF_TIME = 0.1


class SnapshotPublisher:
    """Sends what is new, within a tenth of the engine's time. A slow viewer just misses some."""

    def __init__(self, truth: Floats | None) -> None:
        self._socket, self.address = bind_loopback(zmq.PUB, queue=2)
        self._truth = truth
        self._sent: tuple[int, int] | None = None
        self._sent_s = self._cost_s = 0.0

    def offer(self, engine: Engine, unit: int) -> None:
        began_s, state = time.monotonic(), (engine.mapper.frames, unit)
        wait_s = _REPEAT_S if state == self._sent else _FASTEST_S
        if began_s - self._sent_s < max(wait_s, self._cost_s / _SHARE_OF_TIME):
            return
        if snapshot := take_snapshot(engine, unit, self._truth):
            self._socket.send(pack(snapshot))
        self._sent, self._sent_s, self._cost_s = state, began_s, time.monotonic() - began_s

    def close(self) -> None:
        self._socket.close()
