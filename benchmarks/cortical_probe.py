"""The whole analysis' speed and memory on 384 weak cortical channels and a large grid."""

from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks import model_probe
from benchmarks.pace import Pace
from benchmarks.row import Row
from rigtool import FieldMapper
from rigtool.mapping.engine.engine import compile_kernels
from rigtool.settings.analysis import AnalysisSettings

CHANNELS, GRID, RATE_HZ, SECONDS = 384, (27, 48), 30, 240


def measure() -> Iterator[Row]:
    stimulus = model_probe.noise("sparse", RATE_HZ * SECONDS, 900, GRID)
    centres = np.linspace([6, 10], [20, 38], CHANNELS)
    counts = model_probe.respond(stimulus, centres, 900, RATE_HZ)
    compile_kernels(AnalysisSettings())
    mapper, pace = FieldMapper(RATE_HZ, positions_um=10.0 * np.arange(CHANNELS)), Pace()
    memory_gb = 0.0
    for start in range(0, len(stimulus), RATE_HZ):
        with pace.over(1.0):
            mapper.update(stimulus[start : start + RATE_HZ], counts[start : start + RATE_HZ])
        memory_gb = max(memory_gb, psutil.Process().memory_info().rss / 1e9)
    name = f"{CHANNELS} cortical channels, 27 × 48 × 8, 30 Hz, for {SECONDS // 60} minutes"
    yield Row(f"{name}: speed", str(pace), "half of one core", pace.share <= 0.5)
    yield Row("… peak memory", f"{memory_gb:.2f} GB", "under 2 GB", memory_gb < 2)
    located_s = mapper.fields().located_s
    yield Row(
        "… channels located; median time",
        f"{np.isfinite(located_s).sum()}; {np.nanmedian(located_s):.0f} s",
    )
