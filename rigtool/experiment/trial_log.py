"""What has been shown so far. It is built from a session's events, so a resumed run has it too."""

from collections.abc import Iterable

from rigtool.core.events import Action, BlockStart, Event, Flip, Scene, Trial


class TrialLog:
    """Attributes:
    shown: for each trial that has begun, how many of its frames have been on the screen.
    next_image: the first that no trial has shown or been promised.
    """

    def __init__(self, events: Iterable[Event] = ()) -> None:
        self.blocks: list[BlockStart] = []
        self.scenes: list[Scene] = []
        self.trials: dict[int, Trial] = {}
        self.shown: dict[int, int] = {}
        self.aborted: set[int] = set()
        self.next_image = 0
        for event in events:
            self.push(event)

    def push(self, event: Event) -> None:
        if isinstance(event, Flip) and (trial := self.trials.get(event.trial)):
            self.shown[trial.number] = event.step + 1
            self.next_image = max(self.next_image, event.index + 1)
        elif isinstance(event, Trial):
            self.trials[event.number] = event
        elif isinstance(event, Scene):
            self.scenes.append(event)
        elif isinstance(event, BlockStart):
            self.blocks.append(event)
        elif isinstance(event, Action) and event.name == "abort":
            self.aborted.add(event.values["trial"])

    def is_done(self, trial: Trial) -> bool:
        return self.shown.get(trial.number, 0) >= trial.steps and trial.number not in self.aborted

    def begun_in(self, block: str, since: int = 0) -> list[Trial]:
        """In order."""
        begun = (self.trials[number] for number in self.shown if number >= since)
        return [trial for trial in begun if self.scenes[trial.scene].block == block]
