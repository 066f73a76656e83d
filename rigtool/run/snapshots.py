"""Publishing the engine's snapshots to the viewer."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import zmq

from rigtool.core.arrays import with_more_rows
from rigtool.core.packing import pack
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.groups import ResponseGroup
from rigtool.mapping.engine.unit_results import unit_subfields, unit_tuning
from rigtool.rig.bus.hub import bind_loopback
from rigtool.rig.bus.messages import Status
from rigtool.run.results import unit_true_filter
from rigtool.simulation.neurons.population import GroundTruth
from rigtool.views.snapshot.chosen_units import units_for_trials
from rigtool.views.snapshot.data import PopulationSnapshot
from rigtool.views.snapshot.places import unit_places
from rigtool.views.snapshot.population import (
    MAX_UNITS_MEASURED,
    draw_new_fields,
    draw_unit,
    take_population,
)
from rigtool.views.snapshot.probe import ProbeSnapshots
from rigtool.views.snapshot.take import take_snapshot
from rigtool.views.snapshot.trials import take_trials

# A snapshot is sent at most this often, and an unchanged one is repeated for a restarted viewer.
_MIN_PERIOD_S = 0.02
_REPEAT_PERIOD_S = 0.5
_MAX_SHARE_OF_TIME = 0.1
# The same limits for each slow part of a snapshot.
_SLOW_PART_PERIOD_S = 0.5
_SLOW_PART_SHARE_OF_TIME = 0.04
# With many units, snapshots are this far apart unless the viewer has chosen something else, and
# their thumbnails are redrawn in turn, within this share of the time.
_MANY_UNITS_PERIOD_S = 0.25
_THUMBNAILS_SHARE_OF_TIME = 0.015
_MAX_SAVED_S = 2.0  # Time that was not spent on them counts for this long.
_MAX_RESPONSES_AT_ONCE = 96  # For the probe view, so that it never holds the engine up for long.


class SnapshotPublisher:
    """Sends snapshots to the viewer, within a share of the engine's time.

    A slow viewer misses some, and never holds the engine up.

    Attributes:
        address: where they are published, on loopback.
    """

    def __init__(self, truth: GroundTruth | None) -> None:
        self._socket, self.address = bind_loopback(zmq.PUB, queue=2)
        self._truth = truth
        self._sent_version: object = None
        self._sent_choice: object = None
        self._sent_s = 0.0
        # The lesser of the last two counts, since one may include a wait for the processor.
        self._costs_s = deque([0.0, 0.0], 2)
        self._tuning = _ThrottledValue()
        self._population = _ThrottledValue()
        self._large_population = _LargePopulation()
        self._probe_snapshots = ProbeSnapshots(_MAX_RESPONSES_AT_ONCE)
        self._probe = _ThrottledValue()
        self._trials = _ThrottledValue()
        self._trials_units = _ThrottledValue()

    def offer(self, engine: Engine, status: Status, urgent: bool = False) -> None:
        """Send a snapshot of what `status` has chosen, if one is due or `urgent` is set."""
        version = _version(engine)
        choice = status.unit, status.model, status.back
        has_many = len(engine.units) > MAX_UNITS_MEASURED
        period_s = _MIN_PERIOD_S
        if choice == self._sent_choice and version == self._sent_version:
            period_s = _REPEAT_PERIOD_S
        elif choice == self._sent_choice and has_many:
            period_s = _MANY_UNITS_PERIOD_S
        period_s = max(period_s, min(self._costs_s) / _MAX_SHARE_OF_TIME)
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
        everyone = id(engine.map), len(engine.units)
        if has_many:
            population = self._large_population.get(engine)
        else:
            population = self._population.get(everyone, version, lambda: take_population(engine))
        probe = self._probe.get(
            everyone,
            (
                mapper.progress.time_s,
                int(mapper.progress.located.sum()),
                self._probe_snapshots.waiting,
            ),
            lambda: self._probe_snapshots.take(engine, unit_places(engine)),
        )
        trials = self._trials.get(
            (id(group), unit), version, lambda: take_trials(engine, group, unit)
        )
        trials_units = self._trials_units.get(
            (id(group), engine.lead_unit), version, lambda: units_for_trials(engine, group, 1)
        )
        began_s = time.monotonic()
        if not has_many:
            draw_new_fields(population, engine)
        true_filter = unit_true_filter(engine, unit, self._truth)
        snapshot = take_snapshot(
            engine, unit, true_filter, status.model, tuning, population, trials, overlap
        )
        trials_unit = trials_units[0] if trials_units else None
        self._socket.send(pack(replace(snapshot, probe=probe, trials_unit=trials_unit)))
        self._sent_version, self._sent_choice = version, choice
        self._sent_s = began_s
        self._costs_s.append(time.monotonic() - began_s)

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()


class _LargePopulation:
    """A snapshot of many units, whose thumbnails are redrawn a few at a time.

    Those of units that have just been located or mapped go first, and then the oldest.
    """

    def __init__(self) -> None:
        self._outlines = _ThrottledValue()
        self._latest: PopulationSnapshot | None = None
        self._map: object = None
        # Both are (units,): the frame count and the stage at which each thumbnail was drawn.
        self._drawn_at = self._drawn_stage = np.zeros(0)
        self._last_s = time.monotonic()

    def get(self, engine: Engine) -> PopulationSnapshot:
        """Return the units' state, with as many fresh thumbnails as there was time for."""
        mapper, count = engine.mapper, len(engine.units)
        stage = np.isfinite([mapper.located_s, mapper.mapped_s]).sum(axis=0)
        population: PopulationSnapshot = self._outlines.get(
            (id(engine.map), count),
            (mapper.progress.time_s, int(stage.sum())),
            lambda: take_population(engine, drawn=()),
        )
        kept = len(self._drawn_at) if engine.map is self._map else 0
        self._drawn_at = with_more_rows(self._drawn_at[:kept], count - kept, -1)
        self._drawn_stage = with_more_rows(self._drawn_stage[:kept], count - kept)
        is_current = self._drawn_stage == stage
        if self._latest and population is not self._latest:
            reused = np.flatnonzero(is_current & (self._drawn_at >= 0))
            population.thumbnails[reused] = self._latest.thumbnails[reused]
            population.is_envelope[reused] = self._latest.is_envelope[reused]
        self._latest, self._map = population, engine.map

        now_s = time.monotonic()
        end_s = now_s + _THUMBNAILS_SHARE_OF_TIME * min(now_s - self._last_s, _MAX_SAVED_S)
        self._last_s = now_s
        for unit in np.lexsort([self._drawn_at, is_current]).tolist():
            if is_current[unit] and self._drawn_at[unit] == mapper.frames:
                break
            draw_unit(population, engine, unit)
            self._drawn_at[unit], self._drawn_stage[unit] = mapper.frames, stage[unit]
            if time.monotonic() > end_s:
                break
        return population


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
