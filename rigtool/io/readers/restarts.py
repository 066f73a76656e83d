"""Finding lists of spike times that were joined end to end, so that the times start again."""

import numpy as np

from rigtool.io.readers.columns import Codes
from rigtool.io.readers.trains import Times

# Times in no order also step back often. Lists are at least this long on average.
_MIN_LIST_SPIKES = 10
# Spikes that were saved a little out of order step back by less than this share of their span.
_MIN_STEP_BACK = 0.1


def list_numbers(times: Times, units: Codes) -> Codes:
    """Return which rising list of its unit's times each spike is in, counted from 1.

    Args:
        times, units: (spikes,), in the file's order.
    """
    order = np.argsort(units, kind="stable")
    begins_unit = np.diff(units[order], prepend=-1) != 0
    restarts = np.cumsum(np.diff(times[order], prepend=np.inf) < 0)
    numbers = np.empty(len(times), np.intp)
    numbers[order] = 1 + restarts - restarts[begins_unit][np.cumsum(begins_unit) - 1]
    return numbers


def overlapping_lists(times: Times, units: Codes) -> int:
    """Return the most lists that any unit's times have, if they cover the same time; else 0."""
    order = np.argsort(units, kind="stable")
    ends = np.cumsum(np.bincount(units))[:-1]
    return max(map(_count_lists, np.split(times[order], ends)))


def _count_lists(times: Times) -> int:
    steps = np.diff(times)
    starts = np.flatnonzero(steps < 0) + 1
    if not 0 < _MIN_LIST_SPIKES * len(starts) <= len(times):
        return 0
    if np.median(steps[starts - 1]) > -_MIN_STEP_BACK * np.ptp(times):
        return 0
    # One spike out of place, or stretches that were saved in the wrong order, hardly overlap.
    lists = np.searchsorted(starts, np.arange(len(times)), "right")
    turns = np.count_nonzero(np.diff(lists[np.argsort(times, kind="stable")]))
    return len(starts) + 1 if turns > 4 * len(starts) and turns > len(times) / 100 else 0
