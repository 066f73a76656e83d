"""74 real ganglion cells on their whole 72 x 72 screen, with no hint of where they are."""

from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.baselines import sta
from benchmarks.locating import centres_of
from benchmarks.pace import Pace
from benchmarks.recordings import RETINA_HZ, retina
from benchmarks.row import Row
from rigtool import FieldMapper
from rigtool.mapping.engine.engine import compile_kernels
from rigtool.settings.analysis import AnalysisSettings


def measure() -> Iterator[Row]:
    frames, counts, centres = retina()
    compile_kernels(AnalysisSettings())
    mapper, pace = FieldMapper(RETINA_HZ, lags=8, duration_s=len(frames) / RETINA_HZ), Pace()
    for start in range(0, len(frames), 30):
        with pace.over(30 / RETINA_HZ):
            mapper.update(frames[start : start + 30], counts[start : start + 30])
    memory_gb, fields = psutil.Process().memory_info().rss / 1e9, mapper.fields()
    share = np.mean(np.linalg.norm(centres_of(fields) - centres, axis=1) <= 3)
    name = "74 retina cells on the whole 72 × 72 grid"
    yield Row(f"{name}: speed", f"{pace}; {memory_gb:.1f} GB", "real time", pace.keeps_up)
    yield Row("… centre within 3 checks of the listed one", f"{share:.0%}", "≥ 90%", share >= 0.9)
    live_share, sta_share = (
        np.mean(np.linalg.norm(_peaks(rf) - centres, axis=1) <= 3)
        for rf in (fields.rf, next(sta(frames, counts, 8, [len(frames)])))
    )
    yield Row(
        "… the same for the strongest check (and the STA's)", f"{live_share:.0%} ({sta_share:.0%})"
    )
    converged = fields.verdict == "converged"
    yield Row(
        "… cells converged; median time",
        f"{converged.sum()}; {np.median(fields.verdict_s[converged]):.0f} s",
    )


def _peaks(rf: np.ndarray) -> np.ndarray:
    power = np.square(rf).sum(axis=1).reshape(len(rf), -1)
    return np.column_stack(np.unravel_index(power.argmax(axis=1), rf.shape[2:]))
