"""A linear filter's centre, size, sign, latency and tuning, with errors from its posterior.

Throughout, `field` is a (lags, rows, cols) filter, and `grid` says where its checks are in the
visual field. The `measure_*` functions differ in what kind of feature the filter acts on, and so in
which of `MEASURES` they can return.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from rigtool.core.angles import direction_deg as direction_of
from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch

# Each measure's name, and its period if it is an angle.
MEASURES = {
    "x_deg": 0,
    "y_deg": 0,
    "size_deg": 0,
    "sign": 0,
    "latency_s": 0,
    "orientation_deg": 180,
    "spatial_frequency_cpd": 0,
    "direction_index": 0,
    "direction_deg": 360,
}

# A Gaussian's full width at half maximum, in standard deviations.
FWHM_PER_SD = math.sqrt(8 * math.log(2))
# A check is not part of the field if its power is below this share of the strongest check's.
_MIN_POWER_SHARE = 0.02
# A field less selective than these has no orientation, or no direction, to report.
_MIN_ORIENTATION_BIAS = 0.2
_MIN_DIRECTION_INDEX = 0.2

MeasureFunction = Callable[[Patch, Grid, float], dict[str, float]]
"""From a field, its grid and the frame rate to measures by name."""


def field_ellipse(field: Patch, grid: Grid) -> Floats:
    """Return the ellipse that outlines a field, from the moments of its power.

    A check's power is the sum of its squared weights over the lags, less a noise floor. The ellipse
    is the contour at half height of a Gaussian whose power has the same centroid and covariance.
    A larger check collects a larger weight from the same field, so each power is divided by its
    check's area.

    Returns:
        (5,): x, y, the true full widths along the two axes, and the angle of the first axis, all in
        degrees. They are NaN if the field is zero.
    """
    power = np.square(field.weights).sum(axis=0).ravel()
    noise = 2 * np.quantile(power, 0.25) if len(power) > 16 else 0.0
    in_field = power > _MIN_POWER_SHARE * power.max()
    power = ((power - min(noise, power.max() / 2)) * in_field).clip(0)
    power = power / grid.relative_areas(field)
    total = power.sum()
    if total <= 0:
        return np.full(5, np.nan)
    centre = grid.mean_position(field, power)
    offsets = grid.offsets_from(centre, field)
    steps = grid.steps_at(centre)
    if grid.rows == 1:  # Only distance across the bars counts.
        across = steps[:, :1]
        offsets = across @ across.T @ offsets / float(np.square(across).sum())
    # A Gaussian has twice the variance of its square.
    variances, axes = np.linalg.eigh(2 * (offsets * power) @ offsets.T / total)
    # A check is not a point, so no field has less variance than one uniform check.
    check_covariance = steps @ steps.T / 12
    check_variances = (axes * (check_covariance @ axes)).sum(axis=0)
    widths = FWHM_PER_SD * np.sqrt(np.maximum(variances, check_variances))
    return np.array([*centre, *widths, math.degrees(math.atan2(axes[1, 0], axes[0, 0]))])


def measure_filter(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """Measure a filter on luminance or contrast.

    Returns:
        All of `MEASURES`, and "oriented", the orientation bias from 0 to 1. The sign is that of the
        largest weight at the strongest lag: +1 for ON.
    """
    weights = field.weights
    peak_map = weights[np.square(weights).sum(axis=(1, 2)).argmax()]
    sign = float(np.sign(peak_map.flat[np.abs(peak_map).argmax()]))
    position = measure_position(field, grid, frame_rate_hz)
    steps = grid.steps_at((position["x_deg"], position["y_deg"]))
    return {**position, "sign": sign, **_grating_tuning(weights, steps)}


def measure_unsigned(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """Measure a filter whose output is squared: as `measure_filter`, but the sign is NaN."""
    return {**measure_filter(field, grid, frame_rate_hz), "sign": math.nan}


def measure_position(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """Measure where and when a filter on any local feature responds.

    Returns:
        "x_deg" and "y_deg"; "size_deg", the geometric mean of the widths of `field_ellipse`; and
        "latency_s", the time of the strongest lag.
    """
    x, y, *widths, angle_deg = field_ellipse(field, grid)
    size = math.sqrt(widths[0] * widths[1])
    if min(grid.rows, grid.cols) == 1 and size > 0:  # Bars measure only the width across them.
        across_bars = grid.steps_at((x, y))[:, 0 if grid.rows == 1 else 1]
        size = widths[round((angle_deg - direction_of(across_bars)) / 90) % 2]
    latency_s = _peak_lag(field.weights) / frame_rate_hz
    return {"x_deg": x, "y_deg": y, "size_deg": size, "latency_s": latency_s}


def measure_envelope(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """Measure a filter on edges: as `measure_position`, for its strongest connected region.

    Such a filter has one lobe, so any region apart from that one is noise.
    """
    from scipy import ndimage

    power = np.square(field.weights).sum(axis=0)
    regions, region_count = ndimage.label(power > _MIN_POWER_SHARE * power.max(), np.ones((3, 3)))
    if region_count > 1:
        strongest = 1 + np.bincount(regions.ravel(), power.ravel())[1:].argmax()
        field = Patch(field.weights * (regions == strongest), field.top, field.left)
    return measure_position(field, grid, frame_rate_hz)


def measure_spectrum(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """Measure a filter on Fourier power, from the frequencies that excite most at its peak lag.

    The field must cover the whole spectrum, with zero frequency at its centre.

    Returns:
        "latency_s", "spatial_frequency_cpd", "orientation_deg" and "oriented".
    """
    lag = _peak_lag(field.weights)
    weights = fft.ifftshift(field.weights[round(lag)])
    excitation = (weights - 0.3 * weights.max()).clip(0)
    frequencies = _frequency_vectors(weights.shape, grid.steps_at(grid.centre))
    mean_frequency = (excitation * np.abs(frequencies)).sum() / max(excitation.sum(), 1e-300)
    return {
        "latency_s": lag / frame_rate_hz,
        "spatial_frequency_cpd": float(mean_frequency),
        **_orientation(excitation, frequencies),
    }


def measure_with_errors(
    measure: MeasureFunction, field: Patch, draws: Patch, grid: Grid, frame_rate_hz: float
) -> Floats:
    """Measure a filter, and find each measure's standard error from draws of its posterior.

    The error is the root mean square difference between the draws' values and the field's. Angles
    are compared the short way round.

    Args:
        measure: the `measure_*` function that suits the filter's feature.
        draws: (draws, lags, rows, cols).

    Returns:
        (measures, 2): the value and the error of each of `MEASURES`; NaN where it does not apply.
    """
    values = measure(field, grid, frame_rate_hz)
    drawn_values = [
        measure(Patch(weights, draws.top, draws.left), grid, frame_rate_hz)
        for weights in draws.weights
    ]
    meaningless = {
        "orientation_deg": grid.rows == 1 or values.get("oriented", 0) < _MIN_ORIENTATION_BIAS,
        "direction_deg": values.get("direction_index", 0) < _MIN_DIRECTION_INDEX,
    }
    table = np.full((len(MEASURES), 2), np.nan)
    for row, (name, period) in enumerate(MEASURES.items()):
        if name in values and not meaningless.get(name):
            errors = np.array([drawn[name] - values[name] for drawn in drawn_values])
            if period:
                errors = (errors + period / 2) % period - period / 2
            table[row] = values[name], np.sqrt(np.mean(errors * errors))
    return table


def _peak_lag(weights: Floats) -> float:
    """Return the lag at which a (lags, rows, cols) filter's norm peaks, between whole lags."""
    norms = np.sqrt(np.square(weights).sum(axis=(1, 2)))
    lag = int(norms.argmax())
    if lag == 0:
        return 0.0
    return lag + _parabola_peak(norms[lag - 1 : lag + 2])


