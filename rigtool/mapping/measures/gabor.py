"""A filter's shape in space: the Gabor function that fits it, and its frequency profile."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.mapping.measures.tuning import FWHM_PER_SD, measure_filter

_PROFILE_POINTS = 17


def dominant_spatial_map(field: Patch) -> Floats:
    """The (rows * cols,) map that holds the most of a (lags, rows, cols) filter."""
    flat = field.weights.reshape(len(field.weights), -1)
    courses, sizes, maps = np.linalg.svd(flat, full_matrices=False)
    return maps[0] * sizes[0] * np.sign(courses[np.abs(courses[:, 0]).argmax(), 0])


def fit_gabor(field: Patch, grid: Grid) -> dict[str, float]:
    """Bars tell nothing of orientation or length, so those are left out for them."""
    places, target, bars = grid.places(field), dominant_spatial_map(field), grid.rows == 1
    rough, check = measure_filter(field, grid, 1.0), grid.check[0]
    if not target.any() or len(target) < 6:
        return {}
    target = target / np.linalg.norm(target)
    fixed_angle = math.radians(grid.rotation_deg + 90)

    def carriers(guess: Floats) -> Floats:
        x, y, log_width, log_length, angle, frequency = guess
        angle = fixed_angle if bars else angle
        right, up = places[0] / check - x, places[1] / check - y
        along = (right * math.cos(angle) + up * math.sin(angle)) * (not bars)
        across = right * math.sin(angle) - up * math.cos(angle)
        envelope = np.exp(
            -0.5 * (across**2 / np.exp(2 * log_width) + along**2 / np.exp(2 * log_length))
        )
        return np.column_stack(
            [envelope * f(2 * np.pi * frequency * across) for f in (np.cos, np.sin)]
        )

    def solved(guess: Floats) -> tuple[NDArray, NDArray]:
        waves = carriers(guess)
        weights = np.linalg.solve(waves.T @ waves + 1e-3 * np.eye(2), waves.T @ target)
        return weights, waves @ weights - target

    peak = places[:, np.abs(target).argmax()] / check
    size = math.log(np.clip(rough["size_deg"] / check / FWHM_PER_SD, 0.6, 30))
    angle, wave = math.radians(rough["orientation_deg"]), rough["spatial_frequency_cpd"] * check
    bounds = ([-np.inf, -np.inf, -1.2, -1.2, -np.inf, 0], [np.inf, np.inf, 5, 5, np.inf, 0.71])
    starts = ([*peak, own, own, angle, np.clip(wave, 0.03, 0.7)] for own in (size, 0.4))
    fits = (least_squares(lambda g: solved(g)[1], s, bounds=bounds, max_nfev=60) for s in starts)
    best = min(fits, key=lambda each: each.cost)
    (even, odd), (x, y, *logs, angle, frequency) = solved(best.x)[0], best.x
    width, length = np.exp(logs)
    if bars:  # The fit cannot tell where along them the centre is, so it is put on the row.
        row, middle = grid.turn[:, 0], np.array(grid.centre) / check
        x, y = middle + row * (row @ (np.array([x, y]) - middle))
    found = {
        "x_deg": x * check,
        "y_deg": y * check,
        "width_deg": width * check * FWHM_PER_SD,
        "spatial_frequency_cpd": frequency / check,
        "r2": 1 - 2 * best.cost,
    }
    if bars:
        return found
    across = np.linspace(-4, 4, 801) * width
    phases = 2 * np.pi * frequency * across
    profile = np.exp(-0.5 * (across / width) ** 2) * (even * np.cos(phases) + odd * np.sin(phases))
    top = int(np.abs(profile).argmax())
    low = np.flatnonzero(np.r_[True, profile[1:-1] / profile[top] < 0.5, True])
    subfield = across[low[low >= top][0]] - across[low[low <= top][-1]]
    return {
        **found,
        "length_deg": length * check * FWHM_PER_SD,
        "orientation_deg": math.degrees(angle) % 180,
        "phase_deg": math.degrees(math.atan2(-odd, even)) % 360,
        "elongation": float(length * FWHM_PER_SD / max(subfield, 1e-9)),
    }


def frequency_profile(
    field: Patch, grid: Grid, orientation_deg: float, cycles_per_frame: Floats
) -> tuple[Floats, Floats]:
    """Spatial frequencies across stripes of one orientation, and the filter's amplitude at them,
    as (temporal frequencies, spatial frequencies), for a filter of length 1 (Sharpee, Figure 5)."""
    frequencies = np.linspace(0, 0.5 / grid.check[0], _PROFILE_POINTS)
    angle, (right, up) = math.radians(orientation_deg), grid.places(field)
    waves = np.exp(
        2j * np.pi * np.outer(right * math.sin(angle) - up * math.cos(angle), frequencies)
    )
    flat = field.weights.reshape(len(field.weights), -1)
    beats = np.exp(2j * np.pi * np.outer(cycles_per_frame, np.arange(len(flat))))
    both_ways = [np.abs(each @ flat @ waves) ** 2 for each in (beats, beats.conj())]
    return frequencies, np.sqrt(np.mean(both_ways, axis=0)) / (np.linalg.norm(flat) + 1e-300)
