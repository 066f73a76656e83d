"""One model of the units' responses, with its feature map and its score on new frames."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.base import FilterLayout, Learner, Predictor
from rigtool.mapping.estimation.causality import CausalityCheck
from rigtool.mapping.estimation.features import FeatureMap
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.prediction import PredictionScore
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.features import FOURIER_POWER

STC = "stc"


class OnlineModel:
    """Gathers frames into the model's blocks, and keeps the history that its lags need.

    Attributes:
        maps: a name for each map of the model's `field`.
        accuracy: (units,), at the last check.
        early: set it, for a linear model, to have it kept up to date.
    """

    def __init__(
        self, name: str, features: FeatureMap, layout: FilterLayout, learner: Learner
    ) -> None:
        self.name, self.features, self.learner, self.maps = name, features, learner, features.names
        self.score = PredictionScore(layout.frame_rate_hz)
        self.accuracy = np.zeros(0)
        self.early: CausalityCheck | None = None
        self._lead = layout.lags - 1
        self._past = np.zeros((0, *layout.shape[1:]))
        self._follows = False
        self._waiting: list[tuple[NDArray, Floats]] = []
        self._unscored: list[tuple[Floats, Floats]] = []
        # Predictions come from the check before last. A fresher model would have learned from
        # frames so close that a burst and a slow movie could pass for a response.
        self._frozen: list[tuple[Predictor, Floats]] = []

    def add_units(self, count: int) -> None:
        self._score()
        self.learner.add_units(count)
        self.score.add_units(count)
        if self.early:
            self.early.add_units(count)
        self.accuracy = with_more_rows(self.accuracy, count)
        self._waiting = [(f, np.pad(c, ((0, 0), (0, count)))) for f, c in self._waiting]

    def push(self, frames: NDArray, counts: Floats) -> None:
        self._waiting.append((frames, counts))
        if sum(len(part) for part, _ in self._waiting) >= self.learner.block_frames:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        frames, counts = (np.concatenate(parts) for parts in zip(*self._waiting, strict=True))
        self._waiting = []
        history = np.concatenate([self._past, self.features(frames)])
        usable = len(history) - self._lead
        self._past = history[max(0, usable) :]
        # A grey screen teaches nothing, and must not make a forgetful estimator lose its map.
        if usable <= 0 or not history.any():
            self._score()
            self._follows = False
            return
        self._unscored.append((history[self._lead * bool(self._unscored) :], counts[-usable:]))
        self.learner.update(history, counts[-usable:], self._follows)
        self._follows = True

    def note_gap(self) -> None:
        self.flush()
        self._score()
        self._past, self._follows = self._past[:0], False

    def check(self) -> None:
        self._score()
        self.accuracy = self.learner.accuracy()
        self._frozen = [*self._frozen[-1:], (self.learner.frozen(), self.accuracy**2)]

    def _score(self) -> None:
        unscored, self._unscored = self._unscored, []
        if unscored and len(self._frozen) == 2 and len(self._frozen[0][1]):
            history, counts = (np.concatenate(parts) for parts in zip(*unscored, strict=True))
            predictor, trust = self._frozen[0]
            newer = counts.shape[1] - len(trust)
            predicted = np.pad(predictor.predict(history), ((0, 0), (0, newer)))
            self.score.add(predicted, counts, with_more_rows(trust, newer))
            if self.early and isinstance(predictor, Patches):
                errors = (counts - predicted)[:, : len(trust)]
                self.early.add(predictor, history[self._lead :], errors, trust)


def comparison_models(layout: FilterLayout, analysis: AnalysisSettings) -> list[OnlineModel]:
    """The models that run beside the main one, so that a complex cell is seen."""
    if not analysis.compare or analysis.estimator != "adaptive":
        return []
    from rigtool.mapping.estimation.adaptive.estimator import AdaptiveEstimator
    from rigtool.mapping.estimation.adaptive.window import LARGEST_WHOLE_GRID
    from rigtool.mapping.estimation.stc import SHOWN_FILTERS, SpikeTriggeredCovariance

    single, tracks = replace(layout, features=1), []
    # A large screen's spectrum would hide a small field, so coarse edges take its place there.
    large = layout.rows * layout.cols > LARGEST_WHOLE_GRID
    for name in ("luminance", "edge:1", "edge:2.5" if large else FOURIER_POWER):
        if name != analysis.feature:
            model = AdaptiveEstimator(
                single, analysis.drift_s, analysis.forgetting_s, is_comparison=True
            )
            tracks.append(OnlineModel(name, FeatureMap(name), single, model))
    if layout.rows == 1 and layout.cols > 1:
        tracks.append(
            OnlineModel(STC, FeatureMap("luminance"), single, SpikeTriggeredCovariance(single))
        )
        tracks[-1].maps = [f"STC filter {number + 1}" for number in range(SHOWN_FILTERS)]
    return tracks
