"""Numbering scenes, and deciding which of them add to the same map or tuning curve."""

from collections.abc import Callable
from dataclasses import replace

from rigtool.core.events import HAND, MAP, TUNING, BlockStart, Event, Scene
from rigtool.experiment.stimulus_placer import StimulusPlacer
from rigtool.experiment.trial_log import TrialLog
from rigtool.settings.block import Block
from rigtool.settings.protocol import Protocol
from rigtool.settings.stimulus import StimulusSettings, stimulus_from_table


def first_stimulus(protocol: Protocol, placer: StimulusPlacer) -> StimulusSettings:
    """Return the stimulus that a session's header describes, before any steering.

    That is the first one that makes a map; or, if none does, the first of all.
    """
    blocks = [block for block in protocol.blocks if block.stimulus]
    block = next((block for block in blocks if block_use(block) == MAP), blocks[0])
    _, stimulus = block.conditions(placer.unsteered(block, block))[0]
    return stimulus


def block_use(block: Block) -> str:
    """Return what a block's responses add to: `MAP`, `TUNING` or `HAND`."""
    if block.makes_map:
        return MAP
    return HAND if block.stimulus and block.stimulus.kind == "hand-bar" else TUNING


def build_conditions(
    protocol: Protocol,
    start: BlockStart,
    placer: StimulusPlacer,
    trial_log: TrialLog,
    record: Callable[[Event], None],
) -> list[Scene]:
    """Return a block's scenes: one for each condition, or for each alternative stimulus.

    Stimuli that differ in nothing but their seed add to one map, as do those that a block pools.

    Args:
        record: is called with each scene that is new to the session, and must add it to
            `trial_log`. A scene that the session already has is reused.
    """
    block = protocol.blocks[start.index]
    by_name = {other.name: other for other in protocol.blocks}
    use = block_use(by_name[block.like] if block.like else block)
    header_delay_s = placer.scan_delay_s(first_stimulus(protocol, placer))
    conditions = [
        condition
        for table in start.stimuli
        for condition in block.conditions(stimulus_from_table(table))
    ]
    previous_map = _previous_map(trial_log, start)
    # Another kind of stimulus for a complex cell, such as gratings, needs a model of its own.
    never_pooled = {
        index
        for index, choice in enumerate(block.choices)
        if choice.only_complex and start.stimuli[index]["kind"] != start.stimuli[0]["kind"]
    }
    scenes: list[Scene] = []
    pooled_scenes: list[Scene] = []
    for index, (values, stimulus) in enumerate(conditions):
        is_pooled = block.pool and index not in never_pooled
        scene = Scene(
            number=len(trial_log.scenes),
            block=block.name,
            use=use,
            group=max((other.group + 1 for other in trial_log.scenes), default=0),
            stimulus=stimulus.model_dump(mode="json"),
            geometry=placer.geometry(stimulus).model_dump(mode="json"),
            hold=stimulus.hold_refreshes // protocol.hold_refreshes,
            values=values,
            limit_s=block.longest_s,
            scan_delay_s=placer.scan_delay_s(stimulus) - header_delay_s,
            inherits=previous_map if is_pooled else None,
        )

        # The scene has a new group, unless it belongs in that of another scene.
        alike = [other for other in trial_log.scenes if _are_alike(scene, other)]
        on_same_grid = [other for other in pooled_scenes if _on_same_grid(scene, other)]
        if is_pooled and on_same_grid:
            scene = replace(scene, group=on_same_grid[0].group)
        elif (use != MAP or block.adapt) and scenes:  # They make one tuning curve, or one map.
            scene = replace(scene, group=scenes[0].group)
        elif alike:
            scene = replace(scene, group=alike[-1].group)

        identical = [other for other in alike if replace(scene, number=other.number) == other]
        if identical:
            scene = identical[0]
        else:
            record(scene)
        scenes.append(scene)
        if is_pooled:
            pooled_scenes.append(scene)
    return scenes


def _previous_map(trial_log: TrialLog, start: BlockStart) -> int | None:
    """Return the group of the map that another block showed last before this one started."""
    for number in reversed(trial_log.frames_shown):
        if number < start.since:
            scene = trial_log.scenes[trial_log.trials[number].scene]
            if scene.use == MAP and scene.block != start.name:
                return scene.group
    return None


def _on_same_grid(scene: Scene, other: Scene) -> bool:
    return (scene.geometry, scene.hold) == (other.geometry, other.hold)


def _are_alike(scene: Scene, other: Scene) -> bool:
    """Return whether two scenes have one stimulus, but for seed and focus, and can share a group.

    Only a map can be shared between blocks.
    """
    ignored = {"seed": 0, "focus": ()}
    same_stimulus = scene.stimulus | ignored == other.stimulus | ignored
    same_block = scene.block == other.block
    return same_stimulus and scene.use == other.use and (scene.use == MAP or same_block)
