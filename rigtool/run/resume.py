"""Working out how far an interrupted session had come, for `rigtool resume`."""

from dataclasses import dataclass

from rigtool.core.events import Action, BlockStart, Flip, Scene, Trial
from rigtool.experiment.running_block import MIN_MADE_UP_S
from rigtool.experiment.sequencer import FINISHED
from rigtool.experiment.trial_log import TrialLog
from rigtool.run.recorder import stimulus_between_s
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader
from rigtool.settings.protocol import Protocol


@dataclass(frozen=True)
class InterruptedSession:
    """What a session already holds, so that a run can go on from it.

    Attributes:
        shown_s: the time for which the stimulus was up, measured between flips.
        trial_log: the trials and frames that were shown.
        notes: the experimenter's notes, as the viewer lists them.
        finished: a run stopped because the protocol's last block had ended.
    """

    header: Header
    shown_s: float
    trial_log: TrialLog
    notes: list[str]
    finished: bool

    @classmethod
    def read(cls, session: SessionReader) -> "InterruptedSession":
        """Read a session's progress from its events."""
        header = session.header
        trial_log = TrialLog()
        shown_s = 0.0
        last_flip = None
        for event in session.events_of(Flip, Trial, Scene, BlockStart, Action):
            trial_log.push(event)
            if isinstance(event, Flip):
                shown_s += stimulus_between_s(last_flip, event, header)
                last_flip = event
        actions = session.actions()
        return cls(
            header,
            shown_s=shown_s,
            trial_log=trial_log,
            notes=[action.line for action in actions if action.name == "note"],
            finished=any(action.name == "stop" and action.text == FINISHED for action in actions),
        )

    @property
    def lost_s(self) -> float:
        """How much of `shown_s` is known to be of no use."""
        return self.trial_log.frames_lost.total() / self.header.frame_rate_hz

    def ran_to_its_end(self, protocol: Protocol) -> bool:
        """Return whether the protocol has nothing left to show.

        A run ends when either its measured time or its count of frames reaches the limit, so both
        are checked. They differ: a dropped flip adds time but no frame, and the last frame before a
        crash has no next flip to measure its time by.
        """
        frame_s = 1 / self.header.frame_rate_hz
        frames_s = sum(self.trial_log.frames_shown.values()) * frame_s
        lost_s = self.lost_s if self.lost_s >= MIN_MADE_UP_S else 0.0
        usable_s = max(self.shown_s, frames_s) - lost_s
        return self.finished or usable_s > protocol.limit_s - frame_s / 2
