"""Online spike-triggered covariance (STC) for bars, which finds a complex cell's filters."""

from dataclasses import dataclass

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.adaptive.covariance import cosine_basis
from rigtool.mapping.estimation.base import FilterLayout, Learner
from rigtool.mapping.estimation.lags import design_matrix

# A unit's prediction uses up to this many filters.
MAX_FILTERS = 6
# `field` returns this many of the strongest.
SHOWN_FILTERS = 2
# The stimulus is reduced to about this many dimensions at most.
_MAX_DIMENSIONS = 200
# A unit is refitted when its spike count has grown by this factor.
_REFIT_GROWTH = 1.2
_MAX_REFITS_PER_BLOCK = 6
# The control pairs each spike with the stimulus this many frames earlier.
_CONTROL_SHIFT_FRAMES = 64


@dataclass(frozen=True)
class QuadraticPredictor:
    """Each unit's response as a weighted sum of squared filter outputs.

    Attributes:
        filters: (units, MAX_FILTERS, lags * bars).
        weights: (units, MAX_FILTERS), negative for a filter that suppresses.
    """

    lags: int
    filters: Floats
    weights: Floats

    def predict(self, history: Floats) -> Floats:
        """Return (frames, units) responses to a (lags - 1 + frames, 1, 1, bars) history."""
        x = design_matrix(history, self.lags)
        all_filters = self.filters.reshape(-1, x.shape[1])
        outputs = (x @ all_filters.T).reshape(len(x), *self.weights.shape)
        return (outputs * outputs * self.weights).sum(axis=2)


