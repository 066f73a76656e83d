"""How right the energy model is when it says that a complex cell is mapped."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from benchmarks.cells import LAGS, RATE_HZ, cosines, frames_of
from benchmarks.locating import centres_of
from benchmarks.row import Row
from rigtool import FieldMapper
from rigtool.mapping.estimation.lags import filter_output
from rigtool.simulation.neurons.filters import gabor

GRID = (24, 32)
CELLS, LIMIT_S, SEED = 16, 180, 800


def make_cells(
    frames: NDArray, count: int, seed: int, rate_hz: float = 10
) -> tuple[NDArray, list[dict]]:
    """Return the (frames, cells) counts of energy cells, and each one's truth."""
    random, grid = np.random.default_rng(seed), frames.shape[1:]
    history = np.concatenate([np.zeros_like(frames[: LAGS - 1]), frames])
    counts, truths = [], []
    for _ in range(count):
        sd, angle = random.uniform(1.1, 2.8), random.uniform(0, 180)
        period, centre = sd * random.uniform(2.5, 4.5), random.uniform(5, np.array(grid) - 6)
        since_peak = (np.arange(LAGS) - random.uniform(2, 3.5)) / 0.9
        course = np.exp(-0.5 * since_peak**2) - 0.4 * np.exp(-0.5 * (since_peak - 2.2) ** 2)
        maps = [gabor(grid, tuple(centre), sd, period, angle, q, 1.2) for q in (0, np.pi / 2)]
        pair = np.stack([np.multiply.outer(course, spatial) for spatial in maps]).astype("f4")
        outputs = filter_output(history, pair)
        energy = np.square(outputs - outputs.mean(axis=0)).sum(axis=1)
        counts.append(random.poisson(energy / energy.mean() * rate_hz / RATE_HZ))
        envelope = np.hypot(*maps)
        truths.append({"centre": centre, "angle": angle, "period": period, "envelope": envelope})
    return np.column_stack(counts), truths


def measure() -> Iterator[Row]:
    for kind in ("binary-noise", "sparse-noise", "natural-images", "natural-movie"):
        located_s, mapped_s, cosine, shift, turn, ratio = _at_the_verdict(kind).T
        is_mapped = np.isfinite(mapped_s)
        measured = f"{np.isfinite(located_s).sum()}, {is_mapped.sum()}"
        if is_mapped.any():
            measured += (
                f"; {np.nanmedian(located_s):.0f} s, {np.nanmedian(mapped_s):.0f} s; "
                f"{np.nanmedian(cosine):.2f} ({np.nanmin(cosine):.2f}); {np.nanmedian(shift):.1f}; "
                f"{np.nanmedian(np.abs(turn)):.0f}° ({np.isfinite(turn).sum()}); "
                f"{np.nanmedian(ratio):.2f} ({np.nanmin(ratio):.2f} to {np.nanmax(ratio):.2f})"
            )
        yield Row(kind, measured)


def _at_the_verdict(kind: str) -> NDArray:
    """Return each cell's two times, envelope cosine, and errors of centre, angle and frequency."""
    frames = frames_of(kind, LIMIT_S, SEED, GRID)
    counts, truths = make_cells(frames, CELLS, SEED)
    mapper, results = FieldMapper(RATE_HZ, lags=LAGS), np.full((CELLS, 6), np.nan)
    step = round(5 * RATE_HZ)
    for start in range(0, len(frames), step):
        fields = mapper.update(frames[start : start + step], counts[start : start + step]).fields()
        for cell in np.flatnonzero(np.isfinite(fields.mapped_s) & np.isnan(results[:, 1])):
            truth, tuning = (
                truths[cell],
                dict(zip(fields.measure, fields.tuning[cell], strict=True)),
            )
            results[cell, 1:] = (
                fields.mapped_s[cell],
                cosines(fields.envelope[[cell]], truth["envelope"][np.newaxis])[0],
                np.linalg.norm(centres_of(fields)[cell] - truth["centre"]),
                (tuning["orientation_deg"] - truth["angle"] + 90) % 180 - 90,
                tuning["spatial_frequency_per_check"] * truth["period"],
            )
        results[:, 0] = fields.located_s
        if np.isfinite(results[:, 1]).all():
            break
    return results
