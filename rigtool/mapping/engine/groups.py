"""What a session's scenes add to: a map, a set of tuning curves, or a hand map."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.events import Scene
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.trial_responses import TrialResponses
from rigtool.mapping.engine.unit_results import predictive_models
from rigtool.mapping.estimation.links import apply_link, fit_power
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.response import Response
from rigtool.mapping.estimation.stopping import AccuracyRule
from rigtool.mapping.measures.ceilings import validation_ceiling
from rigtool.mapping.measures.prediction_scores import jackknife_error
from rigtool.session.header import Header
from rigtool.session.sync.trials import TrialSegment
from rigtool.settings.geometry import Geometry

_RECENT_FRAMES, _RECENT_VALUES = 6000, 1 << 25
_FEWEST_REPEATS, _WHOLE_SHARE = 4, 0.95
_HAND_LATENCY_S = 0.05


class ResponseGroup:
    """Attributes: block: the name of the last that added to it."""

    def __init__(self, scene: Scene, header: Header) -> None:
        self.scene, self.block = scene, scene.block
        self.grid = Geometry.model_validate(scene.geometry).grid
        self.rate_hz = header.frame_rate_hz / scene.hold
        self.trial_responses = TrialResponses(self.rate_hz)

    def add(self, pieces: list[TrialSegment]) -> None:
        self.block = pieces[0].scene.block
        if pieces[0].trial.whole:
            self.trial_responses.add(pieces)


class HandMapGroup(ResponseGroup):
    """The mean rate while the bar was over each check, a typical latency before."""

    def __init__(self, scene: Scene, header: Header) -> None:
        super().__init__(scene, header)
        self._covered = deque[NDArray](maxlen=1 + round(_HAND_LATENCY_S * self.rate_hz))
        self._time = np.zeros((self.grid.rows, self.grid.cols))
        self._spikes = np.zeros((0, *self._time.shape))

    def add(self, pieces: list[TrialSegment]) -> None:
        for piece in pieces:
            if newer := len(piece.frames.units) - len(self._spikes):
                self._spikes = with_more_rows(self._spikes, newer)
            for frame, counts in zip(piece.frames.frames, piece.frames.counts, strict=True):
                self._covered.append(np.abs(frame))
                self._time += self._covered[0]
                fired = np.flatnonzero(counts)
                self._spikes[fired] += np.multiply.outer(counts[fired], self._covered[0])

    def rates_hz(self, unit: int) -> Floats:
        """(rows, cols). A place that the bar has hardly visited is held towards zero."""
        spikes = self._spikes[unit] if unit < len(self._spikes) else 0 * self._time
        return spikes / (self._time / self.rate_hz + 0.1)


class MapGroup(ResponseGroup):
    """Validation trials are kept for scoring, and never learned from.

    Attributes:
        by_scene: the frames, and each unit's spikes, that each scene has given.
    """

    def __init__(self, scene: Scene, header: Header) -> None:
        super().__init__(scene, header)
        rule = AccuracyRule(header.stop.accuracy, scene.limit_s or math.inf)
        self.mapper = Mapper((self.grid.rows, self.grid.cols), self.rate_hz, header.analysis, rule)
        self._joins = False
        self._recent = deque[tuple[NDArray, NDArray, bool]]()
        self.by_scene: dict[int, tuple[int, Floats]] = {}
        self._recent_frames = 0
        self._most_recent = min(_RECENT_FRAMES, _RECENT_VALUES // (self.grid.rows * self.grid.cols))
        self._most_recent *= header.has_blocks  # Nothing else looks back.

    def add(self, pieces: list[TrialSegment]) -> None:
        super().add(pieces)
        for piece in pieces:
            own, lead = piece.frames, self.mapper.layout.lags - 1
            # After a gap the mapper takes its first frames as history alone.
            fed = piece.since >= piece.trial.discard_frames // piece.scene.hold - lead
            if piece.trial.role == "validation" or not (
                piece.trial.frames or piece.trial.number == 0
            ):
                fed[:] = False
            onset = piece.since[0] == -piece.trial.blank_frames // piece.scene.hold
            joins = self._joins and own.follows and fed[0] and (piece.analysed[0] or not onset)
            if fed.any():
                start = int(fed.argmax())
                self._learn(own.frames[start:], own.counts[start:], bool(joins))
                frames, spikes = self.by_scene.get(piece.scene.number, (0, np.zeros(0)))
                spikes = np.pad(spikes, (0, len(own.units) - len(spikes))) + own.counts[start:].sum(
                    0
                )
                self.by_scene[piece.scene.number] = frames + len(fed) - start, spikes
            self._joins = bool(fed.any())

    def predictor(self, unit: int) -> Callable[[NDArray], Floats] | None:
        """From frames that follow grey to spikes in each: the unit's best model, through a power
        law fitted to the recent frames. None unless a model predicts it."""
        if not (tracks := predictive_models(self.mapper, unit)):
            return None
        track, lead = tracks[0], self.mapper.layout.lags - 1
        frozen = track.learner.frozen()
        frozen, column = (
            (Patches([frozen[unit]]), 0) if isinstance(frozen, Patches) else (frozen, unit)
        )

        def linear(frames: NDArray) -> Floats:
            return frozen.predict(track.features(np.pad(frames, ((lead, 0), (0, 0), (0, 0)))))[
                :, column
            ]

        recent = [
            (frames, counts[:, unit])
            for frames, counts, _ in self._recent
            if unit < counts.shape[1]
        ]
        frames, counts = map(np.concatenate, zip(*recent, strict=True))
        link = fit_power(linear(frames), Response(counts.astype(float), np.ones(len(counts))))
        return lambda shown: apply_link(link, linear(shown)[np.newaxis])

    def explainable_vaf(self, unit: int) -> tuple[float, float] | None:
        """David & Gallant's equation 8, in percent, with its jackknife error over the repeats."""
        stretches = [
            own for own in self.trial_responses.repeated.values() if own.trial.role == "validation"
        ]
        rasters = [own.raster(unit) for own in stretches]
        rasters = [rows[np.isfinite(rows).mean(axis=1) > _WHOLE_SHARE] for rows in rasters]
        repeats = min(map(len, rasters), default=0)
        if repeats < _FEWEST_REPEATS or not (predict := self.predictor(unit)):
            return None
        start = max(self.mapper.layout.lags - 1, *(own.discarded for own in stretches))
        predicted = np.concatenate([predict(own.frames)[start:] for own in stretches])
        trials = np.concatenate([rows[:repeats, start:] for rows in rasters], axis=1)
        known = np.isfinite(trials).all(axis=0)
        if known.sum() < len(known) / 4 + 2:
            return None
        predicted, trials = predicted[known], trials[:, known]
        left_out = [validation_ceiling(predicted, np.delete(trials, n, 0)) for n in range(repeats)]
        found = (
            100 * validation_ceiling(predicted, trials),
            100 * float(jackknife_error(np.array(left_out))),
        )
        return found if np.isfinite(found).all() else None

    def inherit(self, earlier: "MapGroup") -> None:
        """Learn first from another map's recent frames, as they fell on this grid."""
        if earlier.rate_hz == self.rate_hz:
            onto = self.grid.resampler(earlier.grid)
            for frames, counts, follows in earlier._recent:
                self._learn(onto(frames.astype(np.float32)), counts, follows)

    def _learn(self, frames: NDArray, counts: NDArray, follows: bool) -> None:
        self.mapper.push(frames, counts, follows)
        if self._most_recent:
            self._recent.append((frames.astype(np.float16), counts, follows))
            self._recent_frames += len(frames)
            while self._recent_frames - len(self._recent[0][0]) >= self._most_recent:
                self._recent_frames -= len(self._recent.popleft()[0])
