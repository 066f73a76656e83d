"""Taking a protocol through its blocks, as the results and the experimenter steer it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from rigtool.core.events import HAND, Action, BlockStart, Event, Flip, Scene, Trial
from rigtool.experiment.advice import SteeringAdvice
from rigtool.experiment.conditions import build_conditions
from rigtool.experiment.running_block import RunningBlock
from rigtool.experiment.stimulus_choice import time_on_s
from rigtool.experiment.stimulus_placer import StimulusPlacer
from rigtool.experiment.trial_log import TrialLog
from rigtool.settings.protocol import Protocol
from rigtool.settings.stimulus import HandBarSettings, StimulusSettings, stimulus_from

FINISHED = "the protocol is finished"
_CUED_AHEAD_S, _MOST_CUES = 1.0, 16
# A block's last trial can still be aborted by a signal that is on its way.
_LAST_ABORT_S = 0.3
_LONGEST_WAIT_FOR_ADVICE_S = 10.0


class Sequencer:
    """Its only clock is the flips'.

    A decision takes effect at once, since the cell may be lost at any time. A veto undoes it.

    Args:
        record: is given every event that the sequencer makes.
        last_word_s: how long a decision that ends the protocol waits for a veto.

    Attributes:
        cues: the trial that is on, and those that the display should have ready.
        finished: why there is nothing more to show; empty until then.
        bar: the pose of the hand-held bar, while it is on.
    """

    def __init__(
        self,
        protocol: Protocol,
        placer: StimulusPlacer,
        frame_rate_hz: float,
        record: Callable[[Event], None],
        trial_log: TrialLog | None = None,
        last_word_s: float = 0.0,
    ) -> None:
        self.queued_trials: list[tuple[Trial, Scene]] = []
        self.finished = ""
        self.bar: list[float] | None = None
        self._protocol, self._placer, self._rate_hz = protocol, placer, frame_rate_hz
        self._sink, self._trial_log, self._last_word_s = (
            record,
            trial_log or TrialLog(),
            last_word_s,
        )
        self._advice, self._by_hand = SteeringAdvice(), dict[str, float]()
        self._running: RunningBlock | None = None
        self._next_index, self._started, self._held = 0, False, False
        self._now_s = self._idle_since_s = 0.0
        self._spans_s: dict[int, tuple[float, float]] = {}
        self._last_move: object = None
        self._undo: list[tuple[str, Callable[[], None]]] = []

    @property
    def vetoable(self) -> str:
        return self._undo[-1][0] if self._undo and not self.finished else ""

    def describe(self) -> str:
        if not self._protocol.block:
            return ""
        if not self._running:
            return "between blocks" * (self._started and not self.finished)
        place = f"block {self._running.start.index + 1} of {len(self._protocol.block)}"
        return f"{place}: {self._running.describe()}" + ", held by the abort signal" * self._held

    def start(self) -> None:
        if not self._started and self._trial_log.blocks:
            self._open(self._trial_log.blocks[-1])
        self._started = True
        self._advance()

    def watch(self, flip: Flip) -> None:
        self._trial_log.push(flip)
        self._now_s, before = flip.time_s, len(self.queued_trials)
        if flip.trial:
            self._idle_since_s = flip.time_s
            began_s = self._spans_s.get(flip.trial, (flip.time_s,))[0]
            self._spans_s[flip.trial] = began_s, flip.time_s + 1 / self._rate_hz
            here = (flip.trial, flip.step)
            self.queued_trials = [
                cue for cue in self.queued_trials if (cue[0].number, cue[0].steps - 1) > here
            ]
        if len(self.queued_trials) != before or not self.queued_trials:
            self._advance()

    def apply_advice(self, advice: SteeringAdvice) -> None:
        self._advice, running = advice, self._running
        if running and (reason := running.reason_to_end(advice)):
            self._end_block()
            again = replace(running.start, until="time")
            self._decide(f"{running.block.name} ends: {reason}", partial(self._reopen, again))
        elif running and (arm := running.better_stimulus(advice)) is not None:
            self._change_arm(running, arm)
        self._advance()

    def abort(self, reason: str, time_s: float | None = None) -> None:
        """Leave out the trial that is on, or that was at a time, and queue it again."""
        at_s = self._now_s if time_s is None else min(time_s, self._now_s)
        for number, (began_s, ended_s) in self._spans_s.items():
            trial = self._trial_log.trials[number]
            if began_s <= at_s < ended_s and trial.whole and number not in self._trial_log.aborted:
                self._log("abort", f"trial {number} is aborted: {reason}", trial=number)
                self.queued_trials = [cue for cue in self.queued_trials if cue[0].number != number]
        self._advance()

    def hold(self, held: bool, time_s: float) -> None:
        """The abort line changed. No trial that can be aborted starts while it is high."""
        self._held = held
        if held:
            self.abort("the abort signal", time_s)
            self.abort("the abort signal")  # The next may have begun since.
            self.queued_trials = [cue for cue in self.queued_trials if not cue[0].whole]
        self._advance()

    def skip(self) -> None:
        """End the block now. After hand mapping, the bar's pose is taken for the field's."""
        if running := self._running:
            self._log("next", f"{running.block.name} was ended by the experimenter")
            self._end_block()
            self._advance()

    def veto(self) -> None:
        if self.vetoable:
            text, undo = self._undo.pop()
            self._log("veto", f"vetoed: {text}")
            undo()
            self._advance()

    def _advance(self) -> None:
        while self._started and not self.finished:
            if not (self._running or self._begin_next()):
                return
            assert self._running
            ahead = [trial for trial, _ in self.queued_trials]
            ahead_s = sum(trial.steps for trial in ahead[1:]) / self._rate_hz
            if ahead_s >= _CUED_AHEAD_S or len(ahead) >= _MOST_CUES:
                return
            if trial := self._running.next_trial(ahead):
                if self._held and trial.whole:
                    return
                self._record(trial := replace(trial, number=len(self._trial_log.trials) + 1))
                self.queued_trials.append((trial, self._trial_log.scenes[trial.scene]))
            elif ahead or self._idle_s < _LAST_ABORT_S * bool(self._running.block.trial_s):
                return
            else:
                self._end_block()

    @property
    def _idle_s(self) -> float:
        return self._now_s - self._idle_since_s

    def _begin_next(self) -> bool:
        blocks, index = self._protocol.blocks, self._next_index
        if index == len(blocks):
            if self._idle_s >= self._last_word_s * bool(self._undo):
                self.finished = FINISHED if self._protocol.block else "the time was up"
            return False
        block, trial_log = blocks[index], self._trial_log
        if block.like:
            self._start(index, [self._last_shown_by(block.like)])
            return True
        last = max(
            (n for n in trial_log.shown if trial_log.is_done(trial_log.trials[n])), default=0
        )
        behind = self._advice.trial < last and self._idle_s < _LONGEST_WAIT_FOR_ADVICE_S
        if behind and any(choice.steer for choice in block.choices):
            return False
        measures = self._by_hand | self._advice.measures
        steered = [self._placer.steered(block, choice, measures) for choice in block.choices]
        self._start(index, [each.stimulus for each in steered])
        changes = dict.fromkeys(change for each in steered for change in each.changes)
        if unknown := dict.fromkeys(name for each in steered for name in each.unknown):
            self._log(
                "decision",
                f"{block.name} keeps its own values where there is no {' or '.join(unknown)}",
            )
        if changes:
            written = [self._placer.as_written(block, choice) for choice in block.choices]
            undo = partial(self._start, index, written)
            self._decide(f"{block.name} takes {', '.join(changes)}", undo, measures=measures)
        return True

    def _last_shown_by(self, name: str) -> StimulusSettings:
        if begun := self._trial_log.begun_in(name):
            return stimulus_from(self._trial_log.scenes[begun[-1].scene].stimulus)
        return stimulus_from(
            next(b for b in reversed(self._trial_log.blocks) if b.name == name).stimuli[0]
        )

    def _start(self, index: int, stimuli: list[StimulusSettings]) -> None:
        block, trial_log = self._protocol.blocks[index], self._trial_log
        tables = [stimulus.model_dump(mode="json") for stimulus in stimuli]
        since = len(trial_log.trials) + 1
        self._reopen(
            BlockStart(index, block.name, since, tables, trial_log.next_image, block.until)
        )

    def _reopen(self, start: BlockStart) -> None:
        self.queued_trials = []
        self._record(start)
        self._open(start)

    def _open(self, start: BlockStart) -> None:
        block, trial_log = self._protocol.blocks[start.index], self._trial_log
        scenes = build_conditions(self._protocol, start, self._placer, trial_log, self._record)
        self._running = RunningBlock(
            block, start, scenes, trial_log, self._rate_hz, self._protocol.seed
        )
        trial_log.next_image = max(trial_log.next_image, self._running.last_image)
        self._next_index, self.bar = start.index + 1, None
        if scenes[0].use == HAND:
            self.bar = list(HandBarSettings.model_validate(scenes[0].stimulus).first_pose)

    def _end_block(self) -> None:
        if self.bar:
            x, y, orientation_deg, length, *_ = self.bar
            self._by_hand = {"x": x, "y": y, "size": length, "orientation": orientation_deg % 180}
            self._by_hand["direction"] = (orientation_deg - 90) % 360
        self.queued_trials = []
        self._running, self._undo, self.bar = None, [], None

    def _change_arm(self, running: RunningBlock, arm: int) -> None:
        present, tried = running.arm, time_on_s(running.scenes[arm], self._advice)
        why = "which is gaining accuracy fastest" if tried else "which has not been tried"

        def undo() -> None:
            running.barred.add(arm)
            running.move_to(present, self._advice)
            self.queued_trials = []

        running.move_to(arm, self._advice)
        self.queued_trials = []
        self._undo = [
            entry for entry in self._undo if entry[1] is not self._last_move
        ]  # It is past.
        self._last_move = undo
        self._decide(f"{running.block.name} moves to {running.scenes[arm].label}, {why}", undo)

    def _decide(self, text: str, undo: Callable[[], None], **values: Any) -> None:
        self._undo.append((text, undo))
        self._log("decision", text, unit=self._advice.unit, **values)

    def _log(self, name: str, text: str, **values: Any) -> None:
        shown_s = sum(self._trial_log.shown.values()) / self._rate_hz
        self._record(Action(name, self._now_s, shown_s, text, values))

    def _record(self, event: Event) -> None:
        self._trial_log.push(event)
        self._sink(event)
