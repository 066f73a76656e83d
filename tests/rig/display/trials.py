from rigtool.core.events import MAP, Scene, Trial
from rigtool.rig.display.prefetch import Prefetcher
from tests.processes import wait_until


def cue(number=1, frames=10**6, **more):
    return Trial(number, number, 0, frames, **more), Scene(number, "b", MAP, 0, {}, {})


def prefetching(stimulus, placement=None, queued_trials=None):
    """A prefetcher that is ready to show one endless trial, or the given ones."""
    images = Prefetcher(lambda _: (stimulus, placement))
    images.set_queue(queued_trials or [cue()])
    wait_until(images.peek, "images")
    return images
