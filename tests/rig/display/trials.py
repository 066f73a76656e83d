"""Queued trials, and prefetchers that are ready to show them."""

from rigtool.core.events import MAP, Scene, Trial
from rigtool.rig.display.prefetch import Prefetcher
from tests.processes import wait_until


def queued_trial(number=1, frames=10**6, **fields):
    """Return a queued trial: a (trial, scene) that is all but endless by default."""
    return Trial(number, number, 0, frames, **fields), Scene(number, "b", MAP, 0, {}, {})


def start_prefetcher(stimulus, placement=None, queued_trials=None):
    """Return a prefetcher that is ready to show one endless trial, or the given ones."""
    prefetcher = Prefetcher(lambda _: (stimulus, placement))
    prefetcher.set_queue(queued_trials or [queued_trial()])
    wait_until(prefetcher.peek, "images")
    return prefetcher
