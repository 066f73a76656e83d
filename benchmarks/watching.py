"""Watching the live estimator without disturbing it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.cells import LAGS, RATE_HZ, cosines
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.estimation.stopping import AccuracyRule
from rigtool.settings.analysis import AnalysisSettings


def make_mapper(frames: NDArray, limit_s: float = math.inf, **analysis: Any) -> Mapper:
    settings = AnalysisSettings(lags=LAGS, **analysis)
    return Mapper(frames.shape[1:], RATE_HZ, settings, AccuracyRule(0.9, limit_s))


def live_filters(mapper: Mapper) -> NDArray:
    return np.array([mapper.on_grid(patch)[:, 0] for patch in mapper.estimator.frozen()])


def live_cosines(
    frames: NDArray, counts: NDArray, filters: NDArray, ends: Sequence[int], estimator: str
) -> NDArray:
    """(ends, units): the cosine to the truth of what the viewer would be showing."""
    mapper, found = make_mapper(frames, estimator=estimator, compare=False), []
    for start, end in zip([0, *ends], ends, strict=False):
        mapper.push(frames[start:end], counts[start:end])
        found.append(cosines(live_filters(mapper), filters))
    return np.array(found)


def passing_times(times_s: NDArray, curves: NDArray, level: float = 0.9) -> NDArray:
    """When each of (times, units) last rose through a level; infinite if it ends below."""
    found = np.full(curves.shape[1], np.inf)
    for unit, curve in enumerate(curves.T):
        below = np.flatnonzero(curve < level)
        if not len(below):
            found[unit] = times_s[0]
        elif (last := below[-1]) < len(curve) - 1:
            found[unit] = np.interp(level, curve[last : last + 2], times_s[last : last + 2])
    return found
