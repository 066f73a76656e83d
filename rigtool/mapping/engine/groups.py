"""What a session's scenes add to: a map, a set of tuning curves, or a hand map."""

import logging
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.errors import RigtoolError
from rigtool.core.events import Scene
from rigtool.mapping.engine.centre_errors import CentreErrors
from rigtool.mapping.engine.fallback import analysis_levels, refusal_words
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.progress_history import ProgressHistory
from rigtool.mapping.engine.trial_responses import TrialResponses
from rigtool.mapping.engine.unit_results import predictive_models
from rigtool.mapping.estimation.links import apply_link, fit_power
from rigtool.mapping.estimation.patches import Patches
from rigtool.mapping.estimation.response import Response
from rigtool.mapping.estimation.stopping import AccuracyRule
from rigtool.mapping.measures.ceilings import validation_ceiling
from rigtool.mapping.measures.prediction_scores import jackknife_error
from rigtool.session.frame_stream import TrialReady
from rigtool.session.header import Header
from rigtool.session.positions import ProbeLayout, UnitPosition
from rigtool.session.sync.trials import TrialSegment
from rigtool.settings.geometry import Geometry

logger = logging.getLogger(__name__)

# A map that has learned for this long is worth keeping, so late units may take it up to so many
# times the limit on memory.
_ESTABLISHED_S, _ESTABLISHED_ALLOWANCE = 10.0, 2.0
_REPLAY_REMEDY = "The recording is not affected: replay it with other settings, such as --lags."
# The explainable VAF needs so many repeats, each with counts for more than this share of frames.
_MIN_REPEATS = 4
_MIN_KNOWN_SHARE = 0.95
# A hand map credits each spike to where the bar was this long before: a typical visual latency.
_HAND_LATENCY_S = 0.05
# This much time with no spikes is added at each check, which shrinks a barely visited one to zero.
_HAND_PRIOR_S = 0.1


class ResponseGroup:
    """The responses to one group of scenes. By itself it serves for tuning curves.

    Attributes:
        scene: the group's first.
        block: the name of the last block that added to it.
        rate_hz: its images per second.
    """

    def __init__(self, scene: Scene, header: Header) -> None:
        self.scene = scene
        self.block = scene.block
        self.grid = Geometry.model_validate(scene.geometry).grid
        self.rate_hz = header.frame_rate_hz / scene.hold
        self.trial_responses = TrialResponses(self.rate_hz)

    def add(self, ready: TrialReady) -> None:
        """Take a whole trial, or the next part of a longer one."""
        self.block = ready.scene.block
        if ready.segments[0].trial.whole:
            self.trial_responses.add(ready.segments)


class HandMapGroup(ResponseGroup):
    """Each unit's mean rate, a typical latency after the hand-held bar was over each check."""

    def __init__(self, scene: Scene, header: Header) -> None:
        super().__init__(scene, header)
        self._recent_cover = deque[NDArray](maxlen=1 + round(_HAND_LATENCY_S * self.rate_hz))
        self._frames_covered = np.zeros((self.grid.rows, self.grid.cols))
        self._spikes = np.zeros((0, self.grid.rows, self.grid.cols))

    def add(self, ready: TrialReady) -> None:
        """Credit each frame's spikes to the checks that the bar covered a latency before."""
        for segment in ready.segments:
            binned = segment.binned
            if new_units := len(binned.units) - len(self._spikes):
                self._spikes = with_more_rows(self._spikes, new_units)
            for frame, counts in zip(binned.frames, binned.counts, strict=True):
                self._recent_cover.append(np.abs(frame))
                cover = self._recent_cover[0]
                self._frames_covered += cover
                fired = np.flatnonzero(counts)
                self._spikes[fired] += np.multiply.outer(counts[fired], cover)

    def rates_hz(self, unit: int) -> Floats:
        """Return (rows, cols): spikes / (seconds covered + `_HAND_PRIOR_S`) at each check."""
        if unit >= len(self._spikes):
            return np.zeros_like(self._frames_covered)
        return self._spikes[unit] / (self._frames_covered / self.rate_hz + _HAND_PRIOR_S)


