"""The filters of many units, each confined to its own rectangle of the grid."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from rigtool.core.patch import Patch
from rigtool.mapping.estimation.lags import filter_output


class Patches(list[Patch]):
    """A list of one (lags, features, rows, cols) filter for each unit, usable as a `Predictor`."""

    def predict(self, history: NDArray[np.float64]) -> NDArray[np.float64]:
        """Apply every filter, with one product for all the units that share a rectangle.

        Args:
            history: (lags - 1 + frames, features, rows, cols), on the whole grid.

        Returns:
            (frames, units).
        """
        units_by_box = defaultdict(list)
        for unit, patch in enumerate(self):
            units_by_box[patch.box].append(unit)
        lags = len(self[0].weights)
        output = np.zeros((len(history) + 1 - lags, len(self)))
        for (top, bottom, left, right), units in units_by_box.items():
            filters = np.stack([self[unit].weights for unit in units])
            output[:, units] = filter_output(history[..., top:bottom, left:right], filters)
        return output
