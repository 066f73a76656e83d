"""Numbering scenes, and deciding which of them add to the same map or tuning curve."""

from collections.abc import Callable
from dataclasses import replace

from rigtool.core.events import HAND, MAP, TUNING, BlockStart, Event, Scene
from rigtool.experiment.stimulus_placer import StimulusPlacer
from rigtool.experiment.trial_log import TrialLog
from rigtool.settings.block import Block
from rigtool.settings.protocol import Protocol
from rigtool.settings.stimulus import StimulusSettings, stimulus_from


def first_stimulus(protocol: Protocol, placer: StimulusPlacer) -> StimulusSettings:
    """The one that a session's header describes: the first that makes a map, as it is written."""
    blocks = sorted(
        (b for b in protocol.blocks if b.stimulus), key=lambda block: block_use(block) != MAP
    )
    return blocks[0].conditions(placer.as_written(blocks[0], blocks[0]))[0][1]


def block_use(block: Block) -> str:
    kind = block.stimulus.kind if block.stimulus else ""
    return HAND if kind == "hand-bar" else TUNING if block.varied or kind == "grating" else MAP


def build_conditions(
    protocol: Protocol,
    start: BlockStart,
    placer: StimulusPlacer,
    trial_log: TrialLog,
    record: Callable[[Event], None],
) -> list[Scene]:
    """A block's scenes. Those that are new are recorded.

    Stimuli that differ in nothing but their seed add to one map, as do those that a block pools.
    """
    block, scenes = protocol.blocks[start.index], list[Scene]()
    use, usual_delay_s = block_use(block), placer.scan_delay_s(first_stimulus(protocol, placer))
    shown = [pair for table in start.stimuli for pair in block.conditions(stimulus_from(table))]
    before = (
        trial_log.scenes[trial_log.trials[n].scene]
        for n in reversed(trial_log.shown)
        if n < start.since
    )
    inherited = next(
        (own.group for own in before if own.use == MAP and own.block != block.name), None
    )
    apart = {number for number, choice in enumerate(block.choices) if choice.only_complex}
    pool: list[Scene] = []
    for number, (values, stimulus) in enumerate(shown):
        pools = block.pool and number not in apart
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
            scan_delay_s=placer.scan_delay_s(stimulus) - usual_delay_s,
        )
        alike = [other for other in trial_log.scenes if _adds_to(scene, other)]
        pooled = [other for other in pool if pools and _on_one_grid(scene, other)]
        if pools:
            scene = replace(scene, inherits=inherited)
        if pooled or (use != MAP and scenes):
            scene = replace(scene, group=(pooled or scenes)[0].group)
        elif alike:
            scene = replace(scene, group=alike[-1].group)
        known = next(
            (other for other in alike if replace(scene, number=other.number) == other), None
        )
        if known is None:
            record(scene)
        scenes.append(known or scene)
        pool += scenes[-1:] * pools
    return scenes


def _on_one_grid(scene: Scene, other: Scene) -> bool:
    return (scene.geometry, scene.hold) == (other.geometry, other.hold)


def _adds_to(scene: Scene, other: Scene) -> bool:
    same = {**scene.stimulus, "seed": 0} == {**other.stimulus, "seed": 0}
    return same and scene.use == other.use and (scene.use == MAP or scene.block == other.block)
