"""A display, a sequencer and model cells on simulated time: a run's events, with no waiting."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rigtool.core.events import BLANK, Action, Event, Flip, Scene, Trial
from rigtool.experiment.sequencer import Sequencer
from rigtool.experiment.stimulus_cache import StimulusCache
from rigtool.mapping.engine.adviser import SteeringAdviser
from rigtool.mapping.engine.engine import Engine
from rigtool.session.header import Header
from rigtool.settings.protocol import Protocol
from rigtool.settings.screen import Screen
from rigtool.simulation.neurons.amplifier import ModelAmplifier
from rigtool.simulation.neurons.population import SimulatedPopulation
from stimuli.base import Frame

_FRAMES_IN_A_MESSAGE = 8
_GREY_FRAMES = 2
_MOST_KEPT_BYTES = 100 << 20


@dataclass
class SimulatedRig:
    protocol: Protocol
    screen: Screen
    header: Header
    make_sequencer: Callable[[Header, Callable[[Event], None]], Sequencer]
    is_interrupted: Callable[[], bool] = lambda: False

    def events(self, engine: Engine) -> Iterator[Event]:
        """Each must be pushed to `engine`, whose results steer the rest."""
        protocol, rate_hz, hold = (
            self.protocol,
            self.header.frame_rate_hz,
            self.header.hold_refreshes,
        )
        made: list[Event] = []
        sequencer, adviser = self.make_sequencer(self.header, made.append), SteeringAdviser(engine)
        population = SimulatedPopulation(protocol, self.screen, rate_hz)
        amplifier, frames = (
            ModelAmplifier(population, hold),
            _Frames(StimulusCache(self.screen, rate_hz * hold)),
        )
        seq = shown = 0

        def show(cue: tuple[Trial, Scene] | None) -> Iterator[Event]:
            nonlocal seq
            flip = Flip(seq, seq / rate_hz, seq * hold, 0, BLANK, None)
            if cue:
                population.expect([cue])
                flip = replace(flip, **frames.next_of(*cue))
            seq += 1
            amplifier.watch(flip)
            yield flip
            due = not cue or seq % _FRAMES_IN_A_MESSAGE == 0
            if due and (spikes := amplifier.report(flip.time_s)):
                yield spikes
            sequencer.watch(flip)
            if due and (advice := adviser.news()):
                sequencer.apply_advice(advice)

        for _ in range(_GREY_FRAMES + 1):
            yield from show(None)
        yield Action("start", seq / rate_hz, 0.0)
        sequencer.start()
        while not (reason := self._reason_to_stop(engine, sequencer, shown)):
            yield from made
            made.clear()
            shown += bool(sequencer.queued_trials)
            yield from show(sequencer.queued_trials[0] if sequencer.queued_trials else None)
        yield from made
        for _ in range(_GREY_FRAMES):
            yield from show(None)
        yield Action("stop", seq / rate_hz, shown / rate_hz, reason)

    def _reason_to_stop(self, engine: Engine, sequencer: Sequencer, shown: int) -> str:
        if self.is_interrupted():
            return "interrupted"
        if shown + 0.5 >= self.protocol.limit_s * self.header.frame_rate_hz:
            return "the time was up"
        return sequencer.finished or (
            "" if shown % _FRAMES_IN_A_MESSAGE else engine.reason_to_stop()
        )


class _Frames:
    """Stands in for the display. A trial that is repeated is drawn only once."""

    def __init__(self, stimulus_cache: StimulusCache) -> None:
        self._stimulus_cache, self._trial, self._step = stimulus_cache, 0, 0
        self._kept: dict[tuple[int, int], Frame] = {}
        self._bytes = 0

    def next_of(self, trial: Trial, scene: Scene) -> dict[str, Any]:
        """The fields of the trial's next flip."""
        self._step = self._step + 1 if trial.number == self._trial else 0
        self._trial, index = trial.number, trial.image_at(self._step, scene.hold)
        if (frame := self._kept.get((scene.number, index))) is None:
            stimulus = self._stimulus_cache(scene)[0]
            frame = np.zeros(stimulus.grid, np.float32) if index == BLANK else stimulus.frame(index)
            if self._bytes > _MOST_KEPT_BYTES:
                self._kept, self._bytes = {}, 0
            self._kept[scene.number, index] = frame
            self._bytes += frame.nbytes + 300
        return {"index": index, "frame": frame, "trial": trial.number, "step": self._step}
