"""The analysis of a session's events, which run, simulate and replay all share."""

from typing import cast

import numpy as np

from rigtool.core.events import HAND, MAP, Action, Event, Positions, Scene, UseResortedSpikes
from rigtool.core.grid import Grid
from rigtool.core.resorted_spikes import ResortedSpikes
from rigtool.mapping.engine.fields import collect_fields
from rigtool.mapping.engine.groups import HandMapGroup, MapGroup, ResponseGroup
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.stop_condition import reason_to_stop
from rigtool.mapping.engine.unit_names import unknown_unit_warnings
from rigtool.mapping.estimation.stopping import SLOW_MOVIE_REASON
from rigtool.session.frame_stream import (
    FramesCounted,
    FrameStream,
    FrameUpdate,
    GroupStarted,
    TrialReady,
)
from rigtool.session.header import Header
from rigtool.session.positions import UnitPosition
from rigtool.settings.analysis import AnalysisSettings

_DECISION_ACTIONS = ("decision", "veto", "next", "abort")
# The units that a protocol names have this much stimulus in which to appear.
_NAMED_UNIT_WAIT_S = 3.0


class Engine:
    """Takes a session's events in order, and keeps its maps and tuning curves up to date.

    Args:
        block: the block whose map is on view after `finish`; by default the last.

    Attributes:
        header: the session's, with the positions that its events have given so far.
        stream: turns the events into frames with counts.
        groups: by number, with the one that was on most recently last.
        scene: the one that is on.
        current_group: that scene's group.
        map: the map on view. It is the latest, and after `finish` the main one.
        units: their names, in order of appearance. The map on view has them all.
        time_s: how much stimulus has been counted.
        last_trial: the number of the last trial that has been analysed, wholly or in part.
        trials_ended: how many `whole` trials have been analysed.
        decisions: the sequencer's, and what the experimenter did to its blocks.
        lead_unit: the unit that steers; empty until one is chosen.
        resorted: the spikes that are counted, if they are not the session's own.
    """

    def __init__(self, header: Header, block: str | None = None) -> None:
        self.header = header
        self.stream = FrameStream(header)
        self.aligner = self.stream.aligner
        self.scene = self.stream.splitter.default_scene
        self.map = MapGroup(self.scene, header)
        self.current_group: ResponseGroup = self.map
        self.groups: dict[int, ResponseGroup] = {}
        self.units: list[str] = []
        self.time_s = 0.0
        self.last_trial = 0
        self.trials_ended = 0
        self.decisions: list[Action] = []
        self.lead_unit: str = (header.protocol or {}).get("lead_unit") or ""
        self.resorted: ResortedSpikes | None = None
        self._block = block
        self._is_finished = False
        self._counted_units: list[str] = []  # Unlike `units`, it does not wait for a trial's end.
        self._positions: dict[str, UnitPosition] = {}

    @property
    def mapper(self) -> Mapper:
        """The mapper of the map on view."""
        return self.map.mapper

    @property
    def grid(self) -> Grid:
        """The grid of the map on view."""
        return self.map.grid

    @property
    def is_between_maps(self) -> bool:
        """Whether the block that is on adds nothing to a map."""
        blocks = {block["name"]: block for block in (self.header.protocol or {}).get("block", ())}
        block = blocks.get(self.scene.block, {})
        only_validates = bool(block.get("validation") and not block.get("training"))
        return self.scene.use != MAP or only_validates

    def push(self, event: Event) -> list[FrameUpdate]:
        """Analyse the session's next event, and return the stream's updates that it brought."""
        if isinstance(event, UseResortedSpikes):
            self.resorted = event.resorted
            self.lead_unit = ""  # The unit that steered was one of the live ones.
        elif isinstance(event, Positions) and not self.resorted:
            self._add_positions(event)
        elif isinstance(event, Action) and event.name in _DECISION_ACTIONS:
            self.decisions.append(event)
            if event.values.get("measures") and not self.resorted:
                self.lead_unit = self.lead_unit or event.values["unit"]
        updates = self.stream.push(event)
        if updates:
            self._apply(updates)
        return updates

    def finish(self) -> list[FrameUpdate]:
        """Analyse what is left after the last event, and put the main map on view.

        Returns:
            The stream's last updates.
        """
        updates = self.stream.finish()
        self._apply(updates)
        main_group = self.stream.splitter.main_map(self._block)
        if main_group is not None:
            self.map = cast(MapGroup, self.groups[main_group])
        for group in self.groups.values():
            if isinstance(group, MapGroup):
                group.finish()
        self.map.add_units(self.units)
        self._is_finished = True
        return updates

    def problems(self) -> list[str]:
        """Return whatever has gone wrong with timing, in words."""
        problems = self.aligner.faults.problems()
        if early_units := self.mapper.locator.watch.responds_early().sum():
            problems.append(f"{early_units} unit(s) respond BEFORE the stimulus: check the timing")
        return problems

    def warnings(self) -> dict[str, str]:
        """Return a line for each map that was refused, and each name that matches no unit.

        A line keeps its key for as long as it says the same, though its suggestions may change.
        """
        maps = [group for group in self.groups.values() if isinstance(group, MapGroup)]
        lines = {group.refusal: group.refusal for group in maps if group.refusal}
        has_waited = self._is_finished or self.time_s >= _NAMED_UNIT_WAIT_S
        if has_waited and self._counted_units and not self.resorted:
            lines |= unknown_unit_warnings(self.header, self._counted_units)
        return lines

    def withheld_verdicts(self) -> list[str]:
        """Return why some located units will get no verdict, in a line; or no lines."""
        mapper, progress = self.mapper, self.mapper.progress
        withheld = progress.withheld(mapper.rule.target) & progress.located
        withheld &= np.isnan(mapper.mapped_s)
        if not withheld.any():
            return []
        return [f"no verdict for {withheld.sum()} unit(s): {SLOW_MOVIE_REASON}"]

    def reason_to_stop(self) -> str:
        """Return why the protocol would now end the run by itself; empty if it would not."""
        if self.header.stop.when_converged != "stop" or self.header.has_blocks:
            return ""
        return self.condition_met()

    def condition_met(self) -> str:
        """Return how the map on view meets the [stop] condition; empty if it does not."""
        verdicts, progress = self.mapper.verdict_names(), self.mapper.progress
        return reason_to_stop(self.header.stop, self.units, verdicts, progress, self.map)

    def _add_positions(self, event: Positions) -> None:
        """Use only the positions so far, so that a replay knows no more than the run did."""
        self._positions = self._positions | self.header.with_positions([event]).positions
        self.header = self.header.model_copy(update={"positions": self._positions})
        for group in (self.map, *self.groups.values()):
            if isinstance(group, MapGroup):
                group.set_positions(self._positions)

    def _apply(self, updates: list[FrameUpdate]) -> None:
        for update in updates:
            if isinstance(update, GroupStarted):
                self.groups[update.scene.group] = self._new_group(update)
            self._switch_to(update.scene)
            if isinstance(update, TrialReady):
                self.current_group.add(update)
                trial = update.segments[0].trial
                self.last_trial = trial.number
                if trial.whole:
                    self.trials_ended += 1
            elif isinstance(update, FramesCounted):
                self._counted_units = update.binned.units
        self.time_s = self.stream.frames_counted / self.header.frame_rate_hz
        # New units are added last, or the mapper would pad the frames above with zeros for them.
        self.units = self.stream.units
        self.map.add_units(self.units)

    def _new_group(self, started: GroupStarted) -> ResponseGroup:
        scene = started.scene
        if scene.use == HAND:
            return HandMapGroup(scene, self.header)
        if scene.use != MAP:
            return ResponseGroup(scene, self.header)
        group = MapGroup(scene, self.header, self.stream.selectors[scene.group].recent)
        group.learn(started.inherited)
        return group

    def _switch_to(self, scene: Scene) -> None:
        self.scene = scene
        if self.groups[scene.group] is self.current_group:
            return
        self.current_group = self.groups.pop(scene.group)
        self.groups[scene.group] = self.current_group  # Now it is the last.
        if isinstance(self.current_group, MapGroup):
            self.map = self.current_group


def compile_kernels(analysis: AnalysisSettings) -> None:
    """Map and measure two tiny model cells, so that numba compiles before the real recording.

    Some kernels run only once a unit has been located, so both cells respond strongly: one to the
    luminance of a check, and one to the contrast between two.
    """
    mapper = Mapper((4, 4), 20.0, analysis.model_copy(update={"lags": 2}))
    random = np.random.default_rng(0)
    frames = random.uniform(-1, 1, (240, 4, 4))
    drives = [2 * frames[:, 1, 1], 1.5 * np.abs(frames[:, 2, 2] - frames[:, 2, 1])]
    mapper.push(frames, random.poisson(np.exp(np.column_stack(drives) + 1)))
    mapper.finish()
    for model in mapper.models:
        model.learner.field(0)
    collect_fields(mapper, ["simple", "complex"], Grid.in_checks(4, 4))