class SpikeTriggeredCovariance(Learner):
    """Each unit's excitatory and suppressive filters, from the stimulus' variance before spikes.

    The stimulus x is first reduced to the lowest three quarters of its frequencies in time and
    across the bars, or fewer if `_MAX_DIMENSIONS` demands. The filters are the eigenvectors, after
    whitening, of

        sum(count x x') / sum(count) - mean(x x')

    An eigenvalue counts only beyond the range that chance reaches, and is corrected for its bias
    away from zero. The accuracy is the cosine that random matrix theory then gives (Paul 2007).
    """

    def __init__(self, layout: FilterLayout) -> None:
        self._layout = layout
        share = min(0.75, np.sqrt(_MAX_DIMENSIONS / layout.size))
        time_basis = cosine_basis(layout.lags)[: int(np.ceil(share * layout.lags))]
        bar_basis = cosine_basis(layout.cols)[: int(np.ceil(share * layout.cols))]
        self._basis = np.kron(time_basis, bar_basis)  # (dimensions, lags * bars)
        dimensions = len(self._basis)

        self._frames = 0
        self._stimulus_moment = np.zeros((dimensions, dimensions))  # sum(x x')
        # For each unit, (2, dimensions, dimensions): sum(count x x'), and the same for the control.
        self._triggered_moments: list[Floats] = []
        self._recent_x = np.zeros((0, dimensions))

        # All (units,): sum(count), sum(count²), and sum(count) at the last refit.
        self._spikes = np.zeros(0)
        self._squared_counts = np.zeros(0)
        self._spikes_at_refit = np.zeros(0)

        # Strongest first: the filters, their weights, and their expected cosines to true ones.
        self._filters = np.zeros((0, MAX_FILTERS, layout.size))
        self._weights = np.zeros((0, MAX_FILTERS))
        self._cosines = np.zeros((0, MAX_FILTERS))

    @property
    def block_frames(self) -> int:
        """The frames in half a second, up to 64."""
        return int(np.clip(round(0.5 * self._layout.frame_rate_hz), 1, 64))

    def add_units(self, count: int) -> None:
        """Append `count` units that have no spikes yet."""
        shape = (2, *self._stimulus_moment.shape)
        self._triggered_moments += [np.zeros(shape) for _ in range(count)]
        self._spikes = with_more_rows(self._spikes, count)
        self._squared_counts = with_more_rows(self._squared_counts, count)
        self._spikes_at_refit = with_more_rows(self._spikes_at_refit, count)
        self._filters = with_more_rows(self._filters, count)
        self._weights = with_more_rows(self._weights, count)
        self._cosines = with_more_rows(self._cosines, count)

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        """Add a block to the sums, and refit the units that are due; see `Learner.update`."""
        x = design_matrix(history, self._layout.lags) @ self._basis.T
        counts = counts.clip(0)
        self._stimulus_moment += x.T @ x
        self._frames += len(x)
        self._recent_x = np.concatenate([self._recent_x, x])[-_CONTROL_SHIFT_FRAMES - len(x) :]
        real_and_control = np.stack([x, self._recent_x[: len(x)]])  # (2, frames, dimensions)
        for unit in np.flatnonzero(counts.any(axis=0)):
            fired = counts[:, unit] > 0
            triggers = real_and_control[:, fired]
            weighted = triggers.swapaxes(1, 2) * counts[fired, unit]
            self._triggered_moments[unit] += weighted @ triggers
        self._spikes += counts.sum(axis=0)
        self._squared_counts += (counts * counts).sum(axis=0)
        self._refit_due_units()

    def frozen(self) -> QuadraticPredictor:
        """Return a copy of every unit's filters and their weights."""
        return QuadraticPredictor(self._layout.lags, self._filters.copy(), self._weights.copy())

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """Return a unit's strongest filters and their standard errors.

        Both are (lags, SHOWN_FILTERS, 1, bars): filters take the place of features. A filter that
        chance could have given is zero.
        """
        lags, _, _, bars = self._layout.shape
        cosines = self._cosines[unit, :SHOWN_FILTERS, np.newaxis]
        filters = self._filters[unit, :SHOWN_FILTERS] * (cosines > 0)
        errors = np.sqrt((1 - cosines**2) * np.square(filters).mean(axis=1, keepdims=True))
        errors = errors.repeat(filters.shape[1], axis=1)
        shape = (-1, lags, 1, bars)
        return filters.reshape(shape).swapaxes(0, 1), errors.reshape(shape).swapaxes(0, 1)

    def accuracy(self) -> Floats:
        """Return the expected cosine of each unit's strongest filter to a true one, (units,)."""
        return self._cosines[:, 0].copy()

    def _refit_due_units(self) -> None:
        """Refit the few units whose spike counts have grown most since their last refit."""
        dimensions = len(self._basis)
        growth = self._spikes / np.maximum(self._spikes_at_refit, dimensions / 2)
        due = [unit for unit in np.argsort(-growth, kind="stable") if growth[unit] > _REFIT_GROWTH]
        if due and self._frames > 2 * dimensions:
            variances, axes = np.linalg.eigh(self._stimulus_moment / self._frames)
            whitening = axes / np.sqrt(variances.clip(0) + 0.01 * variances.mean())
            for unit in due[:_MAX_REFITS_PER_BLOCK]:
                self._refit(unit, whitening)

    def _refit(self, unit: int, whitening: Floats) -> None:
        """Find a unit's filters, given the stimulus' (dimensions, dimensions) whitening matrix."""
        spikes = self._spikes[unit]
        self._spikes_at_refit[unit] = spikes
        difference = self._triggered_moments[unit] / spikes - self._stimulus_moment / self._frames
        real, control = whitening.T @ difference @ whitening
        eigenvalues, axes = np.linalg.eigh(real)

        # The effective sample size is the number of lone spikes that would be as noisy as these.
        inverse_sample_size = self._squared_counts[unit] / spikes**2 - 1 / self._frames
        noise_ratio = max(len(eigenvalues) * inverse_sample_size, 1e-12)
        # Bursts add to the noise. The control's largest eigenvalue shows how far chance reaches.
        chance_eigenvalue = max(0, np.linalg.eigvalsh(control)[-1])
        noise_ratio = max(noise_ratio, (np.sqrt(1 + chance_eigenvalue) - 1) ** 2)
        variance_changes, squared_cosines = _correct_eigenvalues(eigenvalues, noise_ratio)

        strengths = variance_changes * squared_cosines
        best = np.argsort(-np.abs(strengths), kind="stable")[:MAX_FILTERS]
        filters = (whitening @ axes[:, best]).T @ self._basis
        # An eigenvector's sign is arbitrary, so its largest weight is made positive.
        peaks = np.take_along_axis(filters, np.abs(filters).argmax(axis=1)[:, np.newaxis], 1)
        self._filters[unit, : len(best)] = filters * np.sign(peaks)
        self._weights[unit, : len(best)] = spikes / self._frames * strengths[best] / 2
        self._cosines[unit, : len(best)] = np.sqrt(squared_cosines[best])


def _correct_eigenvalues(eigenvalues: Floats, noise_ratio: float) -> tuple[Floats, Floats]:
    """Undo the effect of sampling noise on the eigenvalues of a change in covariance.

    For a true relative change d in the variance along one axis, and g = `noise_ratio`:

        eigenvalue = d + g + g / d
        cosine² = (1 - g / d²) / (1 + g / d)

    The first is a quadratic in d. Its discriminant has 4.3 g in place of 4 g, which shrinks d a
    little and rejects eigenvalues that only just pass the range of chance.

    Args:
        eigenvalues: (dimensions,).
        noise_ratio: the number of dimensions over the effective sample size.

    Returns:
        d, and the squared cosine between the estimated axis and the true one; each (dimensions,).
        Within the range of chance, d is nearly zero and the cosine is zero.
    """
    shifted = eigenvalues - noise_ratio
    root = np.sqrt((shifted**2 - 4.3 * noise_ratio).clip(0))
    changes = np.where(root > 0, (shifted + np.sign(shifted) * root) / 2, 1e-6).clip(-0.99)
    squared_cosines = (1 - noise_ratio / changes**2) / np.maximum(1 + noise_ratio / changes, 1e-6)
    return changes, squared_cosines.clip(0, 1)
