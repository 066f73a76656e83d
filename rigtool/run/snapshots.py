"""Publishing the engine's snapshots to the viewer."""

import time
from collections.abc import Callable
from typing import Any

import zmq

from rigtool.core.packing import pack
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.groups import ResponseGroup
from rigtool.mapping.engine.unit_results import unit_subfields, unit_tuning
from rigtool.rig.bus.hub import bind_loopback
from rigtool.rig.bus.messages import Status
from rigtool.run.results import unit_true_filter
from rigtool.simulation.neurons.population import GroundTruth
from rigtool.views.snapshot.population import draw_new_fields, take_population
from rigtool.views.snapshot.take import take_snapshot
from rigtool.views.snapshot.trials import take_trials

# A snapshot is sent at most this often, and an unchanged one is repeated for a restarted viewer.
_MIN_PERIOD_S = 0.02
_REPEAT_PERIOD_S = 0.5
_MAX_SHARE_OF_TIME = 0.1
# The same limits for each slow part of a snapshot.
_SLOW_PART_PERIOD_S = 0.5
_SLOW_PART_SHARE_OF_TIME = 0.04


class SnapshotPublisher:
    """Sends snapshots to the viewer, within a share of the engine's time.

    A slow viewer misses some, and never holds the engine up.

    Attributes:
        address: where they are published, on loopback.
    """

    def __init__(self, truth: GroundTruth | None) -> None:
        self._socket, self.address = bind_loopback(zmq.PUB, queue=2)
        self._truth = truth
        self._sent_state: object = None
        self._sent_s = 0.0
        self._cost_s = 0.0
        self._tuning = _ThrottledValue()
        self._population = _ThrottledValue()
        self._trials = _ThrottledValue()

    def offer(self, engine: Engine, status: Status, urgent: bool = False) -> None:
        """Send a snapshot of what `status` has chosen, if one is due or `urgent` is set."""
        version = _version(engine)
        state = (version, status.unit, status.model, status.back)
        period_s = _REPEAT_PERIOD_S if state == self._sent_state else _MIN_PERIOD_S
        period_s = max(period_s, self._cost_s / _MAX_SHARE_OF_TIME)
        is_due = urgent or time.monotonic() - self._sent_s >= period_s
        if not (engine.units and is_due):
            return
        unit = min(status.unit, len(engine.units) - 1)
        group = _chosen_group(engine, status)
        mapper = engine.mapper
        stage = bool(mapper.verdicts[unit]), bool(mapper.progress.located[unit])
        tuning, overlap = self._tuning.get(
            (id(engine.map), unit, stage),
            version,
            lambda: (unit_tuning(mapper, unit, engine.grid), unit_subfields(mapper, unit)[1]),
        )
        population = self._population.get(
            (id(engine.map), len(engine.units)), version, lambda: take_population(engine)
        )
        trials = self._trials.get(
            (id(group), unit), version, lambda: take_trials(engine, group, unit)
        )
        began_s = time.monotonic()
        draw_new_fields(population, engine)
        true_filter = unit_true_filter(engine, unit, self._truth)
        snapshot = take_snapshot(
            engine, unit, true_filter, status.model, tuning, population, trials, overlap
        )
        self._socket.send(pack(snapshot))
        self._sent_state = state
        self._sent_s = began_s
        self._cost_s = time.monotonic() - began_s

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()


class _ThrottledValue:
    """A slow part of a snapshot, which is recomputed only now and then."""

    def __init__(self) -> None:
        self._subject = self._version = self._value = None
        self._fresh_until_s = 0.0

    def get(self, subject: Any, version: Any, compute: Callable[[], Any]) -> Any:
        """Return the value. A new subject recomputes it at once, and a new version when due."""
        began_s = time.monotonic()
        is_stale = version != self._version and began_s > self._fresh_until_s
        if subject != self._subject or is_stale:
            self._subject, self._version = subject, version
            self._value = compute()
            cost_s = time.monotonic() - began_s
            period_s = max(_SLOW_PART_PERIOD_S, cost_s / _SLOW_PART_SHARE_OF_TIME)
            self._fresh_until_s = began_s + period_s
        return self._value


def _version(engine: Engine) -> tuple:
    """Return a value that changes whenever the engine has something new to show."""
    other_block_s = None if engine.current_group is engine.map else engine.time_s
    mapper = engine.mapper
    return id(engine.map), mapper.frames, mapper.progress.time_s, other_block_s, engine.trials_ended


def _chosen_group(engine: Engine, status: Status) -> ResponseGroup:
    """Return the group of the block that is on, or the earlier one that the viewer has chosen."""
    earlier = [
        group
        for group in engine.groups.values()
        if group.trial_responses.stimuli and group is not engine.current_group
    ]
    groups = [engine.current_group, *reversed(earlier)]
    return groups[status.back % len(groups)]
