"""Looking for a response to frames not yet shown, which only wrong timing can give."""

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.patches import Patches

_SURE_Z = 6.0
_SMALLEST_SHARE = 0.2


class CausalityCheck:
    """Regresses prediction errors on each unit's strongest map, at the next frame and at this one.

    This frame is there so that a slow movie's likeness from frame to frame earns nothing.
    """

    def __init__(self) -> None:
        self._moments, self._frames = np.zeros((0, 3, 3)), 0

    def add_units(self, count: int) -> None:
        self._moments = with_more_rows(self._moments, count)

    def add(self, filters: Patches, frames: Floats, errors: Floats, trust: Floats) -> None:
        """Take (frames, features, rows, cols), and (frames, units) for the units of `filters`."""
        if len(frames) < 4:
            return
        maps = Patches()
        for each in filters:
            lag = np.einsum("lfrc,lfrc->l", each.weights, each.weights).argmax()
            maps.append(Patch(each.weights[lag : lag + 1], each.top, each.left))
        outputs = maps.predict(frames)
        series = np.stack([outputs[1:], outputs[:-1], errors[:-1]], axis=2).swapaxes(0, 1)
        series = (series - series.mean(axis=1, keepdims=True)) * trust[:, np.newaxis, np.newaxis]
        self._moments[: len(maps)] += series.swapaxes(1, 2) @ series
        self._frames += len(frames) - 1

    def found(self) -> NDArray[np.bool_]:
        """(units,): the weight one frame early is sure, and a fair share of the peak's."""
        moments = self._moments
        alone = moments - moments[:, :, 1:2] * moments[:, 1:2] / (moments[:, 1:2, 1:2] + 1e-300)
        power, shared, noise = alone[:, 0, 0], np.abs(alone[:, 0, 2]), alone[:, 2, 2]
        sure = shared**2 * self._frames > _SURE_Z**2 * power * noise
        return sure & (shared > _SMALLEST_SHARE * power) & (power > 0)