def true_frequencies(right: ArrayLike, down: ArrayLike, steps: Floats) -> NDArray[np.complex128]:
    """Convert cycles per check along a row and down a column to cycles per degree.

    Args:
        steps: (2, 2), from `Grid.steps_at`.

    Returns:
        The frequency vectors, as rightward + i upward.
    """
    per_col, per_row = np.linalg.inv(steps) @ [1, 1j]
    return np.multiply(right, per_col) - np.multiply(down, per_row)


def _frequency_vectors(shape: Sequence[int], steps: Floats) -> NDArray[np.complex128]:
    """Return the `true_frequencies` of a (rows, cols) FFT."""
    return true_frequencies(fft.fftfreq(shape[1]), fft.fftfreq(shape[0])[:, np.newaxis], steps)


def _orientation(weights: Floats, frequencies: NDArray[np.complex128]) -> dict[str, float]:
    """Return the mean orientation of a (rows, cols) spectrum, and its bias as "oriented".

    They come from the weighted mean of exp(2iθ), where θ is each frequency's direction. Stripes lie
    at right angles to θ. Zero frequency has no direction, so its weight only lowers the bias.
    """
    weighted_sum = (weights * frequencies**2 / (np.abs(frequencies) ** 2 + 1e-30)).sum()
    mean_vector = weighted_sum / max(weights.sum(), 1e-30)
    angle_deg = (np.degrees(np.angle(mean_vector)) / 2 + 90) % 180
    return {"oriented": float(abs(mean_vector)), "orientation_deg": float(angle_deg)}


