"""How right, and how late, "converged" is, for cells of 1 to 30 spikes/s."""

from collections.abc import Iterator

import numpy as np

from benchmarks.cells import RATE_HZ, cosines, frames_of, make_filters, respond
from benchmarks.row import Row
from benchmarks.watching import live_filters, make_mapper

CELLS = 10
# The stimulus, how many recordings, and how long each may last.
FAST = (
    ("binary-noise", 12, 600),
    ("natural-images", 12, 600),
    ("short-bars", 4, 600),
    ("m-sequence", 4, 400),
)
SLOW = (("natural-vision", 4, 900), ("natural-movie", 4, 900))
_STEP_FRAMES = 38


def measure() -> Iterator[Row]:
    results = {kind: _recordings(kind, count, limit_s) for kind, count, limit_s in FAST}
    cosine, verdict_s, truth_s, foreseen = np.concatenate(list(results.values()), axis=1)
    done = np.isfinite(verdict_s)
    median, share = np.median(cosine[done]), np.mean(cosine[done] >= 0.85)
    lateness = np.median((verdict_s / truth_s)[np.isfinite(truth_s)])
    name = f'true cosine at "converged" ({done.sum()} of {len(done)} cells, four stimuli)'
    yield Row(f"{name}: median", f"{median:.3f}", "≥ 0.90", bool(median >= 0.9))
    yield Row("… share at 0.85 or more", f"{share:.1%}", "≥ 95%", bool(share >= 0.95))
    yield Row(
        "time of the verdict over time of the truth passing 0.9: median",
        f"{lateness:.2f}",
        "≤ 2",
        bool(lateness <= 2),
    )
    low, middle, high = np.nanquantile(verdict_s / foreseen, [0.1, 0.5, 0.9], method="nearest")
    yield Row(
        "time of the verdict over the first forecast of it: median (10%, 90%)",
        f"{middle:.2f} ({low:.2f}, {high:.2f})",
    )
    results |= {kind: _recordings(kind, count, limit_s) for kind, count, limit_s in SLOW}
    results["natural-images, a 10 s loop"] = _recordings("natural-images", 4, 300, loop_s=10)
    for kind, (cosine, verdict_s, *_) in results.items():
        done = np.isfinite(verdict_s)
        measured = f"{done.sum()} of {len(done)}"
        if done.any():
            measured += f"; {np.median(cosine[done]):.2f}; {np.mean(cosine[done] >= 0.85):.0%}"
        yield Row(f"… {kind}: cells converged; median cosine; share at 0.85 or more", measured)


def _recordings(kind: str, count: int, limit_s: float, loop_s: float | None = None) -> np.ndarray:
    return np.concatenate([_record(kind, 200 + n, limit_s, loop_s) for n in range(count)], axis=1)


def _record(kind: str, seed: int, limit_s: float, loop_s: float | None) -> np.ndarray:
    """Each cell's cosine at its verdict, and the times of that, of 0.9, and of the forecast."""
    frames = frames_of(kind, loop_s or limit_s, seed)
    frames = np.resize(frames, (round(limit_s * RATE_HZ), *frames.shape[1:]))
    filters = make_filters(CELLS, seed, frames.shape[1:])
    rates_hz = np.random.default_rng(seed).permutation(np.geomspace(1, 30, CELLS))
    counts, mapper = respond(frames, filters, rates_hz, seed), make_mapper(frames, compare=False)
    truth_s, foreseen_s = np.full(CELLS, np.inf), np.full(CELLS, np.nan)
    for start in range(0, len(frames), _STEP_FRAMES):
        mapper.push(frames[start : start + _STEP_FRAMES], counts[start : start + _STEP_FRAMES])
        truth_s[np.isinf(truth_s) & (cosines(live_filters(mapper), filters) >= 0.9)] = mapper.time_s
        forecast_s = mapper.time_s + mapper.progress.needed_s(0.9)[0]
        foreseen_s = np.where(np.isnan(foreseen_s), forecast_s, foreseen_s)
        if all(mapper.verdicts) and np.isfinite(truth_s).all():
            break
    at_verdict = [mapper.on_grid(v.filter)[:, 0] if v else 0 * filters[0] for v in mapper.verdicts]
    verdict_s = [verdict.frame / RATE_HZ if verdict else np.inf for verdict in mapper.verdicts]
    return np.array([cosines(np.array(at_verdict), filters), verdict_s, truth_s, foreseen_s])
