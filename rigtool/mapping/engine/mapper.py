"""The mapper, which turns frames and spike counts into filters and verdicts."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.limits import check_analysis
from rigtool.core.patch import Patch
from rigtool.mapping.engine.activity import Activity
from rigtool.mapping.engine.online_model import ENERGY, OnlineModel, comparison_models, pad_units
from rigtool.mapping.engine.progress_history import ProgressHistory
from rigtool.mapping.estimation.base import Estimator, FilterLayout
from rigtool.mapping.estimation.features import FeatureMap
from rigtool.mapping.estimation.no_filter import NoFilter
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.registry import make_estimator
from rigtool.mapping.estimation.span import OutsideResponse
from rigtool.mapping.estimation.stopping import (
    CONVERGED,
    UNDECIDED,
    AccuracyRule,
    MappingProgress,
    StopRule,
)
from rigtool.settings.analysis import AnalysisSettings

# The recording time between checks, at which the models are scored and the units judged.
CHECK_EVERY_S = 0.5
# With more units than this, as on a multichannel probe, checks come half as often, and the
# comparison models take part in only every other one.
_MANY_UNITS = 64
# A model that predicts a unit at this z-score has located it, if the locator has not.
_EVIDENCE_TO_LOCATE = 5.0


@dataclass(frozen=True)
class Verdict:
    """A decision about a unit, with its filter as it stood then.

    Attributes:
        name: "converged" or "no_rf".
        frame: how many frames the mapper had processed.
        filter: (lags, features, rows, cols), the main model's.
    """

    name: str
    frame: int
    filter: Patch


class Mapper:
    """Runs the main model, the comparison models and a stop rule on a stream of frames.

    Work is scheduled by frame count, so the result does not depend on how the stream is cut up.

    Args:
        grid: the stimulus' (rows, cols).
        rule: by default, an accuracy of 0.9 with no time limit.

    Attributes:
        features, layout, estimator: those of the main model.
        models: the main model, and then the comparison models.
        frames: how many have been processed. The first `lags - 1` after a gap are counted here,
            though they serve only as history.
        verdicts: one for each unit; None while it is undecided.
        locator: finds which units have a field, and where.
        located_s, mapped_s: (units,), the time at which each was located, and at which any model
            had mapped it to the rule's accuracy; NaN until then.
        activity: each unit's firing.
        progress: what the stop rule was given at the last check.
        progress_history: the main model's progress at earlier checks.
    """

    def __init__(
        self,
        grid: tuple[int, int],
        frame_rate_hz: float,
        analysis: AnalysisSettings,
        rule: StopRule | None = None,
    ) -> None:
        from rigtool.mapping.estimation.location.locator import Locator  # It loads numba.

        analysis = analysis.at_rate(frame_rate_hz)
        self.features = FeatureMap(analysis.feature)
        check_analysis(grid, analysis.lags, 1, analysis.features)
        self.layout = FilterLayout(analysis.lags, len(self.features.names), *grid, frame_rate_hz)
        self.locator = Locator(self.layout, analysis.share, analysis.forgetting_s)
        self.estimator: Estimator = NoFilter(self.layout)
        if analysis.linear:
            self.estimator = make_estimator(
                analysis.estimator,
                self.layout,
                analysis.ridge,
                analysis.drift_s,
                analysis.forgetting_s,
                self.locator,
            )
        main = OnlineModel(analysis.feature, self.features, self.layout, self.estimator)
        self.models = [main, *comparison_models(self.layout, analysis, self.locator)]
        self.rule: StopRule = rule or AccuracyRule(0.9)
        if not analysis.linear and isinstance(self.rule, AccuracyRule):
            # Only a linear model gives a hint of a field, so without one no unit is dismissed.
            self.rule = replace(self.rule, limit_s=math.inf)
        self.frames = 0
        self.verdicts: list[Verdict | None] = []
        self.located_s = np.zeros(0)
        self.mapped_s = np.zeros(0)
        self.activity = Activity()
        self.progress_history = ProgressHistory()
        self.progress = self._current_progress(np.zeros(0))

        self._pending: list[tuple[NDArray, NDArray]] = []  # Frames and counts, short of a block.
        self._pending_frames = 0
        self._frames_per_check = max(4, math.ceil(CHECK_EVERY_S * frame_rate_hz))
        self._frames_at_check = 0
        self._filters_at_check = Patches()
        self._placed_by_model = np.zeros(0, bool)

    @property
    def time_s(self) -> float:
        """The duration of the frames that have been processed."""
        return self.frames / self.layout.frame_rate_hz

    @property
    def energy(self) -> OnlineModel | None:
        """The energy model, if it runs."""
        return next((model for model in self.models if model.name == ENERGY), None)

    @property
    def outside(self) -> list[OutsideResponse]:
        """What is known of each unit's response outside the span of the lags."""
        return self.locator.watch.responses

    def outside_findings(self) -> list[str]:
        """Return one of `OUTSIDE_SPAN` for each unit whose response the lags miss, and else ""."""
        return [response.finding(self.rule.target) for response in self.outside]

    def verdict_names(self) -> list[str]:
        """Return "converged", "no_rf" or "undecided" for each unit."""
        return [verdict.name if verdict else UNDECIDED for verdict in self.verdicts]

    def on_grid(self, patch: Patch) -> Floats:
        """Return a main-model filter as it is shown and saved: (lags, features, rows, cols).

        It covers the whole grid, and any Fourier power is unfolded to the whole spectrum.
        """
        return self.features.unfold(patch.on_grid(self.layout.rows, self.layout.cols))

    def push(self, frames: NDArray, counts: NDArray, follows: bool = True) -> None:
        """Add frames to the stream, and learn from every block that they complete.

        Args:
            frames: (frames, rows, cols), in contrast.
            counts: (frames, units). Extra columns are new units, and missing ones count as zero.
            follows: false if there was a gap before these frames.
        """
        if not follows:
            self._learn_pending()
            self.locator.note_gap()
            for model in self.models:
                model.note_gap()
        self.add_units(counts.shape[1])
        if counts.shape[1] < len(self.verdicts):
            counts = pad_units(counts, len(self.verdicts) - counts.shape[1])
        start = 0
        while start < len(frames):
            stop = min(len(frames), start + self.estimator.block_frames - self._pending_frames)
            self._pending.append((frames[start:stop], counts[start:stop]))
            self._pending_frames += stop - start
            start = stop
            if self._pending_frames >= self.estimator.block_frames:
                self._learn_pending()

    def finish(self) -> None:
        """Bring the models and the verdicts up to date; more frames may still be pushed."""
        self._learn_pending()
        self.locator.finish()
        self.estimator.finish()
        for model, predicts in zip(self.models[1:], self.progress.predicts[1:], strict=True):
            model.flush()
            # The last refits are slow, and a model that predicts no unit stands for none.
            if model is self.energy or predicts.any():
                model.learner.finish()
        if self.frames > self._frames_at_check:
            self._check(is_last=True)
        else:
            self.progress = self._current_progress(self.progress.change)
            self._note_located()
            self._look_outside_span(np.ones(len(self.verdicts), bool))
            self._take_back_if_outside()

    def add_units(self, total: int) -> None:
        """Add units until there are `total` in all."""
        count = total - len(self.verdicts)
        if count <= 0:
            return
        for model in self.models:
            model.add_units(count)
        self.locator.add_units(count)
        self.located_s = with_more_rows(self.located_s, count, math.nan)
        self.mapped_s = with_more_rows(self.mapped_s, count, math.nan)
        self._placed_by_model = with_more_rows(self._placed_by_model, count)
        self.activity.add_units(count)
        self.verdicts += [None] * count
        zero_filter = Patch(np.zeros((self.layout.lags, self.layout.features, 1, 1)))
        self._filters_at_check += [zero_filter] * count
        self._pending = [(frames, pad_units(counts, count)) for frames, counts in self._pending]
        self.progress = self._current_progress(np.pad(self.progress.change, (0, count)))

    def _learn_pending(self) -> None:
        """Give the pending frames to every model, and run a check if one is due."""
        if not self._pending:
            return
        frames = np.concatenate([part for part, _ in self._pending])
        counts = np.concatenate([part for _, part in self._pending], dtype=np.float64)
        self._pending = []
        self._pending_frames = 0
        self.frames += len(frames)
        self.activity.add(counts)
        self.locator.push(frames, counts)
        for model in self.models:
            model.push(frames, counts)
        self.models[0].flush()
        if self._is_due(self._frames_per_check):
            self._check()

    def _is_due(self, period_frames: int) -> bool:
        """Return whether the frame count has passed a multiple of a period since the last check."""
        if len(self.verdicts) > _MANY_UNITS:
            period_frames *= 2
        return self.frames // period_frames > self._frames_at_check // period_frames

    def _check(self, is_last: bool = False) -> None:
        """Score the models, record their progress, and ask the stop rule for verdicts."""
        self.activity.check((self.frames - self._frames_at_check) / self.layout.frame_rate_hz)
        check_all = len(self.verdicts) <= _MANY_UNITS or self._is_due(2 * self._frames_per_check)
        models = self.models if check_all else self.models[:1]
        for model in models:
            model.check()

        filters = self.estimator.frozen()
        change = [
            now.change_from(before)
            for now, before in zip(filters, self._filters_at_check, strict=True)
        ]
        self._filters_at_check = Patches(filters)
        self._frames_at_check = self.frames
        self.progress = self._current_progress(np.array(change))
        self._note_located()
        self.progress_history.add(self.progress)

        self._look_outside_span()
        self._look_outside_span(self._about_to_be_decided() | is_last)
        self._take_back_if_outside()
        previous = self.verdict_names()
        for unit, name in enumerate(self.rule.judge(self.progress, previous)):
            if name != previous[unit]:
                verdict = Verdict(name, self.frames, filters[unit])
                self.verdicts[unit] = None if name == UNDECIDED else verdict
        is_mapped = np.array([name == CONVERGED for name in self.verdict_names()], bool)
        # The energy model can predict a simple cell before the linear one has learned it.
        shares = [found.linear_share if found else 0.0 for found in self.locator.locations]
        is_mapped |= self.progress.mapped_by_comparison(self.rule.target) & (np.array(shares) < 0.5)
        self.mapped_s[is_mapped & np.isnan(self.mapped_s)] = self.time_s

    def _about_to_be_decided(self) -> NDArray[np.bool_]:
        """Return which units would get a verdict, or be mapped, if the lags missed nothing."""
        progress = replace(self.progress, outside_share=0.0, has_hint_outside=np.False_)
        verdicts = self.verdict_names()
        judged = self.rule.judge(progress, verdicts)
        changes = np.array([now != then for now, then in zip(judged, verdicts, strict=True)], bool)
        return changes | (progress.mapped_by_comparison(self.rule.target) & np.isnan(self.mapped_s))

    def _look_outside_span(self, urgent: NDArray[np.bool_] | None = None) -> None:
        """Look outside the span for some units, or those that are due, and update `progress`."""
        progress = self.progress
        self.locator.look_outside_span(progress.located | progress.predicts.any(axis=0), urgent)
        self.progress = self._with_outside(progress)

    def _take_back_if_outside(self) -> None:
        for unit in np.flatnonzero(self.progress.is_outside):
            self.verdicts[unit], self.mapped_s[unit] = None, math.nan

    def _with_outside(self, progress: MappingProgress) -> MappingProgress:
        shares = [response.doubted_share(self.rule.target) for response in self.outside]
        return replace(
            progress,
            outside_share=np.array(shares),
            is_outside=np.array(list(map(bool, self.outside_findings())), bool),
            has_hint_outside=np.array([response.has_hint for response in self.outside], bool),
        )

    def _note_located(self) -> None:
        """Mark as located the units that the locator has found, or that a model has placed.

        A model can place a field that is too fine or too intricate for the locator's filters. It
        must then predict far beyond doubt, or have reached the target, so that it adds next to
        nothing to the locator's false alarms.
        """
        progress = self.progress
        is_sure = (progress.evidence >= _EVIDENCE_TO_LOCATE) | (
            progress.accuracy >= self.rule.target
        )
        is_spatial = [model.is_spatial for model in self.models]
        self._placed_by_model |= (progress.predicts & is_sure)[is_spatial].any(axis=0)
        located = self._placed_by_model | np.array(list(map(bool, self.locator.locations)), bool)
        self.located_s[~located] = math.nan  # A provisional location can be withdrawn.
        self.located_s[located & np.isnan(self.located_s)] = self.time_s
        self.progress = replace(progress, located=located)

    def _current_progress(self, change: Floats) -> MappingProgress:
        progress = MappingProgress(
            time_s=self.time_s,
            age_s=self.activity.age_s,
            spikes=self.activity.spikes,
            lost=self.activity.lost,
            located=np.isfinite(self.located_s),
            change=change,
            r=np.array([model.score.r() for model in self.models]),
            evidence=np.array([model.score.evidence() for model in self.models]),
            accuracy=np.array([model.accuracy for model in self.models]),
            accuracy_limit=self.estimator.accuracy_limit(),
        )
        return self._with_outside(progress)
