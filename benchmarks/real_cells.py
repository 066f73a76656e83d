"""Prediction of real cells' responses in the last fifth of their recordings."""

from collections.abc import Iterator

import numpy as np

from benchmarks.baselines import sta
from benchmarks.recordings import LGN_HZ, RETINA_HZ, held_out_r, lgn, retina
from benchmarks.row import Row
from rigtool import FieldMapper


def measure() -> Iterator[Row]:
    frames, counts = lgn()
    for estimator, seconds, target in (
        ("adaptive", 10, 0.71),
        ("adaptive", 409, 0.75),
        ("rls", 409, 0.74),
    ):
        end = min(round(seconds * LGN_HZ), round(0.8 * len(frames)))
        mapper = FieldMapper(LGN_HZ, lags=12, estimator=estimator, compare=False)
        r = held_out_r(mapper.update(frames[:end], counts[:end]).fields().rf, frames, counts)[0]
        name = f"LGN, 12 lags, `{estimator}`: held-out r from {seconds} s"
        yield Row(name, f"{r:.3f}", f"≥ {target}", bool(r >= target))

    frames, counts, centres = retina()
    live_r, sta_r, end = [], [], round(30 * RETINA_HZ)
    for cell, (row, col) in enumerate(centres.astype(int)):
        patch = frames[:, max(0, row - 8) : row + 8, max(0, col - 8) : col + 8]
        cell_counts = counts[:, cell : cell + 1]
        rf = (
            FieldMapper(RETINA_HZ, lags=8, compare=False)
            .update(patch[:end], cell_counts[:end])
            .fields()
            .rf
        )
        live_r.append(held_out_r(rf, patch, cell_counts)[0])
        sta_r.append(
            held_out_r(
                next(sta(patch, cell_counts, 8, [round(960 * RETINA_HZ)])), patch, cell_counts
            )[0]
        )
    yield Row(
        f"retina patches, 8 lags: median held-out r of {len(live_r)} cells from 30 s",
        f"{np.median(live_r):.3f}",
        f"≥ the STA's from 960 s, {np.median(sta_r):.3f}",
        bool(np.median(live_r) >= np.median(sta_r)),
    )
