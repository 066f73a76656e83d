"""Running means and moments of many signals, from which a correlation's chance level follows."""

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.mapping.estimation.location.filter_bank import Singles
from rigtool.mapping.estimation.location.kernels import add_lagged_products, high_pass

# Features and counts both lose a running mean this long, which takes out a changing gain.
_MEAN_S = 0.7
_MIN_MEAN_FRAMES = 12


def mean_frames(lags: int, frame_rate_hz: float) -> float:
    """Return the time constant of the high-pass filter, which is longer than any response."""
    return max(_MIN_MEAN_FRAMES, _MEAN_S * frame_rate_hz, 2 * lags)


class HighPass:
    """Subtracts each signal's running mean.

    Attributes:
        mean: (signals,).
    """

    def __init__(self, signals: int, time_constant_frames: float) -> None:
        self.mean = np.zeros(signals, np.float32)
        self._seen = np.zeros(signals, np.float32)
        self._time_constant_frames = time_constant_frames

    def add_signals(self, count: int) -> None:
        """Append signals, whose means start afresh."""
        self.mean = with_more_rows(self.mean, count)
        self._seen = with_more_rows(self._seen, count)

    def __call__(self, values: Singles) -> Singles:
        """Filter the next (frames, signals), overwriting it if it is contiguous, and return it."""
        values = np.ascontiguousarray(values)
        high_pass(values, self.mean, self._seen, self._time_constant_frames)
        return values


class Moments:
    """Running sums of zero-mean signals' lagged products, cubes and fourth powers.

    Attributes:
        products: (shifts + 1, signals), the sum over t of v[t] v[t - shift].
    """

    def __init__(self, signals: int, shifts: int) -> None:
        self.products = np.zeros((shifts + 1, signals))
        self._powers = np.zeros((2, signals))
        self._past = np.zeros((shifts, signals), np.float32)

    def add_signals(self, count: int) -> None:
        """Append signals that were zero until now."""
        padding = ((0, 0), (0, count))
        self.products = np.pad(self.products, padding)
        self._powers = np.pad(self._powers, padding)
        self._past = np.pad(self._past, padding)

    def add(self, values: Singles, keep: float = 1.0) -> None:
        """Take (frames, signals), after scaling all earlier values by `keep`."""
        self.products *= keep**2
        self._powers *= [[keep**3], [keep**4]]
        history = np.ascontiguousarray(np.concatenate([self._past, values]))
        self._past = history[len(values) :]
        add_lagged_products(self.products, history)
        squares = np.square(values, dtype=np.float64)
        self._powers += (squares * values).sum(axis=0), (squares * squares).sum(axis=0)

    def shape_as_weights(self, signal: int) -> Floats:
        """Return sum(v³) / sum(v²)^1.5 and sum(v⁴) / sum(v²)².

        A sum of independent terms, weighted by v, has their skew and excess kurtosis times these.
        """
        squares = self.products[0, signal] + 1e-30
        return self._powers[:, signal] / (squares**1.5, squares**2)

    def shape_as_values(self, signals: slice, groups: int, frames: float) -> tuple[Floats, Floats]:
        """Return the (groups,) skew and excess kurtosis of some signals, pooled in equal groups."""
        variance = self.products[0, signals].reshape(groups, -1) / frames
        third, fourth = self._powers[:, signals].reshape(2, groups, -1).sum(axis=2) / frames
        skew = third / ((variance**1.5).sum(axis=1) + 1e-30)
        kurtosis = fourth / ((variance**2).sum(axis=1) + 1e-30) - 3
        return skew, kurtosis.clip(0)
