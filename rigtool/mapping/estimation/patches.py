"""The filters of many units, each confined to its own rectangle of the grid."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from rigtool.core.patch import Patch
from rigtool.mapping.estimation.lags import filter_output


class Patches(list[Patch]):
    """One (lags, features, rows, cols) filter for each unit."""

    def predict(self, history: NDArray[np.float64]) -> NDArray[np.float64]:
        """The response to (lags - 1 + frames, features, rows, cols), as (frames, units)."""
        together = defaultdict(list)
        for unit, patch in enumerate(self):
            together[patch.box].append(unit)
        output = np.zeros((len(history) + 1 - len(self[0].weights), len(self)))
        for (top, bottom, left, right), units in together.items():
            filters = np.stack([self[unit].weights for unit in units])
            output[:, units] = filter_output(history[..., top:bottom, left:right], filters)
        return output