class MapGroup(ResponseGroup):
    """One receptive-field map. Its validation trials are kept for scoring, and never learned from.

    It never refuses its input. If its analysis is too large, from the start or once more units have
    come, it begins again with the next of `analysis_levels`, and `refusal` says so.

    Args:
        recent: the latest frames that it has learned from, which its `FrameSelector` keeps up.

    Attributes:
        totals_by_scene: by scene number, the frames that it has learned from and their (units,)
            spikes.
        centre_errors: how well each unit's centre is known.
        energy_history: the energy model's progress after each segment, to plot beside its maps.
        refusal: what was refused, what is done instead, and the remedy; empty if nothing was.
    """

    def __init__(self, scene: Scene, header: Header, recent: Sequence[TrialSegment] = ()) -> None:
        super().__init__(scene, header)
        self.refusal = ""
        self._rule = AccuracyRule(header.stop.accuracy, scene.limit_s or math.inf)
        self._shape = self.grid.rows, self.grid.cols
        self._levels = analysis_levels(header.analysis)  # The first is in use.
        self._name = f"The map of {scene.block!r}" if header.has_blocks else "The map"
        self._cause = ""
        self._lost_s = 0.0
        self._recent = recent
        self.set_positions(header.positions)
        self._begin([])

    def set_positions(self, positions: Mapping[str, UnitPosition]) -> None:
        """Say where units are, by their names, before they are added."""
        self._probe_layout = ProbeLayout(positions) if positions else None

    def add_units(self, units: Sequence[str]) -> None:
        """Give the mapper any of these units that it lacks, with their positions.

        Args:
            units: the session's units so far, in order of appearance.
        """
        if len(units) <= len(self.mapper.verdicts):
            return
        allowance = _ESTABLISHED_ALLOWANCE if self.mapper.time_s >= _ESTABLISHED_S else 1.0
        try:
            self._levels[0].check_units(self._shape, len(units), allowance)
            self._give_units(units)
        except (RigtoolError, MemoryError) as error:
            self._fall_back(error)
        else:
            return
        self._begin(units)

    def add(self, ready: TrialReady) -> None:
        """Keep a trial's responses, and learn from those of its frames that were selected."""
        super().add(ready)
        self.learn(ready.learned)
        for segment in ready.learned:
            counts = segment.binned.counts
            frames, spikes = self.totals_by_scene.get(segment.scene.number, (0, np.zeros(0)))
            if new_units := counts.shape[1] - len(spikes):
                spikes = with_more_rows(spikes, new_units)
            self.totals_by_scene[segment.scene.number] = (
                frames + len(counts),
                spikes + counts.sum(axis=0),
            )

    def learn(self, segments: list[TrialSegment]) -> None:
        """Give frames to the mapper."""
        for segment in segments:
            binned = segment.binned
            # The map on view gains a unit as soon as it appears, before any gap is known of. Doing
            # likewise here makes the result the same for every map, and for an imported copy.
            self.add_units(binned.units)
            checked_s = self.mapper.progress.time_s
            if not self._push(segment):
                self._begin(self._units)
            elif self.mapper.progress.time_s > checked_s:
                self._record_energy_progress()

    def finish(self) -> None:
        """Bring the mapper up to date, as far as memory allows."""
        try:
            self.mapper.finish()
        except MemoryError as error:
            logger.debug("The last refits of %s failed.", self.scene.block, exc_info=True)
            self.refusal = self.refusal or (
                f"{self._name} lacks its last refits. {refusal_words(error)} {_REPLAY_REMEDY}"
            )

    def _begin(self, units: Sequence[str]) -> None:
        """Make a new mapper with these units, at the first level that takes them."""
        while True:
            try:
                level = self._levels[0]
                level.check_units(self._shape, len(units))
                self.mapper: Mapper = Mapper(self._shape, self.rate_hz, level.settings, self._rule)
                self._give_units(units)
                break
            except (RigtoolError, MemoryError) as error:
                self._fall_back(error)
        self.totals_by_scene: dict[int, tuple[int, Floats]] = {}
        self.centre_errors = CentreErrors(self.mapper, self.grid)
        self.energy_history = ProgressHistory()

    def _give_units(self, units: Sequence[str]) -> None:
        self._units = units
        if self._probe_layout and units:
            self.mapper.locator.positions_um = self._probe_layout.coordinates_um(units)
        self.mapper.add_units(len(units))

    def _push(self, segment: TrialSegment) -> bool:
        """Give the mapper a segment, and return False if it must be replaced."""
        binned = segment.binned
        try:
            if self._levels[0].learns:
                self.mapper.push(binned.frames, binned.counts, binned.follows)
        except (RigtoolError, MemoryError) as error:
            self._fall_back(error)
            return False
        return True

    def _fall_back(self, error: RigtoolError | MemoryError) -> None:
        """Move to the next level, and say so. `_begin` must follow."""
        if len(self._levels) == 1:
            raise error
        del self._levels[0]
        if failed := vars(self).pop("mapper", None):  # The next one needs its memory.
            self._lost_s += failed.time_s
            vars(self).pop("centre_errors", None)
        self._cause = self._cause or refusal_words(error)
        instead = self._levels[0].words
        if self._lost_s and self._levels[0].learns:
            instead += f", without its first {self._lost_s:.1f} s"
        self.refusal = (
            f"{self._name}, on {self._shape[0]} x {self._shape[1]} checks, is too large for the "
            f"[analysis] settings, so {instead}. {self._cause} {_REPLAY_REMEDY}"
        )

    def _record_energy_progress(self) -> None:
        if energy := self.mapper.energy:
            progress, row = self.mapper.progress, [self.mapper.models.index(energy)]
            alone = replace(progress, r=progress.r[row], accuracy=progress.accuracy[row])
            self.energy_history.add(alone)

    def predictor(self, unit: int) -> Callable[[NDArray], Floats] | None:
        """Return a function that predicts a unit's response; None unless some model predicts it.

        The function takes (frames, rows, cols) that follow a grey screen, and returns (frames,)
        spikes. It is the unit's best model, then a power law that is fitted to the recent frames.
        """
        models = predictive_models(self.mapper, unit)
        if not models:
            return None
        model = models[0]
        grey_history = ((self.mapper.layout.lags - 1, 0), (0, 0), (0, 0))
        frozen = model.learner.frozen()
        column = unit
        if isinstance(frozen, Patches):  # Predict this unit alone.
            frozen = Patches([frozen[unit]])
            column = 0

        def predict_linear(frames: NDArray) -> Floats:
            return frozen.predict(model.features(np.pad(frames, grey_history)))[:, column]

        recent = [segment.binned for segment in self._recent if unit < len(segment.binned.units)]
        frames = np.concatenate([binned.frames for binned in recent])
        counts = np.concatenate([binned.counts[:, unit] for binned in recent])
        response = Response(counts.astype(float), np.ones(len(counts)))
        link = fit_power(predict_linear(frames), response)
        return lambda shown: apply_link(link, predict_linear(shown)[np.newaxis])

    def explainable_vaf(self, unit: int) -> tuple[float, float] | None:
        """Return the variance that the unit's model would account for given endless repeats.

        It is David & Gallant's equation 8, on the validation trials.

        Returns:
            The percentage, and its jackknife standard error over the repeats. None if there are
            too few repeats or known frames, or if no model predicts the unit.
        """
        stimuli = [
            stimulus
            for stimulus in self.trial_responses.stimuli.values()
            if stimulus.trial.role == "validation"
        ]
        rasters = []
        for stimulus in stimuli:
            raster = stimulus.raster(unit)
            rasters.append(raster[np.isfinite(raster).mean(axis=1) > _MIN_KNOWN_SHARE])
        repeats = min(map(len, rasters), default=0)
        if repeats < _MIN_REPEATS:
            return None
        predict = self.predictor(unit)
        if not predict:
            return None

        start = max(
            self.mapper.layout.lags - 1, *(stimulus.discarded_frames for stimulus in stimuli)
        )
        predicted = np.concatenate([predict(stimulus.frames)[start:] for stimulus in stimuli])
        counts = np.concatenate([raster[:repeats, start:] for raster in rasters], axis=1)
        known = np.isfinite(counts).all(axis=0)
        if known.sum() < len(known) / 4 + 2:
            return None
        predicted = predicted[known]
        counts = counts[:, known]  # (repeats, frames)

        leave_one_out = [
            validation_ceiling(predicted, np.delete(counts, repeat, 0)) for repeat in range(repeats)
        ]
        vaf = 100 * validation_ceiling(predicted, counts)
        error = 100 * float(jackknife_error(np.array(leave_one_out)))
        return (vaf, error) if np.isfinite([vaf, error]).all() else None
