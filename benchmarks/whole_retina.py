"""74 real ganglion cells on their whole 72 x 72 screen, with no hint of where they are."""

from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.pace import Pace
from benchmarks.recordings import RETINA_HZ, retina
from benchmarks.row import Row
from rigtool import FieldMapper
from rigtool.engine.engine import compile_kernels
from rigtool.settings.analysis import Analysis


def measure() -> Iterator[Row]:
    frames, counts, centres = retina()
    compile_kernels(Analysis())
    mapper, pace = FieldMapper(RETINA_HZ, lags=8, duration_s=len(frames) / RETINA_HZ), Pace()
    for start in range(0, len(frames), 30):
        with pace.over(30 / RETINA_HZ):
            mapper.update(frames[start : start + 30], counts[start : start + 30])
    memory_gb, fields = psutil.Process().memory_info().rss / 1e9, mapper.fields()
    power = np.square(fields.rf).sum(axis=1).reshape(len(centres), -1)
    peaks = np.column_stack(np.unravel_index(power.argmax(axis=1), frames.shape[1:]))
    share = np.mean(np.linalg.norm(peaks - centres, axis=1) <= 3)
    name = "74 retina cells on the whole 72 × 72 grid"
    yield Row(f"{name}: speed", f"{pace}; {memory_gb:.1f} GB", "real time", pace.keeps_up)
    yield Row("… peak within 3 checks of the listed centre", f"{share:.0%}", "≥ 90%", share >= 0.9)
    converged = fields.verdict == "converged"
    yield Row(
        "… cells converged; median time",
        f"{converged.sum()}; {np.median(fields.verdict_s[converged]):.0f} s",
    )
