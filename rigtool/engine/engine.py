"""The one path from a session's events to its result, for run, simulate and replay alike."""

import numpy as np

from rigtool.engine.mapper import Mapper
from rigtool.estimation.stopping import CONVERGED, UNDECIDED, AccuracyRule
from rigtool.events import Event
from rigtool.session.header import Header
from rigtool.sync.aligner import Aligner


def make_aligner(header: Header) -> Aligner:
    return Aligner(header.hold_refreshes, header.latency_s, header.settle_s)


class Engine:
    def __init__(self, header: Header) -> None:
        self.header = header
        self.aligner = make_aligner(header)
        grid = (header.geometry.rows, header.geometry.cols)
        rule = AccuracyRule(header.stop.accuracy)
        self.mapper = Mapper(grid, header.frame_rate_hz, header.analysis, rule)
        self.units: list[str] = []

    def push(self, event: Event) -> None:
        for binned in self.aligner.push(event):
            self.units = binned.units
            self.mapper.push(binned.frames, binned.counts, binned.follows)

    def finish(self) -> None:
        """Call after the last event."""
        self.mapper.flush()

    def verdict_names(self) -> list[str]:
        return [verdict.name if verdict else UNDECIDED for verdict in self.mapper.verdicts]

    def wants_stop(self) -> bool:
        """Whether the protocol would now end the run by itself."""
        if self.header.stop.when_converged != "stop":
            return False
        return set(self.verdict_names()) == {CONVERGED}


def compile_kernels(header: Header) -> None:
    """Run a tiny recording through the header's estimator, so that numba has nothing left to do."""
    mapper = Mapper((4, 4), 20.0, header.analysis.model_copy(update={"lags": 2}))
    random = np.random.default_rng(0)
    frames = random.uniform(-1, 1, (200, 4, 4))
    mapper.push(frames, random.poisson(np.exp(frames[:, 1, 1:2])))
    mapper.estimator.field(0)
