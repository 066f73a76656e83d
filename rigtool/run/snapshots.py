"""Publishing the engine's snapshots to the viewer."""

import time
from collections.abc import Callable
from typing import Any

import zmq

from rigtool.core.packing import pack
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.groups import ResponseGroup
from rigtool.mapping.engine.unit_results import unit_tuning
from rigtool.rig.bus.hub import bind_loopback
from rigtool.rig.bus.messages import Status
from rigtool.run.results import unit_true_filter
from rigtool.simulation.neurons.population import GroundTruth
from rigtool.views.snapshot.population import take_population
from rigtool.views.snapshot.take import take_snapshot
from rigtool.views.snapshot.trials import take_trials

_FASTEST_S = 0.02
_REPEAT_S = 0.5
_SHARE_OF_TIME = 0.1
_SELDOM_S = 0.5
_SELDOM_SHARE_OF_TIME = 0.04


class _Seldom:
    """A slow part of a snapshot, worked out again only now and then, or for a new subject."""

    def __init__(self) -> None:
        self._subject = self._moment = self._value = None
        self._fresh_until_s = 0.0

    def get(self, subject: Any, moment: Any, work_out: Callable[[], Any]) -> Any:
        began_s = time.monotonic()
        if subject != self._subject or (moment != self._moment and began_s > self._fresh_until_s):
            self._subject, self._moment, self._value = subject, moment, work_out()
            cost_s = time.monotonic() - began_s
            self._fresh_until_s = began_s + max(_SELDOM_S, cost_s / _SELDOM_SHARE_OF_TIME)
        return self._value


class SnapshotPublisher:
    """Sends what is new, within a share of the engine's time. A slow viewer just misses some."""

    def __init__(self, truth: GroundTruth | None) -> None:
        self._socket, self.address = bind_loopback(zmq.PUB, queue=2)
        self._truth = truth
        self._sent: object = None
        self._sent_s = self._cost_s = 0.0
        self._tuning, self._population, self._trials = _Seldom(), _Seldom(), _Seldom()

    def offer(self, engine: Engine, status: Status, urgent: bool = False) -> None:
        moment: tuple = (id(engine.map), engine.mapper.frames, engine.mapper.progress.time_s)
        moment += (engine.current is not engine.map and engine.time_s, engine.trials_ended)
        state, waited_s = (
            (moment, status.unit, status.model, status.back),
            time.monotonic() - self._sent_s,
        )
        wait_s = _REPEAT_S if state == self._sent else _FASTEST_S
        if not engine.units or (
            not urgent and waited_s < max(wait_s, self._cost_s / _SHARE_OF_TIME)
        ):
            return
        unit = min(status.unit, len(engine.units) - 1)
        tuning = self._tuning.get(
            (id(engine.map), unit, bool(engine.mapper.verdicts[unit])),
            moment,
            lambda: unit_tuning(engine.mapper, unit, engine.grid),
        )
        population = self._population.get(
            (id(engine.map), len(engine.units)), moment, lambda: take_population(engine)
        )
        group = self._chosen(engine, status)
        trials = self._trials.get(
            (id(group), unit), moment, lambda: take_trials(engine, group, unit)
        )
        began_s = time.monotonic()
        true_filter = unit_true_filter(engine, unit, self._truth)
        snapshot = take_snapshot(
            engine, unit, true_filter, status.model, tuning, population, trials
        )
        self._socket.send(pack(snapshot))
        self._sent, self._sent_s, self._cost_s = state, began_s, time.monotonic() - began_s

    @staticmethod
    def _chosen(engine: Engine, status: Status) -> ResponseGroup:
        """The block that is on, or an earlier one with trials."""
        earlier = [
            g
            for g in engine.groups.values()
            if g.trial_responses.repeated and g is not engine.current
        ]
        groups = [engine.current, *earlier[::-1]]
        return groups[status.back % len(groups)]

    def close(self) -> None:
        self._socket.close()
