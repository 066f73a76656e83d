"""Real V4 units under natural images: fitted to the first 80% of them, and scored on the rest."""

import time
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

import rigtool
from benchmarks.arrays import recording_of
from benchmarks.recordings import v4_images
from benchmarks.row import Row

_FITTED_SHARE = 0.8
_RATE_HZ = 5.0  # With one lag, it sets only the units of time.
_TARGET_R = 0.50
# The baseline's pyramid: each grating's period, and the spacing at which its energy is kept.
_SPACING_BY_PERIOD = {3: 3, 6: 4, 12: 7}


def _pooled_energy(images: NDArray, period: int, angle: float) -> NDArray:
    """The root of a Gabor pair's amplitude, blurred and subsampled, as (images, places)."""
    sd, spacing = 0.45 * period, _SPACING_BY_PERIOD[period]
    reach = int(2.5 * sd)
    down, across = np.indices((2 * reach + 1,) * 2) - reach
    envelope = np.exp(-(down**2 + across**2) / (2 * sd**2))
    wave = np.exp(2j * np.pi * (across * np.cos(angle) + down * np.sin(angle)) / period)
    gabor = envelope * (wave - np.average(wave, weights=envelope))
    padded = np.pad(images, [(0, 0), (reach, reach), (reach, reach)], "reflect")
    amplitude = np.abs(signal.fftconvolve(padded, gabor[np.newaxis], "valid", axes=(1, 2)))
    blurred = ndimage.gaussian_filter(np.sqrt(amplitude), spacing / 2, axes=(1, 2))
    kept = slice(spacing // 2, None, spacing)
    return blurred[:, kept, kept].reshape(len(images), -1)


def _kernel(features: NDArray) -> NDArray:
    centred = features - features.mean(axis=0)
    return centred @ centred.T / (centred.std(axis=0).mean() ** 2 * centred.shape[1])


def ridge_on_energy(images: NDArray, counts: NDArray) -> NDArray:
    """Predict the images beyond `counts`, by ridge on blurred pixels and oriented energy.

    Each unit chooses the penalty, and the pixels' weight, by leaving one image out.
    """
    end = len(counts)
    pixels = ndimage.gaussian_filter(images, 1, axes=(1, 2))[:, 1::2, 1::2]
    of_pixels = _kernel(pixels.reshape(len(images), -1))
    angles = np.pi * np.arange(4) / 4
    of_energy = sum(
        _kernel(np.hstack([_pooled_energy(images, period, angle) for angle in angles]))
        for period in _SPACING_BY_PERIOD
    )
    errors, predictions = [], []
    for pixel_weight in (0.1, 1, 3):
        kernel = of_energy + pixel_weight * of_pixels
        values, vectors = np.linalg.eigh(kernel[:end, :end])
        for penalty in np.geomspace(1, 1000, 7):
            inverse = vectors / (values + penalty) @ vectors.T
            dual = inverse @ (counts - counts.mean(axis=0))
            errors.append(np.square(dual / inverse.diagonal()[:, np.newaxis]).mean(axis=0))
            predictions.append(kernel[end:, :end] @ dual)
    return np.array(predictions)[np.argmin(errors, axis=0), :, np.arange(counts.shape[1])].T


def _r(predicted: NDArray, observed: NDArray) -> NDArray:
    pairs = zip(predicted.T, observed.T, strict=True)
    return np.array([np.corrcoef(p, o)[0, 1] if np.ptp(p) else 0.0 for p, o in pairs])


def measure() -> Iterator[Row]:
    images, counts = v4_images()
    end = round(_FITTED_SHARE * len(images))
    baseline = _r(ridge_on_energy(images, counts[:end]), counts[end:])
    name = "V4 at 28 x 28, ridge on oriented energy: median held-out r of 89"
    yield Row(name, f"{np.median(baseline):.3f}")

    recording = recording_of(images[:end], counts[:end], _RATE_HZ)
    for model in ("energy", "best"):
        began_s = time.process_time()
        fit = rigtool.fit_session(recording, model, lags=1, jobs=1)
        took_s = (time.process_time() - began_s) / len(fit.unit)
        r = _r(fit.predict(images[end:]), counts[end:])
        median = float(np.median(r))
        target = (f"≥ {_TARGET_R:.2f}", median >= _TARGET_R) if model == "best" else ()
        yield Row(f"the same, `{model}`", f"{median:.3f}", *target)
        yield Row("the same: units above the ridge", f"{(r > baseline).sum()} of {len(r)}")
        yield Row("the same: one core's time a unit", f"{took_s:.1f} s")
    winners = Counter(fit.model.tolist()).most_common()
    yield Row("the same: models chosen", ", ".join(f"`{name}` {n}" for name, n in winners))
