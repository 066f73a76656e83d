"""Scoring predictions of frames that the estimator had not yet learned from."""

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows

_SEGMENT_S = 0.15
_FEWEST_SEGMENT_FRAMES = 8
_TINY = 1e-300


class PredictionScore:
    """How well each unit's counts are predicted, and how sure it is that they are at all.

    Time is cut into short segments, and prediction and counts are centred within each, so slow
    drift earns nothing. Each segment scores their covariance. For a cell that ignores the
    stimulus the scores average zero however it bursts, so their sum over the root of their sum of
    squares is a z-score that assumes nothing about the noise. A segment counts for as much as the
    filter was trusted beforehand, so a long wait for a weak field does not dilute its evidence.
    """

    def __init__(self, frame_rate_hz: float) -> None:
        self._segment_frames = max(_FEWEST_SEGMENT_FRAMES, round(_SEGMENT_S * frame_rate_hz))
        self._pending = np.zeros((0, 0, 2))  # (units, frames, predicted and counted)
        self._scores = np.zeros((0, 2))  # Their sum, and their sum of squares.
        self._products = np.zeros((0, 3))
        self._segments = 0

    def add_units(self, count: int) -> None:
        self._pending = with_more_rows(self._pending, count)
        self._scores = with_more_rows(self._scores, count)
        self._products = with_more_rows(self._products, count)

    def add(self, predicted: Floats, counts: Floats, trust: Floats) -> None:
        """The first two are (frames, units), and `trust` is (units,)."""
        self._pending = np.concatenate([self._pending, np.stack([predicted.T, counts.T], 2)], 1)
        while self._pending.shape[1] >= self._segment_frames:
            self._score(self._pending[:, : self._segment_frames], trust)
            self._pending = self._pending[:, self._segment_frames :]

    def r(self) -> Floats:
        """The correlation of prediction with counts, weighted to the recording's last third."""
        shared, predicted, counted = self._products.T
        return shared / np.sqrt(np.maximum(predicted * counted, _TINY))

    def evidence(self) -> Floats:
        """The z-score against "this cell ignores the stimulus"."""
        return self._scores[:, 0] / np.sqrt(np.maximum(self._scores[:, 1], _TINY))

    def _score(self, segment: Floats, trust: Floats) -> None:
        centred = segment - segment.mean(axis=1, keepdims=True)
        products = (centred[:, :, [0, 0, 1]] * centred[:, :, [1, 0, 1]]).sum(axis=1)
        # An image that stood still predicts nothing, though rounding leaves a little variance.
        moving = products[:, 1] > 1e-12 * np.square(segment[:, :, 0]).sum(axis=1)
        score = trust * moving * products[:, 0] / np.sqrt(np.maximum(products[:, 1], _TINY))
        self._scores += np.column_stack([score, score * score])
        self._segments += 1
        self._products += self._segments**2 * products
