"""The filters of many units, each confined to its own rectangle of the grid."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from rigtool.core.patch import Patch
from rigtool.mapping.estimation.lags import filter_output

# Up to this many outputs, one product for all the lags is quicker than one for each.
_MAX_PRODUCTS = 20_000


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
        frames = len(history) + 1 - lags
        output = np.zeros((frames, len(self)))
        # Frame t of the block, at lag k, is this row of the history.
        each_lag = np.arange(lags)
        rows = np.arange(frames)[:, np.newaxis] + lags - 1 - each_lag
        for (top, bottom, left, right), units in units_by_box.items():
            boxed = history[..., top:bottom, left:right].reshape(len(history), -1)
            filters = np.array([self[unit].weights for unit in units])
            if len(history) * len(units) * lags > _MAX_PRODUCTS:
                output[:, units] = filter_output(boxed, filters)
            else:
                products = boxed @ filters.reshape(len(units) * lags, -1).T
                by_lag = products.reshape(len(history), len(units), lags)[rows, :, each_lag]
                output[:, units] = by_lag.sum(axis=1)
        return output
