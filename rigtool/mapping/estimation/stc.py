"""Spike-triggered covariance for bars, kept up to date: it finds filters of either sign."""

from dataclasses import dataclass

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.adaptive.covariance import cosine_basis
from rigtool.mapping.estimation.base import FilterLayout, Learner
from rigtool.mapping.estimation.lags import design

MOST_FILTERS = 6
SHOWN_FILTERS = 2
_MOST_DIMENSIONS = 200
_GROWTH = 1.2
_SHIFT_FRAMES = 64
_REFITS_PER_BLOCK = 6


@dataclass(frozen=True)
class QuadraticPredictor:
    """Each unit's response as a weighted sum of squared filter outputs.

    Attributes:
        filters: (units, MOST_FILTERS, lags * bars).
        weights: (units, MOST_FILTERS), negative for a filter that suppresses.
    """

    lags: int
    filters: Floats
    weights: Floats

    def predict(self, history: Floats) -> Floats:
        x = design(history, self.lags)
        outputs = (x @ self.filters.reshape(-1, x.shape[1]).T).reshape(len(x), *self.weights.shape)
        return (outputs * outputs * self.weights).sum(axis=2)


class SpikeTriggeredCovariance(Learner):
    """Works on the slower three quarters of the frequencies in time and across the bars.

    Eigenvalues count only beyond the edge that chance reaches, and are corrected for their
    upward bias; the accuracy is the cosine that random matrix theory then gives (Paul 2007).
    """

    def __init__(self, layout: FilterLayout) -> None:
        self._layout = layout
        share = min(0.75, np.sqrt(_MOST_DIMENSIONS / layout.size))
        slow = (cosine_basis(n)[: int(np.ceil(share * n))] for n in (layout.lags, layout.cols))
        self._basis = np.kron(*slow)
        self._stimulus = np.zeros((len(self._basis),) * 2)
        self._frames = 0
        self._triggered: list[Floats] = []  # By the spikes' own frames, and by earlier ones.
        self._earlier = np.zeros((0, len(self._basis)))
        self._spikes = np.zeros((0, 3))  # Their sum, their sum of squares, and the sum last fitted.
        self._filters = np.zeros((0, MOST_FILTERS, layout.size))
        self._weights = self._cosines = np.zeros((0, MOST_FILTERS))

    @property
    def block_frames(self) -> int:
        return int(np.clip(round(0.5 * self._layout.frame_rate_hz), 1, 64))

    def add_units(self, count: int) -> None:
        self._triggered += [np.zeros((2, *self._stimulus.shape)) for _ in range(count)]
        self._spikes = with_more_rows(self._spikes, count)
        self._filters = with_more_rows(self._filters, count)
        self._weights = with_more_rows(self._weights, count)
        self._cosines = with_more_rows(self._cosines, count)

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        x, counts = design(history, self._layout.lags) @ self._basis.T, counts.clip(0)
        self._stimulus += x.T @ x
        self._frames += len(x)
        kept = np.concatenate([self._earlier, x])[-_SHIFT_FRAMES - len(x) :]
        both, self._earlier = np.stack([x, kept[: len(x)]]), kept
        for unit in np.flatnonzero(counts.any(axis=0)):
            fired = counts[:, unit] > 0
            self._triggered[unit] += (both[:, fired].swapaxes(1, 2) * counts[fired, unit]) @ both[
                :, fired
            ]
        self._spikes[:, 0] += counts.sum(axis=0)
        self._spikes[:, 1] += (counts * counts).sum(axis=0)
        growth = self._spikes[:, 0] / np.maximum(self._spikes[:, 2], len(self._basis) / 2)
        due = [unit for unit in np.argsort(-growth, kind="stable") if growth[unit] > _GROWTH]
        if due and self._frames > 2 * len(self._basis):
            variances, axes = np.linalg.eigh(self._stimulus / self._frames)
            whitening = axes / np.sqrt(variances.clip(0) + 0.01 * variances.mean())
            for unit in due[:_REFITS_PER_BLOCK]:
                self._refit(unit, whitening)

    def frozen(self) -> QuadraticPredictor:
        return QuadraticPredictor(self._layout.lags, self._filters.copy(), self._weights.copy())

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """The strongest filters, in the place of features. One that chance could give is zero."""
        lags, _, _, bars = self._layout.shape
        cosines = self._cosines[unit, :SHOWN_FILTERS, np.newaxis]
        filters = self._filters[unit, :SHOWN_FILTERS] * (cosines > 0)
        errors = np.sqrt((1 - cosines**2) * np.square(filters).mean(axis=1, keepdims=True))
        pair = np.stack(np.broadcast_arrays(filters, errors)).reshape(2, -1, lags, 1, bars)
        return pair[0].swapaxes(0, 1), pair[1].swapaxes(0, 1)

    def accuracy(self) -> Floats:
        return self._cosines[:, 0].copy()

    def _refit(self, unit: int, whitening: Floats) -> None:
        spikes, squares, _ = self._spikes[unit]
        self._spikes[unit, 2] = spikes
        difference = self._triggered[unit] / spikes - self._stimulus / self._frames
        real, control = whitening.T @ difference @ whitening
        changes, axes = np.linalg.eigh(real)
        # Dimensions over the number of spikes that would be as noisy if each came alone.
        ratio = max(len(changes) * (squares / spikes**2 - 1 / self._frames), 1e-12)
        # Bursts take chance further than that. Spikes paired with the wrong frames show how far.
        ratio = max(ratio, (np.sqrt(1 + max(0, np.linalg.eigvalsh(control)[-1])) - 1) ** 2)
        shifted = changes - ratio
        beyond = np.sqrt((shifted**2 - 4.3 * ratio).clip(0))
        true = np.where(beyond > 0, (shifted + np.sign(shifted) * beyond) / 2, 1e-6).clip(-0.99)
        overlap = ((1 - ratio / true**2) / np.maximum(1 + ratio / true, 1e-6)).clip(0, 1)
        best = np.argsort(-np.abs(true * overlap), kind="stable")[:MOST_FILTERS]
        found = slice(len(best))
        filters = (whitening @ axes[:, best]).T @ self._basis
        peaks = np.take_along_axis(filters, np.abs(filters).argmax(axis=1)[:, np.newaxis], 1)
        self._filters[unit, found] = filters * np.sign(peaks)
        self._weights[unit, found] = spikes / self._frames * (true * overlap)[best] / 2
        self._cosines[unit, found] = np.sqrt(overlap[best])
