"""The trials of a block that has them, in their seeded order."""

from dataclasses import replace

import numpy as np

from rigtool.core.events import Scene, Trial
from rigtool.settings.block import LONGEST_WHOLE_S, Block


def usual_trial(block: Block, scene: Scene, seconds: float, frame_rate_hz: float) -> Trial:
    """One of the block's trials, with no number or images yet. Its parts last whole images."""

    def frames(part_s: float) -> int:
        return scene.hold * round(part_s * frame_rate_hz / scene.hold)

    lengths = max(scene.hold, frames(seconds)), frames(block.blank_s), frames(block.discard_s)
    return Trial(0, scene.number, 0, *lengths)


def plan_trials(
    block: Block, scenes: list[Scene], first_image: int, frame_rate_hz: float, seed: list[int]
) -> list[Trial]:
    """Each pass shows every trial once, shuffled, and the sets' passes are spread over the block.
    So whenever it is cut short, what has been shown is balanced."""
    assert block.trial_s
    usual = usual_trial(block, scenes[0], block.trial_s, frame_rate_hz)
    usual = replace(usual, whole=block.trial_s <= LONGEST_WHOLE_S)
    distinct: list[tuple[Trial, int]] = []
    for role, own in block.sets.items():
        for index in range(own.trials):
            if block.varied:
                distinct.append((replace(usual, scene=scenes[index].number), own.repeats))
            else:
                first = first_image + len(distinct) * usual.frames // scenes[0].hold
                distinct.append((replace(usual, first=first, role=role), own.repeats))
    blank = replace(usual, frames=0, blank_frames=usual.steps, discard_frames=0)
    distinct += [(blank, max(repeats for _, repeats in distinct))] * block.blank_trials

    random = np.random.default_rng(seed)
    timed = [
        ((n + random.random()) / repeats, t) for t, repeats in distinct for n in range(repeats)
    ]
    ordered = sorted(timed, key=lambda pair: pair[0])
    return [replace(trial, slot=slot) for slot, (_, trial) in enumerate(ordered)]
