"""One block as it runs: its scenes, its next trial, and whether the results end it."""

from collections import Counter
from dataclasses import replace

from rigtool.core.events import BlockStart, Scene, Trial
from rigtool.experiment.advice import SteeringAdvice
from rigtool.experiment.schedule import plan_trials, trial_template
from rigtool.experiment.stimulus_choice import better_stimulus, time_shown_s
from rigtool.experiment.trial_log import TrialLog
from rigtool.settings.block import Block
from stimuli.locally_sparse import Region

# A cell that looks complex sees the first `only_complex` stimulus for this long, whatever its rate.
_COMPLEX_TRIAL_S = 15.0
# A planned trial is shown again until this share of its length has been recorded with its spikes.
_MIN_USABLE_SHARE = 0.9

MIN_MADE_UP_S = 0.5
"""A block with `duration_s` makes up for the time that it has lost, if that is at least this."""


class RunningBlock:
    """The block that is being shown.

    A block with `trial_s` follows a plan of trials. One with `duration_s` shows a single long
    trial, and begins another for the time that is left whenever it changes stimulus. Either way,
    what is left to show is worked out from the trial log, so a resumed run carries on correctly.

    Attributes:
        scenes: one for each condition; or, in a block with alternatives, for each of its `choices`.
        choice_index: the index in `block.choices` of the stimulus that is being shown.
    """

    def __init__(
        self,
        block: Block,
        start: BlockStart,
        scenes: list[Scene],
        trial_log: TrialLog,
        frame_rate_hz: float,
        seed: int,
    ) -> None:
        self.block = block
        self.start = start
        self.scenes = scenes
        self.choice_index = 0
        self._trial_log = trial_log
        self._frame_rate_hz = frame_rate_hz
        self._plan: list[Trial] = []
        self._done_count = 0
        # For how long the current stimulus had already been shown when it was last chosen.
        self._shown_before_s = 0.0
        if block.trial_s:
            self._plan = plan_trials(
                block, scenes, start.first_image, frame_rate_hz, [seed, start.index]
            )
        if len(block.choices) > 1:  # A block that is taken up again goes on with its last stimulus.
            numbers = [scene.number for scene in scenes]
            shown = [trial.scene for trial in self._begun_trials() if trial.scene in numbers]
            if shown:
                self.choice_index = numbers.index(shown[-1])

    @property
    def end_image(self) -> int:
        """One past the index of the last image that the planned trials use."""
        hold = self.scenes[0].hold
        return max((trial.first + trial.frames // hold for trial in self._plan), default=0)

    def next_trial(self, queued: list[Trial]) -> Trial | None:
        """Return the trial to show after those in `queued`, still unnumbered, or None."""
        if self._plan:
            return self._next_planned_trial(queued)
        return None if queued else self._trial_for_time_left()

    def describe(self) -> str:
        """Return the block's name, with the count of finished trials if it has a plan."""
        if not self._plan:
            return self.block.name
        return f"{self.block.name}, {self._done_count} of {len(self._plan)} trials"

    def reason_to_end(self, advice: SteeringAdvice) -> str:
        """Return why the block's `until` condition is met, or "" if it is not."""
        if advice.trial < self.start.since:
            return ""
        until, survey = self.start.until, advice.survey
        if until == "surveyed":
            return survey.finished if survey and survey.group == self._scene.group else ""
        status = advice.map_status(self._scene.group)
        if status is None:
            return ""
        if until == "located" and status.located:
            if advice.population is not None:
                return f"{advice.population} unit(s) are located"
            return f"unit {advice.unit} is located"
        is_precise = status.vaf_se is not None and status.vaf_se <= self.block.precision
        if until == "precise" and is_precise:
            vaf = f"{status.vaf:.0f} ± {status.vaf_se:.1f}%"
            return f"the explainable VAF of unit {advice.unit} is {vaf}"
        return status.finished if until == "converged" else ""

    def better_choice(self, advice: SteeringAdvice) -> int | None:
        """Return the index of the choice to switch to, or None to keep the current stimulus."""
        if not self.block.alternatives:
            return None
        status = advice.map_status(self._scene.group)
        if self.block.choices[self.choice_index].only_complex and status and status.looks_complex:
            return None  # The others would be judged by what a simple cell gains from a spike.
        excluded = self._trial_log.ruled_out | {
            index
            for index, each in enumerate(self.block.choices)
            if not each.suits(advice.population is not None)
        }
        for_complex = {index for index, each in enumerate(self.block.choices) if each.only_complex}
        if not any(each.looks_complex for each in advice.maps):
            excluded |= for_complex
        elif for_complex - excluded and not (
            status and status.located and not status.looks_complex
        ):
            first = min(for_complex - excluded)
            if time_shown_s(self.scenes[first], advice) < _COMPLEX_TRIAL_S:
                return None if first == self.choice_index else first
        excluded.discard(self.choice_index)
        candidates = [scene for index, scene in enumerate(self.scenes) if index not in excluded]
        better = better_stimulus(candidates, self._scene, self._shown_before_s, advice)
        return self.scenes.index(better) if better else None

    def switch_to(self, choice_index: int, advice: SteeringAdvice) -> None:
        """Show another of the block's stimuli from the next trial on."""
        self.choice_index = choice_index
        self._shown_before_s = time_shown_s(self._scene, advice)

    def describe_switch(self, choice_index: int, advice: SteeringAdvice) -> str:
        """Return the stimulus of a choice, and why it is next."""
        scene = self.scenes[choice_index]
        was_tried = time_shown_s(scene, advice) != 0
        why = "is gaining accuracy fastest" if was_tried else "has not been tried"
        return f"{scene.label}, which {why}"

    def better_focus(self, advice: SteeringAdvice) -> list[Region] | None:
        """Return None: only an `AdaptingBlock` has regions to concentrate on."""
        return None

    @property
    def _scene(self) -> Scene:
        return self.scenes[self.choice_index]

    def _begun_trials(self) -> list[Trial]:
        return self._trial_log.begun_in(self.block.name, self.start.since)

    def _next_planned_trial(self, queued: list[Trial]) -> Trial | None:
        """Follow the plan. Trials that were aborted, cut off or lost come again after the rest."""
        begun = self._begun_trials()
        usable_frames: Counter[int] = Counter()
        done_slots = set()
        for trial in filter(self._trial_log.is_done, begun):
            lost_frames = self._trial_log.frames_lost[trial.number]
            usable_frames[trial.slot] += max(0, trial.steps - lost_frames)
            if usable_frames[trial.slot] >= _MIN_USABLE_SHARE * trial.steps:
                done_slots.add(trial.slot)
        self._done_count = len(done_slots)
        taken_slots = done_slots | {trial.slot for trial in queued}
        attempts = Counter(trial.slot for trial in begun)
        remaining = (trial for trial in self._plan if trial.slot not in taken_slots)
        return min(remaining, key=lambda trial: attempts[trial.slot], default=None)

    def _trial_for_time_left(self) -> Trial | None:
        """Return a trial for the rest of `duration_s`, or None if next to nothing is left."""
        begun, log = self._begun_trials(), self._trial_log
        shown = sum(max(0, log.frames_shown[trial.number] - trial.blank_frames) for trial in begun)
        lost = min(shown, sum(log.frames_lost[trial.number] for trial in begun))
        left_s = (self.block.duration_s or 0) - (shown - lost) / self._frame_rate_hz
        was_all_shown = left_s * self._frame_rate_hz - lost < self._scene.hold / 2
        if was_all_shown and left_s < max(MIN_MADE_UP_S, self._scene.hold / self._frame_rate_hz):
            return None
        trial = trial_template(self.block, self._scene, left_s, self._frame_rate_hz)
        return replace(trial, first=self._trial_log.next_image)