def _grating_tuning(weights: Floats, steps: Floats) -> dict[str, float]:
    """Measure a (lags, rows, cols) filter's tuning to drifting gratings, from its spectrum."""
    # Padding with zeros samples the spectrum more finely.
    shape = [1 if side == 1 else fft.next_fast_len(max(32, 2 * side)) for side in weights.shape[1:]]
    spectra = fft.fft2(weights.astype(np.float32), shape)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=0)
    row, col = np.unravel_index(power.argmax(), power.shape)
    down = _peak_frequency(power[:, col], row)
    right = _peak_frequency(power[row], col)
    best_frequency = complex(true_frequencies(right, down, steps))

    # The amplitude at that spatial frequency, by temporal frequency. A grating that moves along
    # `best_frequency` was farther back at longer lags, which makes its temporal frequency positive.
    amplitudes = np.abs(fft.fft(spectra[:, row, col], 64 * math.ceil(len(weights) / 16)))
    peak = int(amplitudes.argmax())
    preferred, opposite = amplitudes[peak], amplitudes[-peak]
    direction_deg = np.degrees(np.angle(best_frequency))
    if not 0 < peak < len(amplitudes) / 2:
        direction_deg += 180
    strong_power = (power - 0.2 * power.max()).clip(0)
    return {
        **_orientation(strong_power, _frequency_vectors(shape, steps)),
        "spatial_frequency_cpd": abs(best_frequency),
        "direction_index": float((preferred - opposite) / max(preferred + opposite, 1e-30)),
        "direction_deg": direction_deg % 360,
    }


def _peak_frequency(power: NDArray, peak: np.intp) -> float:
    """Interpolate the frequency, in cycles per check, of a spectrum's peak at index `peak`."""
    around_peak = np.roll(power, 1 - peak)[:3]
    return fft.fftfreq(len(power))[peak] + _parabola_peak(around_peak) / len(power)


def _parabola_peak(values: NDArray) -> float:
    """Return where a parabola through three evenly spaced values peaks, in steps from the middle.

    It is 0 if there are fewer than three values, or if the parabola has no maximum.
    """
    if len(values) < 3:
        return 0.0
    before, middle, after = values
    curvature = before - 2 * middle + after
    if curvature >= 0:
        return 0.0
    return float((before - after) / (2 * curvature))
