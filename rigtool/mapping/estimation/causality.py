"""A check for responses to frames not yet shown, which only wrong timing can give."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.patches import Patches

# A unit is flagged when the weight at lag -1 has at least this z-score, and is at least this share
# of the weight at its strongest lag.
_MIN_Z = 6.0
_MIN_SHARE_OF_PEAK = 0.2


class CausalityCheck:
    """A test of whether units respond one frame before the stimulus, at lag -1.

    Let s[t] be the output, on frame t, of the spatial map at a unit's strongest lag. The unit's
    prediction errors are regressed on it:

        error[t] = a s[t + 1] + b s[t]

    `a` is the weight at lag -1, as a share of the strongest lag's. The `b` term is there so that
    the likeness between consecutive frames of a slow movie is not mistaken for a response.
    """

    def __init__(self) -> None:
        # (units, 3, 3): the summed products of s[t + 1], s[t] and error[t].
        self._moments = np.zeros((0, 3, 3))
        self._frames = 0

    def add_units(self, count: int) -> None:
        """Append `count` units that have no data yet."""
        self._moments = with_more_rows(self._moments, count)

    def add(self, filters: Patches, frames: Floats, errors: Floats, trust: Floats) -> None:
        """Add a block of consecutive frames to the regression.

        Args:
            filters: the filters that made the predictions. Units added since are left as they are.
            frames: (frames, features, rows, cols).
            errors: (frames, units), counts minus predictions, for the units of `filters`.
            trust: (units,), the factor by which this block's values are scaled.
        """
        if len(frames) < 4:
            return
        peak_maps = Patches()
        for patch in filters:
            lag = np.einsum("lfrc,lfrc->l", patch.weights, patch.weights).argmax()
            peak_maps.append(Patch(patch.weights[lag : lag + 1], patch.top, patch.left))
        outputs = peak_maps.predict(frames)
        # (units, frames - 1, 3)
        series = np.stack([outputs[1:], outputs[:-1], errors[:-1]], axis=2).swapaxes(0, 1)
        series = (series - series.mean(axis=1, keepdims=True)) * trust[:, np.newaxis, np.newaxis]
        self._moments[: len(peak_maps)] += series.swapaxes(1, 2) @ series
        self._frames += len(frames) - 1

    def responds_early(self) -> NDArray[np.bool_]:
        """Return whether each unit's weight at lag -1 is both significant and large, (units,)."""
        moments = self._moments
        # The moments that are left once s[t] has been regressed out.
        partial = moments - moments[:, :, 1:2] * moments[:, 1:2] / (moments[:, 1:2, 1:2] + 1e-300)
        power = partial[:, 0, 0]
        cross = np.abs(partial[:, 0, 2])
        error_power = partial[:, 2, 2]
        significant = cross**2 * self._frames > _MIN_Z**2 * power * error_power
        return significant & (cross > _MIN_SHARE_OF_PEAK * power) & (power > 0)
