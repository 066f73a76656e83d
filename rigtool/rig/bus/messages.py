"""What rigtool's own processes say to each other. None of this is public or stored."""

from dataclasses import dataclass, field
from typing import TypedDict

from rigtool.core.events import Scene, Trial

STARTING = "starting"
READY = "ready"
RUNNING = "running"
PAUSED = "paused"
STOPPED = "stopped"


class Addresses(TypedDict):
    inbox: str
    outbox: str


@dataclass
class Status:
    """The whole state of a run or replay. It is repeated, so a lost copy changes nothing.

    Attributes:
        mode: "run", "simulate", "fast" or "replay".
        notice: what is being waited for, or why the run stopped.
        alarm: what needs the experimenter now.
        warnings: what needs a look, but not at once.
        complete: every flip and spike is now in the session.
        unit: the index of the unit that snapshots should describe.
        model: the index of the model that they should show; -1 for the one that predicts best.
        back: how many blocks back the trials that they show should be.
        snapshots: the address that they are published on.
        block: where the protocol is, in words; empty if it has only one stimulus.
        cues: the trial being shown and those to come, each as [trial, scene].
        vetoable: the decision that a veto would undo.
        bar: the hand-held bar's pose, while there is one.
    """

    mode: str
    session: str
    duration_s: float
    state: str = STARTING
    stimulus_s: float = 0.0
    speed: float = 1.0
    notice: str = ""
    alarm: str = ""
    link: str = ""
    warnings: list[str] = field(default_factory=list)
    dropped: int = 0
    vsync: bool | None = None
    notes: list[str] = field(default_factory=list)
    complete: bool = False
    unit: int = 0
    model: int = -1
    back: int = 0
    snapshots: str = ""
    block: str = ""
    queued_trials: list = field(default_factory=list)
    vetoable: str = ""
    bar: list[float] | None = None

    def parse_queue(self) -> list[tuple[Trial, Scene]]:
        return [(Trial(**trial), Scene(**scene)) for trial, scene in self.queued_trials]

    def choose(self, command: "Command") -> None:
        """Follow a command that says what to look at; ignore any other."""
        if command.name in ("unit", "model", "back"):
            setattr(self, command.name, max(-(command.name == "model"), int(command.value)))


@dataclass(frozen=True)
class Command:
    """A request: "start", "pause", "stop", "note", "unit", "model", "back", "speed" or "seek";
    and for the blocks, "abort", "next", "veto", "bar" or "advice"."""

    name: str
    text: str = ""
    value: float = 0.0
    values: dict = field(default_factory=dict)

    def checked(self) -> "Command":
        """Raises ValueError or TypeError if it came with fields that make no sense."""
        if not (isinstance(self.name, str) and isinstance(self.text, str)):
            raise TypeError("a command's name and text must be text")
        if not isinstance(self.values, dict):
            raise TypeError("a command's values must be a map")
        if not -1 <= self.value < 1e12:
            raise ValueError("a command's value is out of range")
        return self


@dataclass(frozen=True)
class Report:
    """News from a process: "ready", "verdict", "finished", "refused", "failed" or "closed"."""

    sender: str
    name: str
    text: str = ""
    values: dict = field(default_factory=dict)

    @property
    def is_failure(self) -> bool:
        return self.name in ("refused", "failed")
