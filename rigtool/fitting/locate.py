"""Finding the part of a large grid that a unit responds to."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design
from rigtool.mapping.estimation.adaptive.covariance import lag_products, whitened
from rigtool.mapping.estimation.adaptive.scan import strongest_spot
from rigtool.mapping.estimation.adaptive.search import box_around_spot, equalised
from rigtool.mapping.estimation.adaptive.window import Box, FitWindow
from rigtool.mapping.estimation.features import FeatureMap

# Edges show a complex cell, which luminance does not.
_FEATURES = "luminance+edge:1+edge:2.5"
_CHUNK_VALUES = 1 << 22
_SPECTRUM_FROM_ONE_IN = 4


def locate(frames: NDArray, at: NDArray[np.intp], lags: int, rates: Floats) -> list[Box]:
    """A box for each unit, from the samples `at` and their (units, samples) rates."""
    features, (rows, cols) = FeatureMap(_FEATURES), frames.shape[1:]
    shape = (lags, len(features.names), rows, cols)
    mean = features(frames[at[:: max(1, len(at) // 500)]]).mean(axis=0)
    centred = rates - rates.mean(axis=1, keepdims=True)
    cross = np.zeros((len(rates), lags, mean.size), np.float32)
    products = np.zeros((lags, mean.size))
    design = Design(frames.reshape(len(frames), -1), at, lags)
    longest = max(8 * lags, _CHUNK_VALUES // (rows * cols))
    for number, (samples, history) in enumerate(design.stretches(longest)):
        maps = (features(history.reshape(-1, rows, cols)) - mean).astype(np.float32)
        own = Design(maps.reshape(len(maps), -1), np.arange(lags - 1, len(maps)), lags)
        cross += own.correlate(centred[:, samples])
        if number % _SPECTRUM_FROM_ONE_IN == 0:
            products += lag_products(_waves(maps).reshape(len(maps), -1), lags)
    products = products.reshape(lags, shape[1], -1)
    return [_box(own.reshape(shape), products) for own in cross]


def _waves(maps: NDArray) -> NDArray:
    return fft.dctn(maps, axes=(-2, -1), norm="ortho")


def _box(cross: NDArray, products: Floats) -> Box:
    lags, planes, rows, cols = cross.shape
    waves, spots = _waves(cross).reshape(lags, planes, -1), []
    for plane in range(planes):
        white = whitened(waves[:, plane], products[:, plane]).reshape(lags, 1, rows, cols)
        white = fft.idctn(white, axes=(-2, -1), norm="ortho")
        # Its noise is measured: blurred edges hold too few independent values for it to be known.
        white *= 10 / (np.abs(white).mean() + 1e-300)
        spots.append(strongest_spot(*equalised(white)))
    spot, grid = max(spots, key=lambda each: each.score), Box(0, rows, 0, cols)
    return FitWindow.holding(box_around_spot(spot, grid), grid, False).box
