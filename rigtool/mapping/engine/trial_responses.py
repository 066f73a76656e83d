"""The responses to trials that are shown more than once: conditions, repeats and blanks."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.events import TUNING, Scene, Trial
from rigtool.mapping.measures.measured_tuning import MeasuredTuning, f1_f0_ratio, measure_tuning
from rigtool.session.sync.trials import TrialSegment

_KEPT_OF_A_GRATING_S = 1.0


@dataclass
class RepeatedStimulus:
    """One stretch of one scene.

    Attributes:
        frames: (frames, rows, cols), from the end of the blank; only the start of a grating.
        counts: for each showing, (frames, units), NaN where a frame was left out.
    """

    scene: Scene
    trial: Trial
    rate_hz: float
    frames: NDArray[np.float16]
    counts: list[NDArray[np.float16]] = field(default_factory=list)

    @property
    def discarded(self) -> int:
        return self.trial.discard_frames // self.scene.hold

    def raster(self, unit: int) -> Floats:
        """(showings, frames). A unit that had not yet appeared is NaN."""
        rows = [own[:, unit] if unit < own.shape[1] else own[:, 0] * np.nan for own in self.counts]
        return np.array(rows, np.float64)

    def rates_hz(self, unit: int) -> Floats:
        """(showings,), less those with nothing known."""
        raster = self.raster(unit)[:, self.discarded :]
        return np.nanmean(raster[np.isfinite(raster).any(axis=1)], axis=1) * self.rate_hz


class TrialResponses:
    """Of one map or one tuning curve."""

    def __init__(self, frame_rate_hz: float) -> None:
        self.repeated: dict[tuple[int, int], RepeatedStimulus] = {}
        self.trials = 0
        self._rate_hz = frame_rate_hz
        self._blank = np.zeros((2, 0))  # Each unit's spikes, and the frames that it was there for.

    def add(self, pieces: list[TrialSegment]) -> None:
        """One whole trial."""
        scene, trial, units = pieces[0].scene, pieces[0].trial, len(pieces[-1].frames.units)
        self.trials += 1
        if not units:
            return
        self._blank = np.pad(self._blank, ((0, 0), (0, units - self._blank.shape[1])))
        counts = np.full((trial.frames // scene.hold, units), np.nan, np.float16)
        kept = (
            min(len(counts), round(_KEPT_OF_A_GRATING_S * self._rate_hz))
            if scene.use == TUNING
            else len(counts)
        )
        frames = np.zeros((kept, *pieces[0].frames.frames.shape[1:]), np.float16)
        own = self.repeated.get((scene.number, trial.first)) or RepeatedStimulus(
            scene, trial, self._rate_hz, frames
        )
        for piece in pieces:
            since, seen = piece.since, piece.frames.counts
            # The first half of a blank still holds the response to the trial before.
            resting = (since < 0) & (2 * since * scene.hold >= -trial.blank_frames)
            self._blank[0, : seen.shape[1]] += seen[resting].sum(axis=0)
            self._blank[1, : seen.shape[1]] += resting.sum()
            counts[since[since >= 0], : seen.shape[1]] = seen[since >= 0]
            early = (since >= 0) & (since < kept)
            own.frames[since[early]] = piece.frames.frames[early]
        if trial.frames:
            own.counts.append(counts)
            self.repeated[scene.number, trial.first] = own

    def spontaneous_hz(self, unit: int) -> float:
        """NaN if there have been no blanks."""
        spikes, frames = self._blank[:, unit] if unit < self._blank.shape[1] else (0, 0)
        return float(spikes / frames * self._rate_hz) if frames else math.nan

    def most_modulated_units(self, count: int) -> list[int]:
        """The units whose counts differ most between conditions, for their Poisson noise."""
        means = np.zeros((len(self.repeated), self._blank.shape[1]))
        for row, own in zip(means, self.repeated.values(), strict=True):
            for counts in own.counts:
                row[: counts.shape[1]] += np.nansum(counts, 0, np.float32) / len(own.counts)
        return np.argsort(-np.sqrt(means).var(axis=0))[:count].tolist() if len(means) else []

    def tuning(self, unit: int) -> tuple[list[RepeatedStimulus], MeasuredTuning] | None:
        """The conditions that the unit was there for, and its tuning over them, with its F1/F0."""
        found = [(own, own.rates_hz(unit)) for own in self.repeated.values()]
        shown, rates_hz = [own for own, r in found if len(r)], [r for _, r in found if len(r)]
        if not shown:
            return None
        trial_s = (len(shown[0].counts[0]) - shown[0].discarded) / self._rate_hz
        spontaneous_hz, values = self.spontaneous_hz(unit), [own.scene.values for own in shown]
        tuning = measure_tuning(values, rates_hz, trial_s, spontaneous_hz)
        best = shown[tuning.best]
        if hz := best.scene.stimulus.get("temporal_frequency_hz"):
            trials_hz = best.raster(unit)[:, best.discarded :] * self._rate_hz
            ratio = f1_f0_ratio(trials_hz, hz / self._rate_hz, spontaneous_hz, self._rate_hz)
            tuning.measures.update({} if math.isnan(ratio) else {"f1_f0": ratio})
        return shown, tuning
