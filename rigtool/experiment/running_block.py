"""One block as it runs: its scenes, its next trial, and whether the results end it."""

from collections import Counter
from dataclasses import replace

from rigtool.core.events import BlockStart, Scene, Trial
from rigtool.experiment.advice import SteeringAdvice
from rigtool.experiment.schedule import plan_trials, usual_trial
from rigtool.experiment.stimulus_choice import better_stimulus, time_on_s
from rigtool.experiment.trial_log import TrialLog
from rigtool.settings.block import Block


class RunningBlock:
    """What is left to show always follows from the ledger.

    Attributes:
        scenes: one for each condition; or for each stimulus, which is then an *arm* of a race.
        arm: the index of the one that is on.
        barred: the arms that a veto has ruled out.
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
        self.block, self.start, self.scenes = block, start, scenes
        self._trial_log, self._rate_hz, self._plan = trial_log, frame_rate_hz, list[Trial]()
        if block.trial_s:
            self._plan = plan_trials(
                block, scenes, start.first_image, frame_rate_hz, [seed, start.index]
            )
        numbers = [scene.number for scene in scenes]
        begun = [trial.scene for trial in self._begun() if trial.scene in numbers]
        self.arm = numbers.index(begun[-1]) if begun and block.alternatives else 0
        self.barred: set[int] = set()
        self._turn_from_s, self._done = 0.0, 0

    @property
    def last_image(self) -> int:
        """One past the last that its planned trials use."""
        return max((t.first + t.frames // self.scenes[0].hold for t in self._plan), default=0)

    def next_trial(self, cued: list[Trial]) -> Trial | None:
        """Those that were aborted or cut off come again after all the others."""
        begun = self._begun()
        if self._plan:
            done = {trial.slot for trial in begun if self._trial_log.is_done(trial)}
            self._done, taken = len(done), done | {trial.slot for trial in cued}
            tries = Counter(trial.slot for trial in begun)
            left = (trial for trial in self._plan if trial.slot not in taken)
            return min(left, key=lambda trial: tries[trial.slot], default=None)
        scene = self.scenes[self.arm]
        shown = sum(max(0, self._trial_log.shown[t.number] - t.blank_frames) for t in begun)
        left_s = (self.block.duration_s or 0) - shown / self._rate_hz
        if cued or left_s * self._rate_hz < scene.hold / 2:
            return None
        trial = usual_trial(self.block, scene, left_s, self._rate_hz)
        return replace(trial, first=self._trial_log.next_image)

    def describe(self) -> str:
        if not self._plan:
            return self.block.name
        return f"{self.block.name}, {self._done} of {len(self._plan)} trials"

    def reason_to_end(self, advice: SteeringAdvice) -> str:
        news, until = advice.of(self.scenes[self.arm].group), self.start.until
        if news is None or advice.trial < self.start.since:
            return ""
        if until == "located" and news.located:
            return f"unit {advice.unit} is located"
        if until == "precise" and news.vaf_se is not None and news.vaf_se <= self.block.precision:
            return (
                f"the explainable VAF of unit {advice.unit} is {news.vaf:.0f} ± {news.vaf_se:.1f}%"
            )
        return news.finished * (until == "converged")

    def better_stimulus(self, advice: SteeringAdvice) -> int | None:
        if not self.block.alternatives:
            return None
        news = advice.of(self.scenes[self.arm].group)
        if self.block.choices[self.arm].only_complex and news and news.located:
            return None  # The others would be judged by what a simple cell gains from a spike.
        is_complex = any(news.looks_complex for news in advice.maps)
        unfit = {
            n for n, own in enumerate(self.block.choices) if own.only_complex and not is_complex
        }
        closed = (self.barred | unfit) - {self.arm}
        arms = [scene for arm, scene in enumerate(self.scenes) if arm not in closed]
        better = better_stimulus(arms, self.scenes[self.arm], self._turn_from_s, advice)
        return self.scenes.index(better) if better else None

    def move_to(self, arm: int, advice: SteeringAdvice) -> None:
        self.arm, self._turn_from_s = arm, time_on_s(self.scenes[arm], advice)

    def _begun(self) -> list[Trial]:
        return self._trial_log.begun_in(self.block.name, self.start.since)
