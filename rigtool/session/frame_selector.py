"""Chooses the frames that a map learns from, and those that it passes on to a pooled map."""

from collections import deque
from dataclasses import replace

import numpy as np

from rigtool.core.events import Scene
from rigtool.session.header import Header
from rigtool.session.sync.trials import TrialSegment
from rigtool.settings.geometry import Geometry

# A map remembers this many of its latest frames, or fewer if they would hold more values than
# this (64 MB as 16-bit numbers).
_MAX_RECENT_FRAMES = 6000
_MAX_RECENT_VALUES = 1 << 25


class FrameSelector:
    """Chooses the frames that one map learns from, and remembers the latest of them.

    A map learns from the analysed frames of every trial but validation trials and blank ones.
    After a gap, its first `lags - 1` frames serve only as history, so it is also given up to that
    many from the end of the blank or the discarded onset.

    In the segments that it returns, `frames.follows` says whether they come straight after the
    last ones that it returned, so that lags may reach across.

    Attributes:
        recent: the latest segments that were learned from, with the stimulus as 16-bit numbers.
            It stays empty if the protocol has no blocks, since nothing then looks back.
    """

    def __init__(self, scene: Scene, header: Header) -> None:
        self.recent: deque[TrialSegment] = deque()
        self._grid = Geometry.model_validate(scene.geometry).grid
        self._hold = scene.hold
        self._history_frames = header.analysis.lags - 1
        self._learned_last_segment = False
        self._recent_frames = 0
        self._max_recent_frames = 0
        if header.has_blocks:
            checks = self._grid.rows * self._grid.cols
            self._max_recent_frames = min(_MAX_RECENT_FRAMES, _MAX_RECENT_VALUES // checks)

    def select(self, segments: list[TrialSegment]) -> list[TrialSegment]:
        """Return the parts of the map's next segments that it learns from."""
        selected = []
        for segment in segments:
            learned = self._learned_part(segment)
            self._learned_last_segment = learned is not None
            if learned is not None:
                self._remember(learned)
                selected.append(learned)
        return selected

    def inherit(self, earlier: "FrameSelector") -> list[TrialSegment]:
        """Return another map's recent frames as they fell on this grid, to be learned from first.

        There are none if the two maps differ in frame rate.
        """
        if earlier._hold != self._hold:
            return []
        resample = self._grid.resampler(earlier._grid)
        inherited: list[TrialSegment] = []
        for segment in earlier.recent:
            frames = replace(
                segment.binned,
                frames=resample(segment.binned.frames.astype(np.float32)),
                follows=segment.binned.follows and bool(inherited),
            )
            inherited.append(replace(segment, binned=frames))
            self._remember(inherited[-1])
        return inherited

    def _learned_part(self, segment: TrialSegment) -> TrialSegment | None:
        scene, trial, frames = segment.scene, segment.trial, segment.binned
        is_blank_trial = trial.frames == 0 and trial.number != 0
        if trial.role == "validation" or is_blank_trial:
            return None
        first_analysed = trial.discard_frames // scene.hold
        wanted = segment.frame_index >= first_analysed - self._history_frames
        start = int(wanted.argmax())
        if not wanted[start]:
            return None

        # A trial that opens with frames that are not analysed counts as coming after a gap, so
        # that they serve only as history.
        opens_trial = segment.frame_index[0] == -trial.blank_frames // scene.hold
        opens_with_history = opens_trial and segment.frame_index[0] < first_analysed
        follows = (
            self._learned_last_segment and frames.follows and start == 0 and not opens_with_history
        )
        if start == 0 and follows == frames.follows:
            return segment
        frames = replace(frames.slice_frames(start, len(wanted)), follows=follows)
        return TrialSegment(scene, trial, frames, segment.frame_index[start:])

    def _remember(self, segment: TrialSegment) -> None:
        if not self._max_recent_frames:
            return
        units = segment.binned.units
        if self.recent and len(self.recent[-1].binned.units) == len(units):
            units = self.recent[-1].binned.units  # Thousands of copies would outweigh the counts.
        compact = replace(
            segment.binned, frames=segment.binned.frames.astype(np.float16), units=units
        )
        self.recent.append(TrialSegment(segment.scene, segment.trial, compact, segment.frame_index))
        self._recent_frames += len(segment.frame_index)
        # Segments are dropped whole, and only while enough frames remain.
        while self._recent_frames - len(self.recent[0].frame_index) >= self._max_recent_frames:
            self._recent_frames -= len(self.recent.popleft().frame_index)
