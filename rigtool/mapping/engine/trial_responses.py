"""The responses to trials that are shown more than once: conditions, repeats and blanks."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.events import TUNING, Scene, Trial
from rigtool.core.flat_degrees import to_visual_angles
from rigtool.mapping.measures.measured_tuning import MeasuredTuning, f1_f0_ratio, measure_tuning
from rigtool.session.sync.trials import TrialSegment
from rigtool.settings.geometry import Geometry

# Only this much of a tuning condition's stimulus is kept, from its start.
_KEPT_TUNING_STIMULUS_S = 1.0
# A presentation is left out unless this share of its analysed frames is known. A shorter part may
# be all onset, or all one phase of a grating, so no weight would make it fair.
_MIN_OBSERVED_SHARE = 0.5


@dataclass
class RepeatedStimulus:
    """One stretch of one scene's frames, and the response to each presentation of it.

    Attributes:
        trial: the first trial that showed it.
        rate_hz: its frame rate, in which an image that is held counts as one frame.
        frames: (frames, rows, cols), from the end of the blank. For a tuning condition, only the
            start is kept.
        counts: for each presentation, (frames, units); NaN where a frame was left out. Later
            presentations may have more units.
    """

    scene: Scene
    trial: Trial
    rate_hz: float
    frames: NDArray[np.float16]
    counts: list[NDArray[np.float16]] = field(default_factory=list)

    @property
    def discarded_frames(self) -> int:
        """How many frames at the onset are left out of the analysis."""
        return self.trial.discard_frames // self.scene.hold

    def raster(self, unit: int) -> Floats:
        """Return a unit's counts as (presentations, frames); NaN before the unit appeared."""
        rows = [
            counts[:, unit] if unit < counts.shape[1] else np.full(len(counts), np.nan)
            for counts in self.counts
        ]
        return np.array(rows, np.float64)

    def analysed_hz(self, unit: int) -> Floats:
        """Return a unit's rates after the discarded onset, (presentations, frames); NaN if unknown.

        Presentations in which too few of its counts are known are left out.
        """
        raster = self.raster(unit)[:, self.discarded_frames :]
        known = np.isfinite(raster).sum(axis=1)
        return raster[known >= max(1, _MIN_OBSERVED_SHARE * raster.shape[1])] * self.rate_hz


