"""Recording time to a cosine of 0.9, against the STA and the best ridge on the same spikes."""

from collections.abc import Iterator

import numpy as np

from benchmarks.baselines import best_ridge_cosines, sta
from benchmarks.cells import LAGS, RATE_HZ, SHAPES, cosines, frames_of, make_filters, respond
from benchmarks.row import Row
from benchmarks.watching import live_cosines, passing_times

SEEDS, CELLS = range(101, 105), 10
LIVE_TIMES_S, BASELINE_TIMES_S = np.geomspace(2, 200, 40), np.geomspace(250, 4000, 7)


def measure() -> Iterator[Row]:
    for kind, name, baseline_name, target in (
        ("binary-noise", "white noise", "the STA", 40),
        ("natural-images", "natural images", "the best ridge", 20),
    ):
        live_s, baseline_s = np.concatenate([_times(kind, seed) for seed in SEEDS], axis=1)
        # A baseline that never arrives is given the whole recording, so the ratio is a lower bound.
        ratios = np.minimum(baseline_s, BASELINE_TIMES_S[-1]) / live_s
        ratio, by_shape = np.median(ratios), np.median(ratios.reshape(-1, len(SHAPES)), axis=0)
        yield Row(
            f"time to cosine 0.9 on {name}, against {baseline_name} "
            f"(median of {len(ratios)} cells)",
            f"{ratio:.0f}× less: {np.median(live_s):.0f} s against {np.median(baseline_s):.0f} s",
            f"{target}× less",
            bool(ratio >= target),
        )
        worst = int(by_shape.argmin())
        yield Row(f"… for the worst shape ({SHAPES[worst]})", f"{by_shape[worst]:.0f}× less")


def _times(kind: str, seed: int) -> np.ndarray:
    frames, filters = frames_of(kind, BASELINE_TIMES_S[-1], seed), make_filters(CELLS, seed)
    counts = respond(frames, filters, 5.0, seed)
    live_at, baseline_at = (
        (times_s * RATE_HZ).astype(int).tolist() for times_s in (LIVE_TIMES_S, BASELINE_TIMES_S)
    )
    live = live_cosines(frames, counts, filters, live_at, "adaptive")
    if kind == "binary-noise":
        baseline = np.array([cosines(rf, filters) for rf in sta(frames, counts, LAGS, baseline_at)])
    else:
        baseline = best_ridge_cosines(frames, counts, filters, baseline_at)
    return np.array([passing_times(LIVE_TIMES_S, live), passing_times(BASELINE_TIMES_S, baseline)])
