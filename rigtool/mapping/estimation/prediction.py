"""Scoring predictions of frames that the estimator had not yet learned from."""

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows

_SEGMENT_S = 0.15
_MIN_SEGMENT_FRAMES = 8
_TINY = 1e-300


class PredictionScore:
    """How well each unit's counts are predicted, and the evidence that they are predicted at all.

    Time is cut into short segments. The prediction p and the counts c are centred within each
    segment, so slow drift adds nothing to the result. Then:

        score = trust * (p . c) / |p|                   for each segment
        z = sum(score) / sqrt(sum(score²))              over all segments

    For a cell that ignores the stimulus, the scores average zero however it bursts, so z is a
    z-score that assumes nothing about the noise. `trust` is how far the filter was trusted before
    the segment, so a long wait for a weak field does not dilute its evidence.
    """

    def __init__(self, frame_rate_hz: float) -> None:
        self._segment_frames = max(_MIN_SEGMENT_FRAMES, round(_SEGMENT_S * frame_rate_hz))
        self._pending = np.zeros((0, 0, 2))  # (units, frames, 2): p and c, short of a segment.
        self._score_sums = np.zeros((0, 2))  # (units, 2): sum(score) and sum(score²).
        self._products = np.zeros((0, 3))  # (units, 3): weighted sums of p . c, p . p and c . c.
        self._segment_count = 0

    def add_units(self, count: int) -> None:
        """Append `count` units that have no score yet."""
        self._pending = with_more_rows(self._pending, count)
        self._score_sums = with_more_rows(self._score_sums, count)
        self._products = with_more_rows(self._products, count)

    def add(self, predicted: Floats, counts: Floats, trust: Floats) -> None:
        """Add frames, and score every segment that they complete.

        Args:
            predicted, counts: (frames, units).
            trust: (units,), the weight of those segments in the evidence.
        """
        pairs = np.stack([predicted.T, counts.T], 2)
        self._pending = np.concatenate([self._pending, pairs], 1)
        while self._pending.shape[1] >= self._segment_frames:
            self._score_segment(self._pending[:, : self._segment_frames], trust)
            self._pending = self._pending[:, self._segment_frames :]

    def r(self) -> Floats:
        """Return the correlation between prediction and counts, (units,).

        Segment n has weight n², so the last third of the recording has most of the weight.
        """
        cross, predicted_power, count_power = self._products.T
        return cross / np.sqrt(np.maximum(predicted_power * count_power, _TINY))

    def evidence(self) -> Floats:
        """Return the z-score against "this cell ignores the stimulus", (units,)."""
        total, total_of_squares = self._score_sums.T
        return total / np.sqrt(np.maximum(total_of_squares, _TINY))

    def _score_segment(self, segment: Floats, trust: Floats) -> None:
        centred = segment - segment.mean(axis=1, keepdims=True)
        products = (centred[:, :, [0, 0, 1]] * centred[:, :, [1, 0, 1]]).sum(axis=1)
        cross, predicted_power, _ = products.T
        # An image that stood still predicts nothing, though rounding leaves a little variance.
        varies = predicted_power > 1e-12 * np.square(segment[:, :, 0]).sum(axis=1)
        score = trust * varies * cross / np.sqrt(np.maximum(predicted_power, _TINY))
        self._score_sums += np.column_stack([score, score * score])
        self._segment_count += 1
        self._products += self._segment_count**2 * products
