"""A linear filter's centre, size, sign, latency and tuning, with errors from its posterior."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch

# Each measure, with the period of those that are angles.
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

FWHM_PER_SD = math.sqrt(8 * math.log(2))
_FAINTEST_POWER = 0.02
_LEAST_ORIENTED = 0.2
_LEAST_DIRECTED = 0.2


def field_ellipse(field: Patch, grid: Grid) -> Floats:
    """A (lags, rows, cols) field's ellipse: x, y, its two widths, and the first one's angle.

    The widths are those at half height of a Gaussian whose power has the field's second moments.
    """
    power = np.square(field.weights).sum(axis=0).ravel()
    noise = 2 * np.quantile(power, 0.25) if len(power) > 16 else 0.0
    power = (power - min(noise, power.max() / 2)) * (power > _FAINTEST_POWER * power.max())
    if (total := (power := power.clip(0)).sum()) <= 0:
        return np.full(5, np.nan)
    places = grid.places(field)
    centre = places @ power / total
    offsets = places - centre[:, np.newaxis]
    own = grid.turn @ np.diag(np.square(grid.check) / 12) @ grid.turn.T  # A check is no point.
    variances, axes = np.linalg.eigh(2 * (offsets * power) @ offsets.T / total)
    widths = FWHM_PER_SD * np.sqrt(np.maximum(variances, (axes * (own @ axes)).sum(axis=0)))
    return np.array([*centre, *widths, math.degrees(math.atan2(axes[1, 0], axes[0, 0]))])


def measure_filter(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """Every measure of a (lags, rows, cols) filter on luminance."""
    rf = field.weights
    peak = rf[np.square(rf).sum(axis=(1, 2)).argmax()]
    sign = float(np.sign(peak.flat[np.abs(peak).argmax()]))
    return {**measure_place(field, grid, frame_rate_hz), "sign": sign, **_grating_tuning(rf, grid)}


def measure_unsigned(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """The same, for a filter whose output is squared."""
    return {**measure_filter(field, grid, frame_rate_hz), "sign": math.nan}


def measure_place(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """What a filter on any local feature tells: where and when."""
    x, y, *widths, angle = field_ellipse(field, grid)
    size = math.sqrt(widths[0] * widths[1])
    if grid.rows == 1 and size > 0:  # Bars measure only the width across them.
        size = widths[round((angle - grid.rotation_deg) / 90) % 2]
    latency_s = _peak_lag(field.weights) / frame_rate_hz
    return {"x_deg": x, "y_deg": y, "size_deg": size, "latency_s": latency_s}


def measure_envelope(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """The place of a map of edges. It is one lobe, so any other apart from it is noise."""
    from scipy import ndimage

    power = np.square(field.weights).sum(axis=0)
    parts, count = ndimage.label(power > _FAINTEST_POWER * power.max(), np.ones((3, 3)))
    if count > 1:
        strongest = 1 + np.bincount(parts.ravel(), power.ravel())[1:].argmax()
        field = Patch(field.weights * (parts == strongest), field.top, field.left)
    return measure_place(field, grid, frame_rate_hz)


def measure_spectrum(field: Patch, grid: Grid, frame_rate_hz: float) -> dict[str, float]:
    """What a filter on Fourier power tells, from the frequencies that excite most."""
    lag = _peak_lag(field.weights)
    weights = fft.ifftshift(field.weights[round(lag)])
    strong, waves = (weights - 0.3 * weights.max()).clip(0), _waves(weights.shape, grid)
    return {
        "latency_s": lag / frame_rate_hz,
        "spatial_frequency_cpd": float((strong * np.abs(waves)).sum() / max(strong.sum(), 1e-300)),
        **_orientation(strong, waves, grid),
    }


MeasureFunction = Callable[[Patch, Grid, float], dict[str, float]]


def measure_with_errors(
    measurer: MeasureFunction, field: Patch, draws: Patch, grid: Grid, frame_rate_hz: float
) -> Floats:
    """(measures, 2): each of MEASURES and its standard error. What does not apply is NaN."""
    table, best = np.full((len(MEASURES), 2), np.nan), measurer(field, grid, frame_rate_hz)
    others = [measurer(Patch(w, draws.top, draws.left), grid, frame_rate_hz) for w in draws.weights]
    hidden = {
        "orientation_deg": grid.rows == 1 or best.get("oriented", 0) < _LEAST_ORIENTED,
        "direction_deg": best.get("direction_index", 0) < _LEAST_DIRECTED,
    }
    for row, (name, period) in zip(table, MEASURES.items(), strict=True):
        if name in best and not hidden.get(name):
            errors = np.array([other[name] - best[name] for other in others])
            if period:
                errors = (errors + period / 2) % period - period / 2
            row[:] = best[name], np.sqrt(np.mean(errors * errors))
    return table


def _peak_lag(rf: Floats) -> float:
    amplitude = np.sqrt(np.square(rf).sum(axis=(1, 2)))
    lag = int(amplitude.argmax())
    return lag + (_vertex(*amplitude[lag - 1 : lag + 2]) if lag else 0.0)


def _waves(shape: Sequence[int], grid: Grid) -> NDArray[np.complex128]:
    """A transform's frequencies, as rightward + i upward."""
    down, right = fft.fftfreq(shape[0], grid.check[1]), fft.fftfreq(shape[1], grid.check[0])
    return right - 1j * down[:, np.newaxis]


