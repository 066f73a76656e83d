"""An hour of 384 responsive units, with the default estimator and the models beside it."""

from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.cells import GRID, RATE_HZ, cosines, make_filters, respond
from benchmarks.pace import Pace
from benchmarks.row import Row
from benchmarks.watching import make_mapper
from rigtool.mapping.engine.engine import compile_kernels
from rigtool.settings.analysis import AnalysisSettings

UNITS, MINUTES = 384, 60


def measure() -> Iterator[Row]:
    random, filters = np.random.default_rng(500), make_filters(UNITS, 500)
    rates_hz = np.exp(random.uniform(0, np.log(30), UNITS))
    mapper, pace, memory_gb = make_mapper(np.zeros((1, *GRID)), 60 * MINUTES), Pace(), []
    compile_kernels(AnalysisSettings())
    for minute in range(MINUTES):
        frames = random.choice(np.float32([-1, 1]), (round(60 * RATE_HZ), *GRID))
        counts = respond(frames, filters, rates_hz, minute)
        for start in range(0, len(frames), 75):
            with pace.over(75 / RATE_HZ):
                mapper.push(frames[start : start + 75], counts[start : start + 75], start > 0)
        memory_gb.append(psutil.Process().memory_info().rss / 1e9)
    name = f"{UNITS} units, 16 × 16 × 8, 75 Hz, for an hour"
    yield Row(f"{name}: speed", str(pace), "real time on one core", pace.keeps_up)
    middle_gb, last_gb = memory_gb[MINUTES // 2 - 1], memory_gb[-1]
    yield Row(
        "… memory after 10, 30 and 60 minutes",
        f"{memory_gb[MINUTES // 6 - 1]:.2f}, {middle_gb:.2f} and {last_gb:.2f} GB",
        "under 2 GB, flat",
        max(memory_gb) < 2 and last_gb < 1.05 * middle_gb,
    )
    done = [unit for unit, name in enumerate(mapper.verdict_names()) if name == "converged"]
    verdicts = [verdict for unit in done if (verdict := mapper.verdicts[unit])]
    found = cosines(np.array([mapper.on_grid(v.filter) for v in verdicts]), filters[done])
    yield Row(
        "… units converged; median time; share at cosine 0.85 or more",
        f"{len(done)}; {np.median([v.frame for v in verdicts]) / RATE_HZ:.0f} s; "
        f"{np.mean(found >= 0.85):.0%}",
    )
