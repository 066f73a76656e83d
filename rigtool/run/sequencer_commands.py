"""Connecting the sequencer to a live run: commands go in, and its queue of trials comes out."""

import math
from contextlib import suppress

import pydantic

from rigtool.experiment.advice import SteeringAdvice
from rigtool.experiment.sequencer import Sequencer
from rigtool.rig.bus.messages import Command, Status
from stimuli.hand_bar import Pose

_POSE = pydantic.TypeAdapter(Pose)


def apply_command(sequencer: Sequencer, command: Command) -> None:
    """Pass a command to the sequencer. One that is not about blocks, or is invalid, is ignored."""
    with suppress(pydantic.ValidationError):
        if command.name == "advice":
            sequencer.apply_advice(SteeringAdvice.model_validate(command.values))
        elif command.name == "bar" and sequencer.bar:
            pose = _POSE.validate_python(command.values)
            if all(map(math.isfinite, pose)):
                sequencer.bar = list(pose)
    if command.name == "abort":
        sequencer.abort("by the experimenter")
    elif command.name == "pause":
        sequencer.abort("a pause")
    elif command.name == "next":
        sequencer.skip()
    elif command.name == "veto":
        sequencer.veto()


def update_status(sequencer: Sequencer, status: Status) -> bool:
    """Copy the sequencer's state to the status, and return whether the queue of trials changed."""
    queue = [[vars(trial), vars(scene)] for trial, scene in sequencer.queued_trials]
    changed = [trial for trial, _ in queue] != [trial for trial, _ in status.queued_trials]
    status.queued_trials = queue
    status.block = sequencer.describe()
    status.vetoable = sequencer.vetoable
    status.bar = sequencer.bar
    return changed
