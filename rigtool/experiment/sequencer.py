"""Taking a protocol through its blocks, as the results and the experimenter steer it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from rigtool.core.events import HAND, Action, BlockStart, Event, Flip, Scene, Trial
from rigtool.experiment.adapting_block import AdaptingBlock
from rigtool.experiment.advice import SteeringAdvice
from rigtool.experiment.conditions import build_conditions
from rigtool.experiment.running_block import RunningBlock
from rigtool.experiment.stimulus_placer import StimulusPlacer
from rigtool.experiment.trial_log import FOCUS, TrialLog
from rigtool.settings.protocol import Protocol
from rigtool.settings.stimulus import HandBarSettings, StimulusSettings, stimulus_from_table
from stimuli.locally_sparse import Region

logger = logging.getLogger(__name__)

FINISHED = "the protocol is finished"

# Trials are queued until they last this long after the current one, or there are this many.
_QUEUE_AHEAD_S = 1.0
_MAX_QUEUED_TRIALS = 16
# A block stays open this long after its last trial, for an abort signal that is still on its way.
_LATE_ABORT_WAIT_S = 0.3
# A steered block waits this long for the engine to catch up, and then starts on what is known.
_MAX_ADVICE_WAIT_S = 10.0
# In a resumed run, whose engine begins with the whole session to analyse, it waits this long.
_MAX_RESUMED_WAIT_S = 60.0
_BAR_RECORDED_EVERY_S = 0.5


class _Decision(NamedTuple):
    """An automatic decision that can still be vetoed. A veto rules out any `ruled_out`."""

    text: str
    undo: Callable[[], None]
    ruled_out: int | str | None = None


class Sequencer:
    """Decides which trials the display shows next, block by block.

    It reads no clock: the only time that it knows is that of the flips given to `push_flip`. A
    decision takes effect at once, since the cell may be lost at any time, and a veto undoes it.

    Args:
        record: is called with every event that the sequencer makes.
        trial_log: what has been shown already, if the run is being resumed.
        veto_wait_s: how long a decision that ends the protocol waits for a veto.

    Attributes:
        queued_trials: the current trial, then those that the display should have ready.
        finished: why there is nothing more to show; empty until then.
        bar: the `Pose` of the hand-held bar, as a list; None unless that is being shown.
    """

    def __init__(
        self,
        protocol: Protocol,
        placer: StimulusPlacer,
        frame_rate_hz: float,
        record: Callable[[Event], None],
        trial_log: TrialLog | None = None,
        veto_wait_s: float = 0.0,
    ) -> None:
        self.queued_trials: list[tuple[Trial, Scene]] = []
        self.finished = ""
        self.bar: list[float] | None = None
        self._protocol = protocol
        self._placer = placer
        self._frame_rate_hz = frame_rate_hz
        self._on_event = record
        self._trial_log = trial_log or TrialLog()
        self._veto_wait_s = veto_wait_s

        self._started = False
        self._running: RunningBlock | None = None
        self._next_block_index = 0
        self._abort_line_high = False
        self._link_is_down = False
        self._frames_are_waiting = False
        self._now_s = 0.0
        self._last_trial_flip_s = 0.0
        self._trial_spans_s: dict[int, tuple[float, float]] = {}  # (start, end) by trial number.

        self._advice = SteeringAdvice()
        self._stored_measures = self._trial_log.measures
        self._recorded_bar: list[float] | None = None
        self._bar_recorded_s = 0.0
        self._decisions: list[_Decision] = []  # The latest is last, and is vetoed first.
        self._last_switch: _Decision | None = None

    @property
    def vetoable(self) -> str:
        """The text of the decision that a veto would undo; empty if there is none."""
        return self._decisions[-1].text if self._decisions and not self.finished else ""

    def describe(self) -> str:
        """Return the progress through the blocks, or "" for a protocol with one stimulus."""
        if not self._protocol.block:
            return ""
        if not self._running:
            return "between blocks" if self._started and not self.finished else ""
        position = f"block {self._running.start.index + 1} of {len(self._protocol.block)}"
        text = f"{position}: {self._running.describe()}"
        if self._abort_line_high:
            text += ", held by the abort signal"
        elif self._link_is_down and not self.queued_trials:
            text += ", waiting for the link"
        return text

    def start(self) -> None:
        """Begin to queue trials. A resumed run goes on with the block that it had reached."""
        if not self._started:
            self._last_trial_flip_s = self._now_s
            if self._trial_log.blocks:
                self._open_block(self._trial_log.blocks[-1])
        self._started = True
        self._advance()

    def push_flip(self, flip: Flip, frames_are_waiting: bool = False) -> None:
        """Take in a flip: move the time on, and replace any queued trial that has ended.

        Args:
            frames_are_waiting: some have no spikes yet, and so may still be lost.
        """
        self._trial_log.push(flip)
        self._now_s = flip.time_s
        self._frames_are_waiting = frames_are_waiting
        if self._now_s - self._bar_recorded_s >= _BAR_RECORDED_EVERY_S:
            self._record_bar()
        queued_before = len(self.queued_trials)
        if flip.trial:
            self._last_trial_flip_s = flip.time_s
            span_s = self._trial_spans_s.get(flip.trial)
            start_s = span_s[0] if span_s else flip.time_s
            self._trial_spans_s[flip.trial] = start_s, flip.time_s + 1 / self._frame_rate_hz
            # A trial stays queued until its last step has been shown.
            self._filter_queue(
                lambda trial: (trial.number, trial.steps - 1) > (flip.trial, flip.step)
            )
        if len(self.queued_trials) != queued_before or not self.queued_trials:
            self._advance()

    def apply_advice(self, advice: SteeringAdvice) -> None:
        """Take in the engine's latest results, which may end the block or change its stimulus."""
        if advice.time_s < self._advice.time_s:  # A restarted engine is still catching up.
            return
        self._advice = advice
        if running := self._running:
            if reason := running.reason_to_end(advice):
                self._end_block()
                undo = partial(self._record_and_open, replace(running.start, until="time"))
                self._decide(f"{running.block.name} ends: {reason}", undo)
            else:
                if (choice_index := running.better_choice(advice)) is not None:
                    self._switch_stimulus(running, choice_index)
                if regions := running.better_focus(advice):
                    self._concentrate(running, regions)
        self._advance()

    def abort(self, reason: str, time_s: float | None = None) -> None:
        """Abort the trial that was showing at `time_s`, or now, and queue it again.

        This does nothing to a trial that cannot be aborted (see `Trial.whole`).
        """
        at_s = self._now_s if time_s is None else min(time_s, self._now_s)
        aborted = self._trial_log.aborted
        for number, (start_s, end_s) in self._trial_spans_s.items():
            trial = self._trial_log.trials[number]
            if start_s <= at_s < end_s and trial.whole and number not in aborted:
                self._record_action("abort", f"trial {number} is aborted: {reason}", trial=number)
                self._remove_from_queue(number)
        self._advance()

    def set_abort_line(self, held: bool, time_s: float) -> None:
        """Take in a change of the abort line. While it is high, no abortable trial starts."""
        self._abort_line_high = held
        if held:
            self.abort("the abort signal", time_s)
            self.abort("the abort signal")  # The next trial may have begun since `time_s`.
            self._filter_queue(lambda trial: not trial.whole)
        self._advance()

    def set_link_down(self, is_down: bool) -> None:
        """Take in the link's state. While it is down, no trial is queued and no block runs out."""
        if self._link_is_down and not is_down:
            self._last_trial_flip_s = self._now_s  # The engine gets its full time to catch up.
        self._link_is_down = is_down

    def note_lost(self, trial: int, frames: int) -> None:
        """Record that some of a trial's frames cannot be used, so that its block makes them up."""
        self._record_action("lost", "", trial=trial, frames=frames)

    def skip(self) -> None:
        """End the block now. After hand mapping, the bar's pose is taken for the field's."""
        if running := self._running:
            self._record_action("next", f"{running.block.name} was ended by the experimenter")
            self._end_block()
            self._advance()

    def veto(self) -> None:
        """Undo the latest decision that can still be undone."""
        if self.vetoable:
            decision = self._decisions.pop()
            self._record_action("veto", f"vetoed: {decision.text}", ruled_out=decision.ruled_out)
            decision.undo()
            self._advance()

    @property
    def _idle_s(self) -> float:
        """The time since any trial was on the screen."""
        return self._now_s - self._last_trial_flip_s

    def _filter_queue(self, keep: Callable[[Trial], bool]) -> None:
        self.queued_trials = [(trial, scene) for trial, scene in self.queued_trials if keep(trial)]

    def _remove_from_queue(self, number: int) -> None:
        self._filter_queue(lambda trial: trial.number != number)

    def _advance(self) -> None:
        """Queue trials, ending and starting blocks as needed, until there is a reason to wait."""
        while self._started and not self.finished and not self._link_is_down:
            if not self._running and not self._start_next_block():
                return
            assert self._running
            queued = [trial for trial, _ in self.queued_trials]
            ahead_s = sum(trial.steps for trial in queued[1:]) / self._frame_rate_hz
            if ahead_s >= _QUEUE_AHEAD_S or len(queued) >= _MAX_QUEUED_TRIALS:
                return
            trial = self._running.next_trial(queued)
            if trial is None:
                if queued or (self._running.block.trial_s and self._may_need_repeats()):
                    return
                self._end_block()
            elif self._abort_line_high and trial.whole:
                return
            else:
                trial = replace(trial, number=len(self._trial_log.trials) + 1)
                self._record(trial)
                self.queued_trials.append((trial, self._trial_log.scenes[trial.scene]))

    def _may_need_repeats(self) -> bool:
        """Return whether a trial that has been shown may yet turn out to be aborted or lost."""
        return self._idle_s < _LATE_ABORT_WAIT_S or self._frames_are_waiting

    def _start_next_block(self) -> bool:
        """Start the next block. Return False if there is none, or if it must wait for advice."""
        index = self._next_block_index
        if index == len(self._protocol.blocks):
            wait_s = self._veto_wait_s if self._decisions else 0.0
            if self._idle_s >= wait_s:
                self.finished = FINISHED if self._protocol.block else "the time was up"
            return False
        block = self._protocol.blocks[index]
        if block.like:
            self._start_block(index, [self._last_stimulus_of(block.like)])
            return True
        is_steered = any(choice.steer for choice in block.choices)
        if is_steered and self._is_waiting_for_advice():
            return False
        self._steer_and_start_block(index)
        return True

    def _is_waiting_for_advice(self) -> bool:
        """Return whether the engine has yet to take in a finished trial, and still has time to."""
        engine_is_behind = self._advice.trial < self._trial_log.last_done()
        wait_s = _MAX_ADVICE_WAIT_S if self._trial_spans_s else _MAX_RESUMED_WAIT_S
        return engine_is_behind and self._idle_s < wait_s

    def _steer_and_start_block(self, index: int) -> None:
        """Start a block with its stimuli set by the measures so far, and record what changed."""
        block = self._protocol.blocks[index]
        by_hand = _measures_of_bar(self._trial_log.bar) if self._trial_log.bar else {}
        measures = self._stored_measures | by_hand | self._advice.measures
        results = [self._placer.steered(block, choice, measures) for choice in block.choices]
        self._start_block(index, [result.stimulus for result in results])
        results[1:] = [
            result
            for choice, result in zip(block.choices[1:], results[1:], strict=True)
            if choice.suits(self._advice.population is not None)
        ]
        # These dicts drop duplicates and keep the order.
        changes = dict.fromkeys(change for result in results for change in result.changes)
        missing = dict.fromkeys(name for result in results for name in result.missing_measures)
        if missing:
            text = f"{block.name} keeps its own values where there is no {' or '.join(missing)}"
            self._record_action("decision", text)
        if changes:
            unsteered = [self._placer.unsteered(block, choice) for choice in block.choices]
            undo = partial(self._start_block, index, unsteered)
            self._decide(f"{block.name} takes {', '.join(changes)}", undo, measures=measures)

    def _last_stimulus_of(self, block_name: str) -> StimulusSettings:
        """Return the stimulus that a block showed last, or would have shown first."""
        if begun := self._trial_log.begun_in(block_name):
            return stimulus_from_table(self._trial_log.scenes[begun[-1].scene].stimulus)
        starts = [start for start in self._trial_log.blocks if start.name == block_name]
        return stimulus_from_table(starts[-1].stimuli[0])

    def _start_block(self, index: int, stimuli: list[StimulusSettings]) -> None:
        """Start a block from its beginning, with these stimuli as its choices."""
        block = self._protocol.blocks[index]
        start = BlockStart(
            index=index,
            name=block.name,
            since=len(self._trial_log.trials) + 1,
            stimuli=[stimulus.model_dump(mode="json") for stimulus in stimuli],
            first_image=self._trial_log.next_image,
            until=block.until,
        )
        self._record_and_open(start)

    def _record_and_open(self, start: BlockStart) -> None:
        self.queued_trials = []
        self._record(start)
        self._open_block(start)

    def _open_block(self, start: BlockStart) -> None:
        """Make a recorded block the running one. Its trials from `start.since` on still count."""
        logger.debug(
            "Block %s starts, counting from trial %d, with %s.",
            start.name,
            start.since,
            start.stimuli,
        )
        block = self._protocol.blocks[start.index]
        trial_log = self._trial_log
        scenes = build_conditions(self._protocol, start, self._placer, trial_log, self._record)
        self._placer.warn_about(block, [stimulus_from_table(table) for table in start.stimuli])
        self._running = (AdaptingBlock if block.adapt else RunningBlock)(
            block, start, scenes, trial_log, self._frame_rate_hz, self._protocol.seed
        )
        trial_log.next_image = max(trial_log.next_image, self._running.end_image)
        self._next_block_index = start.index + 1
        self.bar = self._recorded_bar = None
        if scenes[0].use == HAND:
            self.bar = list(HandBarSettings.model_validate(scenes[0].stimulus).first_pose)
            if trial_log.begun_in(block.name, start.since):  # The bar goes on from where it was.
                self.bar = self._recorded_bar = trial_log.bar or self.bar
            self._record_bar()

    def _record_bar(self) -> None:
        """Record the hand-held bar's pose if it has moved, so that a resumed run knows it."""
        if self.bar and self.bar != self._recorded_bar:
            self._recorded_bar, self._bar_recorded_s = self.bar, self._now_s
            self._record_action("bar", "", pose=self.bar)

    def _end_block(self) -> None:
        assert self._running
        logger.debug("Block ends: %s.", self._running.describe())
        self._record_bar()
        self.queued_trials = []
        self.bar = None
        self._running = None
        self._decisions = []

    def _switch_stimulus(self, running: RunningBlock, choice_index: int) -> None:
        """Move to another of the block's stimuli. A veto moves back, and rules that one out."""
        previous_index = running.choice_index
        text = (
            f"{running.block.name} moves to {running.describe_switch(choice_index, self._advice)}"
        )

        def undo() -> None:
            running.switch_to(previous_index, self._advice)
            self.queued_trials = []

        running.switch_to(choice_index, self._advice)
        self.queued_trials = []
        # Only the latest switch can be vetoed.
        self._decisions = [
            decision for decision in self._decisions if decision is not self._last_switch
        ]
        self._decide(text, undo, choice_index)
        self._last_switch = self._decisions[-1]

    def _concentrate(self, running: RunningBlock, regions: list[Region]) -> None:
        """Thin the block's dots outside some regions. A veto evens them out again, for good."""
        self._set_focus(running, regions)
        text = f"{running.block.name} concentrates on the {len(regions)} region(s) with fields"
        self._decide(text, partial(self._set_focus, running, []), FOCUS)

    def _set_focus(self, running: RunningBlock, regions: list[Region]) -> None:
        """Record the block's start again with this focus, and go on with the same map."""
        focus = [list(region) for region in regions]
        stimuli = [{**table, "focus": focus} for table in running.start.stimuli]
        running.start = replace(running.start, stimuli=stimuli)
        self._record(running.start)
        running.scenes = build_conditions(
            self._protocol, running.start, self._placer, self._trial_log, self._record
        )
        self.queued_trials = []

    def _decide(
        self, text: str, undo: Callable[[], None], ruled_out: int | str | None = None, **values: Any
    ) -> None:
        """Record a decision that has just been carried out, and keep `undo` for a veto."""
        self._decisions.append(_Decision(text, undo, ruled_out))
        self._record_action("decision", text, unit=self._advice.unit, **values)

    def _record_action(self, name: str, text: str, **values: Any) -> None:
        shown_s = sum(self._trial_log.frames_shown.values()) / self._frame_rate_hz
        self._record(Action(name, self._now_s, shown_s, text, values))

    def _record(self, event: Event) -> None:
        self._trial_log.push(event)
        self._on_event(event)


def _measures_of_bar(pose: list[float]) -> dict[str, float]:
    """Return the measures of a field that a hand-held bar has been left on."""
    x_deg, y_deg, orientation_deg, length_deg, *_ = pose
    return {
        "x": x_deg,
        "y": y_deg,
        "size": length_deg,
        "orientation": orientation_deg % 180,
        "direction": (orientation_deg - 90) % 360,
    }
