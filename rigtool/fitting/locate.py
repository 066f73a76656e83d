"""Finding the part of a large grid that a unit responds to."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design
from rigtool.mapping.estimation.adaptive.covariance import lag_products, whitened
from rigtool.mapping.estimation.adaptive.scan import strongest_spot
from rigtool.mapping.estimation.adaptive.search import box_around_spot, equalise_noise
from rigtool.mapping.estimation.adaptive.window import Box, FitWindow
from rigtool.mapping.estimation.features import FeatureMap

# Edges show a complex cell, which luminance does not.
_FEATURES = "luminance+edge:1+edge:2.5"
_CHUNK_VALUES = 1 << 22  # The stimulus is read about this many values at a time.
_SPECTRUM_FROM_ONE_IN = 4  # One chunk in so many is enough for the stimulus' spectrum.


def locate(frames: NDArray, frame_index: NDArray[np.intp], lags: int, rates: Floats) -> list[Box]:
    """Return a box for each unit, around the strongest spot of its spike-triggered average.

    The average is X.T @ (y - mean(y)) for each feature, whitened by the stimulus' spectrum.

    Args:
        frames: (frames, rows, cols).
        frame_index: (samples,), the frames to use.
        rates: (units, samples), the mean counts at those frames.
    """
    features = FeatureMap(_FEATURES)
    rows, cols = frames.shape[1:]
    mean_maps = features(frames[frame_index[:: max(1, len(frame_index) // 500)]]).mean(axis=0)
    centred = rates - rates.mean(axis=1, keepdims=True)
    correlations = np.zeros((len(rates), lags, mean_maps.size), np.float32)
    products = np.zeros((lags, mean_maps.size))
    design = Design(frames.reshape(len(frames), -1), frame_index, lags)
    chunk_samples = max(8 * lags, _CHUNK_VALUES // (rows * cols))
    for number, (samples, history) in enumerate(design.runs(chunk_samples)):
        maps = (features(history.reshape(-1, rows, cols)) - mean_maps).astype(np.float32)
        chunk = Design(maps.reshape(len(maps), -1), np.arange(lags - 1, len(maps)), lags)
        correlations += chunk.correlate(centred[:, samples])
        if number % _SPECTRUM_FROM_ONE_IN == 0:
            products += lag_products(_cosine_transform(maps).reshape(len(maps), -1), lags)
    products = products.reshape(lags, len(features.names), -1)
    return [
        _strongest_box(correlation.reshape(lags, -1, rows, cols), products)
        for correlation in correlations
    ]


def _cosine_transform(maps: NDArray) -> NDArray:
    return fft.dctn(maps, axes=(-2, -1), norm="ortho")


def _strongest_box(correlation: NDArray, products: Floats) -> Box:
    """Return the box around the strongest spot in any feature.

    Args:
        correlation: (lags, features, rows, cols), one unit's X.T @ y.
        products: (lags, features, rows * cols), the lag products of each spatial cosine.
    """
    lags, features, rows, cols = correlation.shape
    cosines = _cosine_transform(correlation).reshape(lags, features, -1)
    spots = []
    for feature in range(features):
        white = whitened(cosines[:, feature], products[:, feature]).reshape(lags, 1, rows, cols)
        white = fft.idctn(white, axes=(-2, -1), norm="ortho")
        # Blurred edges hold too few independent values for their noise to be predicted. So the map
        # is scaled well above unit noise, and `equalise_noise` measures it and scales it back.
        white *= 10 / (np.abs(white).mean() + 1e-300)
        spots.append(strongest_spot(*equalise_noise(white)))
    strongest = max(spots, key=lambda spot: spot.score)
    grid = Box(0, rows, 0, cols)
    return FitWindow.holding(box_around_spot(strongest, grid), grid, False).box
