"""`rigtool preview`: a protocol's blocks as they are written, with nothing recorded."""

import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from rigtool.core.console import Interrupts
from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.events import BlockStart, Event, Flip
from rigtool.core.files import atomic_write
from rigtool.core.grid import Grid
from rigtool.experiment.stimulus_cache import StimulusCache
from rigtool.rig.bus.messages import RUNNING, Command, Report, Status
from rigtool.rig.display.timing import RefreshRate
from rigtool.run import sequencer_commands
from rigtool.run.plan import RunPlan
from rigtool.run.process_group import ProcessGroup, error_for_exit
from rigtool.settings.block import Block
from rigtool.settings.protocol import Protocol
from rigtool.settings.stimulus import StimulusSettings
from stimuli.base import WHITE

logger = logging.getLogger(__name__)

_STILLS = 4
_STILL_COLS = 320


def preview_plan(plan: RunPlan, only: str | None, picture: Path | None, seconds: float) -> None:
    """List the blocks; then draw them in `picture`, or show `seconds` of each on the screen."""
    protocol = plan.protocol
    if only and only not in (names := [block.name for block in protocol.blocks]):
        raise RigtoolError(f"There is no block {only!r}. {suggest_name(only, names)}")
    placer = plan.placer(plan.expected_refresh.hz)
    plan.written(placer)
    shown = []
    for block in (each for each in protocol.blocks if only in (None, each.name)):
        source = next(each for each in protocol.blocks if each.name == (block.like or block.name))
        stimuli = [placer.as_written(source, choice) for choice in source.choices]
        print(_describe(block, stimuli), flush=True)
        shown += [(block, stimulus) for stimulus in stimuli[: 1 if block.like else None]]
    print(f"At most {protocol.longest_s / 60:.1f} minutes in all.", flush=True)
    if picture:
        _draw(plan, shown, picture)
        print(f"Picture: {picture}")
    elif seconds:
        _show(replace(plan, protocol=_shortened(protocol, shown, seconds)))


def _describe(block: Block, stimuli: list[StimulusSettings]) -> str:
    alike = Counter(f"{s.kind} ({s.size_deg:.3g}°, {s.shape[0]} x {s.shape[1]})" for s in stimuli)
    kinds = " or ".join(kind + f" in {count} forms" * (count > 1) for kind, count in alike.items())
    words = [f"the stimulus of {block.like}" if block.like else kinds]
    if block.trial_s:
        words.append(f"{block.trial_count} trials of {block.trial_s:g} s")
    words += [f"{len(values)} of {key}" for key, values in block.varied.items()]
    words += [f"{key} = {rule}" for key, rule in block.steer.items()]
    words += [f"until {block.until}"] * (block.until != "time")
    return f"{block.name:18}{block.longest_s:6.0f} s  {'; '.join(words)}"


def _shortened(
    protocol: Protocol, shown: list[tuple[Block, StimulusSettings]], seconds: float
) -> Protocol:
    """A few of each block's conditions, with no steering."""
    blocks: list[Block] = []
    for block, stimulus in shown:
        conditions = [own for _, own in block.conditions(stimulus)]
        some = conditions[:: -(-len(conditions) // _STILLS)]
        for own in some:
            name = f"{block.name[:30]}-{len(blocks) + 1}"
            blocks.append(Block(name=name, stimulus=own, duration_s=seconds / len(some)))
    return Protocol(block=tuple(blocks))


def _show(plan: RunPlan) -> None:
    with (
        Interrupts() as interrupts,
        ProcessGroup(Status("run", "", 0.0, state=RUNNING)) as processes,
    ):
        plan.start_display(processes.children)
        sequencer = None
        while not interrupts.count and not (sequencer and sequencer.finished):
            for message in processes.receive(timeout_s=0.01):
                if isinstance(message, Command):  # The window was closed.
                    return
                if isinstance(message, Flip) and sequencer:
                    sequencer.watch(message)
                elif isinstance(message, Report) and message.is_failure:
                    raise error_for_exit(message)
                elif isinstance(message, Report):
                    sequencer = plan.sequencer(
                        plan.header(RefreshRate(**message.values)), _announce
                    )
                    sequencer.start()
            processes.publish(
                bool(sequencer and sequencer_commands.update_status(sequencer, processes.status))
            )


def _announce(event: Event) -> None:
    if isinstance(event, BlockStart):
        logger.info(f"Showing {event.name.rpartition('-')[0]} ...")


def _draw(plan: RunPlan, shown: list[tuple[Block, StimulusSettings]], path: Path) -> None:
    """Each stimulus in its place on the screen."""
    from matplotlib.figure import Figure

    screen, stimulus_cache = (
        plan.rig.screen,
        StimulusCache(plan.rig.screen, plan.expected_refresh.hz),
    )
    (width, height), step = screen.size_px, screen.size_px[0] / _STILL_COLS
    canvas = Grid(round(height / step), _STILL_COLS, (step, step), (width / 2, height / 2))
    centres = canvas.centres()
    figure = Figure((3 * _STILLS, (3 * height / width + 0.3) * len(shown)), layout="constrained")
    for row, (block, stimulus) in zip(
        figure.subplots(len(shown), _STILLS, squeeze=False), shown, strict=True
    ):
        conditions = block.conditions(stimulus)
        for number, axes in enumerate(row):
            built, drawn = stimulus_cache.build(
                conditions[number * len(conditions) // _STILLS][1].model_dump()
            )
            image = built.image(100 * number)
            pixel = (drawn.width_px / image.shape[1], drawn.height_px / image.shape[0])
            at = Grid(
                len(image), image.shape[1], pixel, drawn.centre_px, drawn.rotation_deg
            ).checks_at(centres)
            still = np.where(at < 0, 0, image.ravel()[at])
            axes.imshow(still, "gray", vmin=-WHITE, vmax=WHITE)
            axes.set(xticks=[], yticks=[], title=f"{block.name}: {stimulus.kind}" * (not number))
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=90)
