"""The sequencer in a live run: it hears commands and the abort line, and sets the status' cues."""

import math
from contextlib import suppress

import pydantic

from rigtool.experiment.advice import SteeringAdvice
from rigtool.experiment.sequencer import Sequencer
from rigtool.rig.bus.messages import Command, Status
from stimuli.hand_bar import Pose


def apply_command(sequencer: Sequencer, command: Command) -> None:
    """Ignores any command that is not for the blocks, or makes no sense."""
    with suppress(pydantic.ValidationError):
        if command.name == "advice":
            sequencer.apply_advice(SteeringAdvice.model_validate(command.values))
        elif command.name == "bar" and sequencer.bar:
            pose = _POSE.validate_python(command.values)
            sequencer.bar = list(pose) if all(map(math.isfinite, pose)) else sequencer.bar
    if command.name in ("abort", "pause"):
        sequencer.abort("by the experimenter" if command.name == "abort" else "a pause")
    elif command.name == "next":
        sequencer.skip()
    elif command.name == "veto":
        sequencer.veto()


def update_status(sequencer: Sequencer, status: Status) -> bool:
    """Returns whether the display must be told at once."""
    queued_trials = [[vars(trial), vars(scene)] for trial, scene in sequencer.queued_trials]
    changed = [cue[0] for cue in queued_trials] != [cue[0] for cue in status.queued_trials]
    status.block = sequencer.describe()
    status.queued_trials, status.vetoable, status.bar = (
        queued_trials,
        sequencer.vetoable,
        sequencer.bar,
    )
    return changed


_POSE = pydantic.TypeAdapter(Pose)