class TrialResponses:
    """The responses to the whole trials of one map, or of one set of tuning curves.

    Attributes:
        stimuli: each stimulus, by its scene's number and the index of its first image.
        trial_count: how many have been added, less those that were left out.
        partial_count: how many of those lack some analysed frames.
        left_out_count: how many lack too many. Only their blanks are used.
    """

    def __init__(self, frame_rate_hz: float) -> None:
        self.stimuli: dict[tuple[int, int], RepeatedStimulus] = {}
        self.trial_count = 0
        self.partial_count = 0
        self.left_out_count = 0
        self._rate_hz = frame_rate_hz
        # Both (units,): the spikes during blanks, and the blank frames since the unit appeared.
        self._blank_spikes = np.zeros(0)
        self._blank_frames = np.zeros(0)

    def add(self, segments: list[TrialSegment]) -> None:
        """Add one `whole` trial, given as its segments in order. It may have been cut short."""
        scene, trial = segments[0].scene, segments[0].trial
        unit_count = len(segments[-1].binned.units)
        share = _observed_share(segments)
        is_left_out = share < _MIN_OBSERVED_SHARE
        self.left_out_count += is_left_out
        self.trial_count += not is_left_out
        self.partial_count += not is_left_out and share < 1
        if not unit_count:
            return
        new_units = unit_count - len(self._blank_spikes)
        self._blank_spikes = with_more_rows(self._blank_spikes, new_units)
        self._blank_frames = with_more_rows(self._blank_frames, new_units)
        for segment in segments:
            self._add_blank(segment)
        if is_left_out:
            return

        frame_count = trial.frames // scene.hold
        kept_frames = frame_count
        if scene.use == TUNING:
            kept_frames = min(frame_count, round(_KEPT_TUNING_STIMULUS_S * self._rate_hz))
        key = (scene.number, trial.first)
        stimulus = self.stimuli.get(key)
        if stimulus is None:
            frames = np.zeros((kept_frames, *segments[0].binned.frames.shape[1:]), np.float16)
            stimulus = RepeatedStimulus(scene, trial, self._rate_hz, frames)

        counts = np.full((frame_count, unit_count), np.nan, np.float16)
        for segment in segments:
            index = segment.frame_index  # Of each frame within the stimulus; negative in the blank.
            shown = index >= 0
            segment_counts = segment.binned.counts
            counts[index[shown], : segment_counts.shape[1]] = segment_counts[shown]
            kept = shown & (index < kept_frames)
            stimulus.frames[index[kept]] = segment.binned.frames[kept]
        if trial.frames:
            stimulus.counts.append(counts)
            self.stimuli[key] = stimulus

    def spontaneous_hz(self, unit: int) -> float:
        """Return a unit's rate during blanks; NaN if there has been none since it appeared."""
        if unit >= len(self._blank_frames) or not self._blank_frames[unit]:
            return math.nan
        return float(self._blank_spikes[unit] / self._blank_frames[unit] * self._rate_hz)

    def most_modulated_units(self, count: int) -> list[int]:
        """Return the `count` units whose counts differ most between conditions, most first.

        They are ranked by the variance of the roots of their mean counts in a frame. The root makes
        Poisson noise about the same at every rate.
        """
        if not self.stimuli:
            return []
        # Both are (conditions, units).
        spikes, frames = np.zeros((2, len(self.stimuli), len(self._blank_spikes)))
        for row, stimulus in enumerate(self.stimuli.values()):
            for counts in stimulus.counts:
                spikes[row, : counts.shape[1]] += np.nansum(counts, 0, np.float32)
                frames[row, : counts.shape[1]] += np.isfinite(counts).sum(axis=0)
        overall = spikes.sum(axis=0) / frames.sum(axis=0).clip(1)
        means = np.where(frames > 0, spikes / frames.clip(1), overall)
        return np.argsort(-np.sqrt(means).var(axis=0))[:count].tolist()

    def tuning(self, unit: int) -> tuple[list[RepeatedStimulus], MeasuredTuning] | None:
        """Measure a unit's tuning over the conditions that were shown since it appeared.

        Returns:
            Those conditions, and the tuning over them; None if there are none. If the best one has
            a temporal frequency and enough spikes, the measures include its "f1_f0".
        """
        conditions = []
        rates_hz = []
        shares = []
        for stimulus in self.stimuli.values():
            trials_hz = stimulus.analysed_hz(unit)
            if len(trials_hz):
                conditions.append(stimulus)
                rates_hz.append(np.nanmean(trials_hz, axis=1))
                shares.append(np.isfinite(trials_hz).mean(axis=1))
        if not conditions:
            return None
        first = conditions[0]
        trial_s = (len(first.counts[0]) - first.discarded_frames) / self._rate_hz
        spontaneous_hz = self.spontaneous_hz(unit)
        values = [condition.scene.values for condition in conditions]
        tuning = measure_tuning(values, rates_hz, trial_s, spontaneous_hz, shares)

        best = conditions[tuning.best]
        tuning.measures.update(_in_visual_angles(tuning.measures, best.scene))
        if frequency_hz := best.scene.stimulus.get("temporal_frequency_hz"):
            trials_hz = best.analysed_hz(unit)
            cycles_per_frame = frequency_hz / self._rate_hz
            ratio = f1_f0_ratio(trials_hz, cycles_per_frame, spontaneous_hz, self._rate_hz)
            if not math.isnan(ratio):
                tuning.measures["f1_f0"] = ratio
        return conditions, tuning

    def _add_blank(self, segment: TrialSegment) -> None:
        """Count a segment's spikes in the second half of its trial's blank.

        The first half still holds the response to the trial before.
        """
        index, counts = segment.frame_index, segment.binned.counts
        resting = (index < 0) & (2 * index * segment.scene.hold >= -segment.trial.blank_frames)
        self._blank_spikes[: counts.shape[1]] += counts[resting].sum(axis=0)
        self._blank_frames[: counts.shape[1]] += resting.sum()


def _observed_share(segments: list[TrialSegment]) -> float:
    """Return the share of a trial's analysed frames that are known, or of a blank trial's."""
    scene, trial = segments[0].scene, segments[0].trial
    known = np.unique(np.concatenate([segment.frame_index for segment in segments]))
    first = trial.discard_frames if trial.frames else -trial.blank_frames
    expected = (trial.frames - first) // scene.hold
    return int((known >= first // scene.hold).sum()) / expected if expected > 0 else 1.0


def _in_visual_angles(measures: dict[str, float], best: Scene) -> dict[str, float]:
    """Convert measures that were made from the values in a stimulus' settings."""
    geometry = Geometry.model_validate(best.geometry)
    if geometry.flat_degrees and geometry.projection:
        return to_visual_angles(measures, geometry.projection.screen, best.stimulus["centre_deg"])
    if "size" in measures:  # It is from an area on a lattice of azimuth and elevation.
        return {"size": measures["size"] * math.sqrt(geometry.grid.azimuth_scale(measures["y"]))}
    return {}
