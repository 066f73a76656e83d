"""From frames with counts to filters and verdicts."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.limits import check_analysis
from rigtool.core.patch import Patch
from rigtool.mapping.engine.activity import Activity
from rigtool.mapping.engine.online_model import OnlineModel, comparison_models
from rigtool.mapping.engine.progress_history import ProgressHistory
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.causality import CausalityCheck
from rigtool.mapping.estimation.features import FeatureMap
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.registry import make_estimator
from rigtool.mapping.estimation.stopping import UNDECIDED, AccuracyRule, MappingProgress, StopRule
from rigtool.settings.analysis import AnalysisSettings

# A probe is checked half as often, and its side models half as often again.
CHECK_EVERY_S = 0.5
_PROBE_UNITS = 64


@dataclass(frozen=True)
class Verdict:
    """A decision about a unit, with the filter as it stood then.

    Attributes:
        frame: how many frames had been given to the mapper.
    """

    name: str
    frame: int
    filter: Patch


class Mapper:
    """Runs an estimator, the models beside it and a stop rule on a stream of frames.

    Work is scheduled by frame count, so the result does not depend on how the stream is cut up.

    Attributes:
        frames: how many have been given. The first `lags - 1` after a gap serve only as history.
        tracks: the estimator's first.
        progress: the stop rule's last input.
    """

    def __init__(
        self,
        grid: tuple[int, int],
        frame_rate_hz: float,
        analysis: AnalysisSettings,
        rule: StopRule | None = None,
    ) -> None:
        self.features = FeatureMap(analysis.feature)
        check_analysis(grid, analysis.lags, 1, analysis.features)
        self.layout = FilterLayout(analysis.lags, len(self.features.names), *grid, frame_rate_hz)
        self.estimator = make_estimator(
            analysis.estimator, self.layout, analysis.ridge, analysis.drift_s, analysis.forgetting_s
        )
        main = OnlineModel(analysis.feature, self.features, self.layout, self.estimator)
        main.early = CausalityCheck()
        self.models = [main, *comparison_models(self.layout, analysis)]
        self.rule: StopRule = rule or AccuracyRule(0.9)
        self.frames = 0
        self.verdicts: list[Verdict | None] = []
        self.activity, self.curves = Activity(), ProgressHistory()
        self.progress = self._progress(np.zeros(0))

        self._pending: list[tuple[NDArray, NDArray]] = []
        self._pending_frames = 0
        self._check_frames = max(4, math.ceil(CHECK_EVERY_S * frame_rate_hz))
        self._frames_at_check = 0
        self._checked = Patches()

    @property
    def time_s(self) -> float:
        return self.frames / self.layout.frame_rate_hz

    def verdict_names(self) -> list[str]:
        return [verdict.name if verdict else UNDECIDED for verdict in self.verdicts]

    def on_grid(self, patch: Patch) -> Floats:
        """One of the estimator's filters as it is shown and saved."""
        return self.features.unfold(patch.on_grid(self.layout.rows, self.layout.cols))

    def push(self, frames: NDArray, counts: NDArray, follows: bool = True) -> None:
        """Take (frames, rows, cols) and (frames, units). More columns than before add units."""
        if not follows:
            self._learn()
            for track in self.models:
                track.note_gap()
        self.add_units(counts.shape[1])
        if counts.shape[1] < len(self.verdicts):
            counts = np.pad(counts, ((0, 0), (0, len(self.verdicts) - counts.shape[1])))
        start = 0
        while start < len(frames):
            stop = min(len(frames), start + self.estimator.block_frames - self._pending_frames)
            self._pending.append((frames[start:stop], counts[start:stop]))
            self._pending_frames += stop - start
            start = stop
            if self._pending_frames >= self.estimator.block_frames:
                self._learn()

    def finish(self) -> None:
        """Learn all that can be learned from the frames so far. More may still be pushed."""
        self._learn()
        self.estimator.finish()
        if self.frames > self._frames_at_check:
            self._check()

    def _learn(self) -> None:
        if not self._pending:
            return
        frames = np.concatenate([part for part, _ in self._pending])
        counts = np.concatenate([part for _, part in self._pending], dtype=np.float64)
        self._pending, self._pending_frames = [], 0
        self.frames += len(frames)
        self.activity.add(counts)
        for track in self.models:
            track.push(frames, counts)
        self.models[0].flush()
        if self._is_due(self._check_frames):
            self._check()

    def _is_due(self, every: int) -> bool:
        every *= 1 + (len(self.verdicts) > _PROBE_UNITS)
        return self.frames // every > self._frames_at_check // every

    def add_units(self, total: int) -> None:
        """Make room for so many in all."""
        if (count := total - len(self.verdicts)) <= 0:
            return
        for track in self.models:
            track.add_units(count)
        self.activity.add_units(count)
        self.verdicts += [None] * count
        self._checked += [Patch(np.zeros((*self.layout.shape[:2], 1, 1)))] * count
        self._pending = [(f, np.pad(c, ((0, 0), (0, count)))) for f, c in self._pending]
        self.progress = self._progress(np.pad(self.progress.change, (0, count)))

    def _check(self) -> None:
        self.activity.check((self.frames - self._frames_at_check) / self.layout.frame_rate_hz)
        everyone = len(self.verdicts) <= _PROBE_UNITS or self._is_due(2 * self._check_frames)
        for track in self.models if everyone else self.models[:1]:
            track.check()
        filters, earlier = self.estimator.frozen(), self.verdict_names()
        change = [now.change_from(then) for now, then in zip(filters, self._checked, strict=True)]
        self._checked, self._frames_at_check = Patches(filters), self.frames
        self.progress = self._progress(np.array(change))
        self.curves.add(self.progress)
        for unit, name in enumerate(self.rule.judge(self.progress, earlier)):
            if name != earlier[unit]:
                verdict = Verdict(name, self.frames, filters[unit])
                self.verdicts[unit] = None if name == UNDECIDED else verdict

    def _progress(self, change: Floats) -> MappingProgress:
        return MappingProgress(
            time_s=self.time_s,
            age_s=self.activity.age_s,
            spikes=self.activity.spikes,
            lost=self.activity.lost,
            change=change,
            r=np.array([track.score.r() for track in self.models]),
            evidence=np.array([track.score.evidence() for track in self.models]),
            accuracy=np.array([track.accuracy for track in self.models]),
        )
