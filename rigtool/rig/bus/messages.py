"""The messages between rigtool's own processes.

They are neither public nor stored. But `Status` and `Command` also pass between two computers, by
field name (see `remote`).
"""

from dataclasses import dataclass, field
from typing import TypedDict

from rigtool.core.events import Scene, Trial

# The values of `Status.state`.
STARTING = "starting"
READY = "ready"
RUNNING = "running"
PAUSED = "paused"
STOPPED = "stopped"


class Addresses(TypedDict):
    """The hub's two addresses: it receives on `inbox`, and publishes on `outbox`."""

    inbox: str
    outbox: str


@dataclass
class Status:
    """The whole state of a run or replay.

    The controller publishes it again and again, so a lost copy changes nothing.

    Attributes:
        mode: "run", "simulate", "fast" or "replay".
        session: the session's folder.
        stimulus_s: how much stimulus has been shown.
        lost_s: how much of that cannot be used, and so does not count towards `duration_s`.
        speed: a replay's, as a multiple of real time.
        notice: what is being waited for, or why the run stopped.
        alarm: what needs the experimenter now.
        link: the state of the connection to the acquisition system, in words.
        warnings: what needs a look, but not at once.
        dropped: how many refreshes the display has missed.
        vsync: whether flips are locked to the monitor; None if that is not known.
        complete: every flip and spike is now in the session.
        unit: the index of the unit that snapshots should describe.
        model: the index of the model that they should show; -1 for the one that predicts best.
        back: how many blocks back the trials that they show should be.
        snapshots: the address that they are published on.
        block: where the protocol is, in words; empty if it has only one stimulus.
        queued_trials: the trial being shown and those to come, each as [trial, scene].
        vetoable: the decision that a veto would undo.
        bar: the hand-held bar's pose, while there is one.
    """

    mode: str
    session: str
    duration_s: float
    state: str = STARTING
    stimulus_s: float = 0.0
    lost_s: float = 0.0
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

    @property
    def usable_s(self) -> float:
        """How much of `duration_s` has been recorded."""
        return max(0.0, self.stimulus_s - self.lost_s)

    def parse_queue(self) -> list[tuple[Trial, Scene]]:
        """Return `queued_trials` as objects, since they arrive from the bus as dicts."""
        return [(Trial(**trial), Scene(**scene)) for trial, scene in self.queued_trials]

    def apply_selection(self, command: "Command") -> None:
        """Apply a command that selects `unit`, `model` or `back`, and ignore any other."""
        if command.name in ("unit", "model", "back"):
            lowest = -1 if command.name == "model" else 0
            setattr(self, command.name, max(lowest, int(command.value)))


@dataclass(frozen=True)
class Command:
    """A request to the controller.

    Attributes:
        name: "start", "pause", "stop", "note", "unit", "model", "back", "speed" or "seek"; or, for
            a protocol's blocks, "abort", "next", "veto", "bar" or "advice".
        text, value, values: its argument, in whichever of these suits.
    """

    name: str
    text: str = ""
    value: float = 0.0
    values: dict = field(default_factory=dict)

    def validated(self) -> "Command":
        """Return this command, or raise TypeError or ValueError if a field makes no sense."""
        if not (isinstance(self.name, str) and isinstance(self.text, str)):
            raise TypeError("a command's name and text must be text")
        if not isinstance(self.values, dict):
            raise TypeError("a command's values must be a map")
        if not -1 <= self.value < 1e12:
            raise ValueError("a command's value is out of range")
        return self


@dataclass(frozen=True)
class Report:
    """A child process's message to the controller.

    Attributes:
        sender: the process's role, such as "display".
        name: "ready", "alive", "verdict", "finishing", "finished", "closed", "refused" (its input
            was bad) or "failed" (it crashed).
    """

    sender: str
    name: str
    text: str = ""
    values: dict = field(default_factory=dict)

    @property
    def is_failure(self) -> bool:
        """Whether the process could not go on."""
        return self.name in ("refused", "failed")
