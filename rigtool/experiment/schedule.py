"""Planning a block's trials, and shuffling them by the protocol's seed."""

from dataclasses import replace

import numpy as np

from rigtool.core.events import Scene, Trial
from rigtool.settings.block import MAX_ABORTABLE_TRIAL_S, Block


def trial_template(block: Block, scene: Scene, duration_s: float, frame_rate_hz: float) -> Trial:
    """Return a trial of the block, with no number or first image yet.

    Its stimulus, its blank and its discarded part are each rounded to a whole number of images.
    """

    def to_frames(time_s: float) -> int:
        return scene.hold * round(time_s * frame_rate_hz / scene.hold)

    return Trial(
        number=0,
        scene=scene.number,
        first=0,
        frames=max(scene.hold, to_frames(duration_s)),
        blank_frames=to_frames(block.blank_s),
        discard_frames=to_frames(block.discard_s),
    )


def plan_trials(
    block: Block, scenes: list[Scene], first_image: int, frame_rate_hz: float, seed: list[int]
) -> list[Trial]:
    """Return all the trials of a block that has `trial_s`, in the order of showing.

    Repeat k of a trial with n repeats falls at a random point between k / n and (k + 1) / n of the
    way through the block. So each pass shows every trial of a set once, shuffled, and the passes of
    the different sets are interleaved. Wherever the block is cut short, it is balanced so far.
    """
    trials_with_repeats = _distinct_trials(block, scenes, first_image, frame_rate_hz)
    random = np.random.default_rng(seed)
    positioned = [
        ((repeat + random.random()) / repeats, trial)
        for trial, repeats in trials_with_repeats
        for repeat in range(repeats)
    ]
    positioned.sort(key=lambda pair: pair[0])
    return [replace(trial, slot=slot) for slot, (_, trial) in enumerate(positioned)]


def _distinct_trials(
    block: Block, scenes: list[Scene], first_image: int, frame_rate_hz: float
) -> list[tuple[Trial, int]]:
    """Return each different trial of a block, with how many times it is to be shown."""
    assert block.trial_s
    template = trial_template(block, scenes[0], block.trial_s, frame_rate_hz)
    template = replace(template, whole=block.trial_s <= MAX_ABORTABLE_TRIAL_S)
    distinct: list[tuple[Trial, int]] = []
    for role, trial_set in block.trial_sets.items():
        for index in range(trial_set.trials):
            if block.varied:  # Each trial has its own scene.
                trial = replace(template, scene=scenes[index].number)
            else:  # Each trial has its own images, of the one scene.
                first = first_image + len(distinct) * template.frames // scenes[0].hold
                trial = replace(template, first=first, role=role)
            distinct.append((trial, trial_set.repeats))
    blank = replace(template, frames=0, blank_frames=template.steps, discard_frames=0)
    passes = max(repeats for _, repeats in distinct)
    return distinct + [(blank, passes)] * block.blank_trials
