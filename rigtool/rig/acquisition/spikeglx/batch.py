"""What the process that reads SpikeGLX sends to its parent."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass
class Batch:
    """The result of one round of fetching. Times are on the first probe's clock.

    Attributes:
        units, positions: the names of all the sites, and the fields of their `UnitPosition`s. They
            are given only in the first batch of each of SpikeGLX's runs that is read.
        restarted: SpikeGLX has begun another run since the last batch with `units`.
        received_s: when `now_s` was asked for, on this computer's clock.
        now_s, complete_s: as in `Spikes`. `complete_s` is NaN if no more time is known.
        unit_index, times_s: (spikes,), with indices into the last `units`.
        missing_s: how much time was found to be missing, on the probe that lacks the most.
        edges: a [role, times, rising] for each line that has a role and has changed.
        edge_counts: by the name of every line that has changed.
        is_saving: whether SpikeGLX is recording; None if it was not asked.
        problem: why nothing can be read, and the remedy.
        malformed: what was wrong with a reply.
        sample_rate_hz, advice, remark, band_passed: as in `SourceStats`.
    """

    units: list[str] = field(default_factory=list)
    positions: dict[str, dict] = field(default_factory=dict)
    restarted: bool = False
    received_s: float = math.nan
    now_s: float = math.nan
    complete_s: float = math.nan
    unit_index: NDArray[np.int32] = field(default_factory=lambda: np.zeros(0, np.int32))
    times_s: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    missing_s: float = 0.0
    edges: list[list] = field(default_factory=list)
    edge_counts: dict[str, int] = field(default_factory=dict)
    is_saving: bool | None = None
    problem: str = ""
    malformed: str = ""
    sample_rate_hz: float | None = None
    advice: str = ""
    remark: str = ""
    band_passed: bool = False