def _orientation(strong: Floats, waves: NDArray[np.complex128], grid: Grid) -> dict[str, float]:
    """Stripes lie at right angles to their frequency. Zero frequency counts against any angle."""
    doubled = (strong * waves**2 / (np.abs(waves) ** 2 + 1e-30)).sum() / max(strong.sum(), 1e-30)
    angle_deg = (np.degrees(np.angle(doubled)) / 2 + 90 + grid.rotation_deg) % 180
    return {"oriented": float(abs(doubled)), "orientation_deg": float(angle_deg)}


def _grating_tuning(rf: Floats, grid: Grid) -> dict[str, float]:
    """From the amplitude of the filter's response to drifting gratings."""
    sides = [1 if side == 1 else fft.next_fast_len(max(32, 2 * side)) for side in rf.shape[1:]]
    spectra = fft.fft2(rf.astype(np.float32), sides)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=0)
    row, col = np.unravel_index(power.argmax(), power.shape)
    down = fft.fftfreq(sides[0])[row] + _vertex(*np.roll(power[:, col], 1 - row)[:3]) / sides[0]
    right = fft.fftfreq(sides[1])[col] + _vertex(*np.roll(power[row], 1 - col)[:3]) / sides[1]
    wave = complex(right / grid.check[0], -down / grid.check[1])

    # A grating that moves along `wave` was farther back at longer lags.
    by_speed = np.abs(fft.fft(spectra[:, row, col], 64 * math.ceil(len(rf) / 16)))
    speed = int(by_speed.argmax())
    along = 0 < speed < len(by_speed) / 2
    preferred, opposite = by_speed[speed], by_speed[-speed]
    return {
        **_orientation((power - 0.2 * power.max()).clip(0), _waves(sides, grid), grid),
        "spatial_frequency_cpd": abs(wave),
        "direction_index": float((preferred - opposite) / max(preferred + opposite, 1e-30)),
        "direction_deg": (np.degrees(np.angle(wave)) + 180 * (not along) + grid.rotation_deg) % 360,
    }


def _vertex(*three: float) -> float:
    """Where a parabola through three evenly spaced values peaks, from the middle one."""
    if len(three) < 3 or (bend := three[0] - 2 * three[1] + three[2]) >= 0:
        return 0.0
    return float((three[0] - three[2]) / (2 * bend))
