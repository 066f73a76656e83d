"""The one path from a session's events to its result, for run, simulate and replay alike."""

import math

import numpy as np

from rigtool.engine.ending import reason_to_stop
from rigtool.engine.mapper import Mapper
from rigtool.estimation.stopping import AccuracyRule
from rigtool.events import Event
from rigtool.session.header import Header
from rigtool.settings.analysis import Analysis
from rigtool.sync.aligner import Aligner
from rigtool.sync.photodiode import Photodiode


def make_aligner(header: Header) -> Aligner:
    sensor, hold, photodiode = header.photodiode, header.hold_refreshes, None
    if sensor:
        photodiode = Photodiode(header.frame_rate_hz * hold, sensor.scan_delay_s, sensor.own_clock)
    return Aligner(hold, header.latency_s, header.settle_s, photodiode)


class Engine:
    def __init__(self, header: Header) -> None:
        self.header = header
        self.aligner = make_aligner(header)
        self.grid = header.geometry.grid
        rule = AccuracyRule(header.stop.accuracy, header.limit_s or math.inf)
        self.mapper = Mapper(
            (self.grid.rows, self.grid.cols), header.frame_rate_hz, header.analysis, rule
        )
        self.units: list[str] = []

    def push(self, event: Event) -> None:
        for binned in self.aligner.push(event):
            self.units = binned.units
            self.mapper.push(binned.frames, binned.counts, binned.follows)

    def finish(self) -> None:
        """Call after the last event."""
        self.mapper.finish()

    def problems(self) -> list[str]:
        """Whatever has gone wrong with timing, in words."""
        problems, main = self.aligner.health.problems(), self.mapper.tracks[0]
        if main.early and (count := (main.early.found() & self.mapper.progress.predicts[0]).sum()):
            problems.append(f"{count} unit(s) respond BEFORE the stimulus: check the timing")
        return problems

    def reason_to_stop(self) -> str:
        """Why the protocol would now end the run by itself; empty if it would not."""
        stop, mapper = self.header.stop, self.mapper
        if stop.when_converged != "stop":
            return ""
        return reason_to_stop(stop, self.units, mapper.verdict_names(), mapper.progress)


def compile_kernels(analysis: Analysis) -> None:
    """Run a tiny recording through an estimator, so that numba has nothing left to do."""
    mapper = Mapper((4, 4), 20.0, analysis.model_copy(update={"lags": 2}))
    random = np.random.default_rng(0)
    frames = random.uniform(-1, 1, (200, 4, 4))
    mapper.push(frames, random.poisson(np.exp(2 * frames[:, 1, 1:2] + 1)))
    mapper.estimator.field(0)
