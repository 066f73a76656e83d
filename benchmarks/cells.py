"""Varied model cells, written apart from the product's own, and their responses."""

import numpy as np
from numpy.typing import NDArray

from rigtool.mapping.estimation.lags import filter_output
from rigtool.settings.stimulus import KINDS
from rigtool.simulation.neurons.filters import gabor, gaussian

RATE_HZ = 75.0
GRID = (16, 16)
LAGS = 8
SHAPES = ("gabor", "drifting", "centre-surround", "two lobes", "edge")


def frames_of(kind: str, seconds: float, seed: int, grid: tuple[int, int] = GRID) -> NDArray:
    settings = KINDS[kind](kind=kind, seed=seed, **({} if kind == "m-sequence" else {"grid": grid}))
    detail = 4 if kind == "short-bars" else 1
    return settings.build(detail, RATE_HZ).frames(0, round(seconds * RATE_HZ))


def make_filter(shape: str, random: np.random.Generator, grid: tuple[int, int] = GRID) -> NDArray:
    """(LAGS, *grid), of norm 1, with a random place, size, phase and time course."""
    lags, draw = np.arange(LAGS), random.uniform
    peak, width, rebound = draw(1.8, 3.5), draw(0.7, 1.2), draw(0.2, 0.8)

    def course(delay: float = 0.0) -> NDArray:
        since = (lags - peak - delay) / width
        return np.exp(-0.5 * since**2) - rebound * np.exp(-0.5 * ((since - 2.4) / 1.3) ** 2)

    centre = np.array([draw(4, side - 5) if side > 1 else 0 for side in grid])
    sd, angle, phase = draw(1.4, 2.6), draw(0, 180) if grid[0] > 1 else 90, draw(0, 2 * np.pi)
    period, elongation = sd * draw(2.4, 4.5), draw(1, 1.6)
    if shape == "edge":
        axis = random.integers(2) if grid[0] > 1 else 1
        centre[axis] = random.choice([draw(0, 1), grid[axis] - 1 - draw(0, 1)])

    def stripes(shift: float) -> NDArray:
        return gabor(grid, tuple(centre), sd, period, angle, phase + shift, elongation)

    if shape == "drifting":
        speed, envelope = draw(0.6, 1.1), np.exp(-0.5 * ((lags - peak - 0.7) / (1.5 * width)) ** 2)
        rf = np.stack([envelope[lag] * stripes(speed * lag) for lag in lags])
    elif shape == "centre-surround":
        rf = np.multiply.outer(course(), gaussian(grid, tuple(centre), 0.55 * sd))
        surround = gaussian(grid, tuple(centre), draw(1.2, 1.8) * sd)
        rf -= draw(0.6, 1) * np.multiply.outer(course(draw(0, 1)), surround)
    elif shape == "two lobes":
        turn = np.radians(angle)
        apart = draw(3, 5) * np.array([np.cos(turn), np.sin(turn)])
        middle = centre + ((np.array(grid) - 1) / 2 - centre) * (0.7 if max(grid) <= 16 else 0)
        first, second = (gaussian(grid, tuple(middle + s * apart), 0.65 * sd) for s in (1, -1))
        rf = np.multiply.outer(course(), first)
        rf += random.choice([-1, 1]) * draw(0.5, 1) * np.multiply.outer(course(draw(0, 1)), second)
    else:
        rf = np.multiply.outer(course(), stripes(0))
    return random.choice([-1, 1]) * rf / np.linalg.norm(rf)


def make_filters(count: int, seed: int, grid: tuple[int, int] = GRID) -> NDArray:
    """The shapes in turn."""
    random = np.random.default_rng(seed)
    return np.stack([make_filter(SHAPES[n % len(SHAPES)], random, grid) for n in range(count)])


def drive(frames: NDArray, filters: NDArray) -> NDArray:
    """Half-squared filter outputs with a mean of 1, as (frames, units)."""
    history = np.concatenate([np.zeros((filters.shape[1] - 1, *frames.shape[1:]), "f4"), frames])
    output = filter_output(history, filters.astype(np.float32))
    squared = (output - output.mean(axis=0)).clip(0) ** 2
    return squared / squared.mean(axis=0)


def respond(frames: NDArray, filters: NDArray, rates_hz: NDArray | float, seed: int) -> NDArray:
    """Poisson counts, as (frames, units)."""
    return np.random.default_rng([seed, 1]).poisson(drive(frames, filters) * rates_hz / RATE_HZ)


def cosines(estimates: NDArray, filters: NDArray) -> NDArray:
    first, second = (np.nan_to_num(array).reshape(len(array), -1) for array in (estimates, filters))
    norms = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return (first * second).sum(axis=1) / np.maximum(norms, 1e-300)
