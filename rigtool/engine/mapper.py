"""From frames with counts to filters and verdicts."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.estimation.base import Floats, Layout, with_more_rows
from rigtool.estimation.features import FeatureMap
from rigtool.estimation.lags import filter_output
from rigtool.estimation.prediction import PredictionScore
from rigtool.estimation.registry import make_estimator
from rigtool.estimation.stopping import UNDECIDED, AccuracyRule, Progress, StopRule
from rigtool.settings.analysis import Analysis

CHECK_EVERY_S = 1.0
_MOST_CHECKS_KEPT = 600


@dataclass(frozen=True)
class Verdict:
    """A decision about a unit, with the filter as it stood then.

    Attributes:
        frame: how many frames had been given to the mapper.
    """

    name: str
    frame: int
    filter: Floats


class Mapper:
    """Runs an estimator and a stop rule on a stream of frames.

    Work is scheduled by frame count, so the result does not depend on how the stream is cut up.

    Attributes:
        frames: how many have been given. The first `lags - 1` after a gap serve only as history.
        checks: the stop rule's past inputs, thinned as they accumulate.
    """

    def __init__(
        self,
        grid: tuple[int, int],
        frame_rate_hz: float,
        analysis: Analysis,
        rule: StopRule | None = None,
    ) -> None:
        self.features = FeatureMap(analysis.feature)
        self.layout = Layout(analysis.lags, len(self.features.names), *grid, frame_rate_hz)
        self.estimator = make_estimator(
            analysis.estimator, self.layout, analysis.ridge, analysis.drift_s, analysis.forgetting_s
        )
        self.frames = 0
        self.verdicts: list[Verdict | None] = []
        self.spikes = np.zeros(0)
        self.checks: list[Progress] = []

        self._rule = rule or AccuracyRule(0.9)
        self._score = PredictionScore(frame_rate_hz)
        self._past = np.zeros((0, *self.layout.shape[1:]))
        self._pending: list[tuple[NDArray, NDArray]] = []
        self._pending_frames = 0
        self._check_frames = math.ceil(CHECK_EVERY_S * frame_rate_hz)
        self._checks_made = 0
        self._keep_one_check_in = 1
        self._frames_at_check = 0
        self._spikes_at_check = np.zeros(0)
        # Predictions use the filters of the check before last. Fresher ones would have learned
        # from frames so close that a burst and a slow movie could pass for a response.
        self._latest = self._predicting = np.zeros((0, *self.layout.shape))

    @property
    def time_s(self) -> float:
        return self.frames / self.layout.frame_rate_hz

    def push(self, frames: NDArray, counts: NDArray, follows: bool = True) -> None:
        """Take (frames, rows, cols) and (frames, units). More columns than before add units."""
        if not follows:
            self.flush()
            self._past = self._past[:0]
        if counts.shape[1] > len(self.verdicts):
            self._add_units(counts.shape[1] - len(self.verdicts))
        start = 0
        while start < len(frames):
            stop = min(len(frames), start + self.estimator.block_frames - self._pending_frames)
            self._pending.append((frames[start:stop], counts[start:stop]))
            self._pending_frames += stop - start
            start = stop
            if self._pending_frames == self.estimator.block_frames:
                self.flush()

    def flush(self) -> None:
        """Learn from the frames still waiting for a full block."""
        if not self._pending:
            return
        frames = np.concatenate([part for part, _ in self._pending])
        counts = np.concatenate([part for _, part in self._pending], dtype=np.float64)
        self._pending, self._pending_frames = [], 0
        self.frames += len(frames)
        self.spikes = self.spikes + counts.sum(axis=0)

        history = np.concatenate([self._past, self.features(frames)])
        usable = len(history) - (self.layout.lags - 1)
        self._past = history[max(0, usable) :]
        # A grey screen teaches nothing, and must not make a forgetful estimator lose its map.
        if usable > 0 and history.any():
            self._score.add(filter_output(history, self._predicting), counts[-usable:])
            self.estimator.update(history, counts[-usable:])
        if self.frames // self._check_frames > self._frames_at_check // self._check_frames:
            self._check()

    def _add_units(self, count: int) -> None:
        self.estimator.add_units(count)
        self._score.add_units(count)
        self.verdicts += [None] * count
        self.spikes = with_more_rows(self.spikes, count)
        self._spikes_at_check = with_more_rows(self._spikes_at_check, count)
        self._latest = with_more_rows(self._latest, count)
        self._predicting = with_more_rows(self._predicting, count)
        self._pending = [(f, np.pad(c, ((0, 0), (0, count)))) for f, c in self._pending]

    def _check(self) -> None:
        filters = self.estimator.filters()
        elapsed_s = (self.frames - self._frames_at_check) / self.layout.frame_rate_hz
        progress = Progress(
            time_s=self.time_s,
            rate_hz=(self.spikes - self._spikes_at_check) / elapsed_s,
            change=_norms(filters - self._latest) / np.maximum(_norms(filters), 1e-300),
            r=self._score.r(),
            evidence=self._score.evidence(),
            accuracy=self.estimator.accuracy(),
        )
        self._predicting, self._latest = self._latest, filters
        self._frames_at_check, self._spikes_at_check = self.frames, self.spikes
        for unit, name in enumerate(self._rule.judge(progress)):
            if self.verdicts[unit] is None and name != UNDECIDED:
                self.verdicts[unit] = Verdict(name, self.frames, filters[unit].copy())
        self._remember(progress)

    def _remember(self, progress: Progress) -> None:
        """The last entry is always the newest check; it stays only if its turn has come."""
        if self.checks and (self._checks_made - 1) % self._keep_one_check_in:
            self.checks.pop()
        if len(self.checks) >= _MOST_CHECKS_KEPT:
            self.checks = self.checks[::2]
            self._keep_one_check_in *= 2
        self.checks.append(progress)
        self._checks_made += 1


def _norms(filters: Floats) -> Floats:
    return np.sqrt(np.einsum("ulfrc,ulfrc->u", filters, filters))
