"""The one path from a session's events to its result, for run, simulate and replay alike."""

from typing import cast

import numpy as np

from rigtool.core.events import HAND, MAP, Action, Event, Scene, UseResortedSpikes
from rigtool.core.grid import Grid
from rigtool.core.resorted_spikes import ResortedSpikes
from rigtool.mapping.engine.groups import HandMapGroup, MapGroup, ResponseGroup
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.stop_condition import reason_to_stop
from rigtool.session.header import Header
from rigtool.session.sync.aligner import make_aligner
from rigtool.session.sync.trials import TrialSegment, TrialSplitter
from rigtool.settings.analysis import AnalysisSettings


class Engine:
    """Attributes:
    groups: by number, in the order that they were last added to.
    scene, current: the one that is on, and its group.
    map: the one on view: the latest, and at the end the main one, or that of `block`.
    time_s: how much stimulus has been counted.
    last_trial: the number of the last that has been taken in; `trials_ended` counts whole ones.
    decisions: the sequencer's, and what the experimenter did to its blocks.
    sorting: the spikes that are counted, if they are not the session's own.
    """

    def __init__(self, header: Header, block: str | None = None) -> None:
        self.header, self._block = header, block
        self.aligner, self._splitter = make_aligner(header), TrialSplitter(header)
        self.map = MapGroup(self._splitter.default_scene, header)
        self.scene = self._splitter.default_scene
        self.current: ResponseGroup = self.map
        self.groups: dict[int, ResponseGroup] = {}
        self.units: list[str] = []
        self.time_s, self.last_trial, self.trials_ended = 0.0, 0, 0
        self.decisions: list[Action] = []
        self.lead_unit: str = (header.protocol or {}).get("lead_unit") or ""
        self.resorted: ResortedSpikes | None = None
        self._frames = 0

    @property
    def mapper(self) -> Mapper:
        return self.map.mapper

    @property
    def grid(self) -> Grid:
        return self.map.grid

    @property
    def on_trials(self) -> bool:
        """Whether the block that is on adds nothing to a map."""
        blocks = {block["name"]: block for block in (self.header.protocol or {}).get("block", ())}
        own = blocks.get(self.scene.block, {})
        return self.scene.use != MAP or bool(own.get("validation") and not own.get("training"))

    def push(self, event: Event) -> None:
        self._splitter.note(event)
        if isinstance(event, UseResortedSpikes):  # The unit that steered was one of the live ones.
            self.resorted, self.lead_unit = event.resorted, ""
        if isinstance(event, Action) and event.name in ("decision", "veto", "next", "abort"):
            self.decisions.append(event)
            if event.values.get("measures") and not self.resorted:
                self.lead_unit = self.lead_unit or event.values["unit"]
        for binned in self.aligner.push(event):
            self.units, self._frames = binned.units, self._frames + len(binned.frames)
            self.time_s = self._frames / self.header.frame_rate_hz
            self._take(self._splitter.push(binned))
            self._turn_to(self._splitter.scene_of(binned))

    def finish(self) -> None:
        """Call after the last event."""
        self._take(self._splitter.flush())
        if (number := self._splitter.main_map(self._block)) is not None:
            self.map = cast(MapGroup, self.groups[number])
        for group in self.groups.values():
            if isinstance(group, MapGroup):
                group.mapper.finish()
        self.mapper.add_units(len(self.units))

    def _take(self, trials: list[list[TrialSegment]]) -> None:
        for pieces in trials:
            self._turn_to(pieces[0].scene)
            self.current.add(pieces)
            self.last_trial = pieces[0].trial.number
            self.trials_ended += pieces[0].trial.whole

    def _turn_to(self, scene: Scene) -> None:
        self.scene = scene
        if self.groups.get(scene.group) is not self.current:
            kind = {MAP: MapGroup, HAND: HandMapGroup}.get(scene.use, ResponseGroup)
            known = scene.group in self.groups
            self.current = self.groups.pop(scene.group) if known else kind(scene, self.header)
            if not known and isinstance(self.current, MapGroup) and scene.inherits in self.groups:
                self.current.inherit(cast(MapGroup, self.groups[scene.inherits]))
            self.groups[scene.group] = self.current
            self.map = self.current if isinstance(self.current, MapGroup) else self.map
        self.mapper.add_units(len(self.units))

    def problems(self) -> list[str]:
        """Whatever has gone wrong with timing, in words."""
        problems, main = self.aligner.faults.problems(), self.mapper.models[0]
        if main.early and (count := (main.early.found() & self.mapper.progress.predicts[0]).sum()):
            problems.append(f"{count} unit(s) respond BEFORE the stimulus: check the timing")
        return problems

    def reason_to_stop(self) -> str:
        """Why the protocol would now end the run by itself; empty if it would not."""
        stop, mapper = self.header.stop, self.mapper
        if stop.when_converged != "stop" or self.header.has_blocks:
            return ""
        return reason_to_stop(stop, self.units, mapper.verdict_names(), mapper.progress)


def compile_kernels(analysis: AnalysisSettings) -> None:
    """Run a tiny recording through an estimator, so that numba has nothing left to do."""
    mapper = Mapper((4, 4), 20.0, analysis.model_copy(update={"lags": 2}))
    random = np.random.default_rng(0)
    frames = random.uniform(-1, 1, (200, 4, 4))
    mapper.push(frames, random.poisson(np.exp(2 * frames[:, 1, 1:2] + 1)))
    mapper.estimator.field(0)
