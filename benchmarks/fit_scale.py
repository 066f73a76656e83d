"""How `rigtool fit` grows, from 20 minutes of 16 x 16 noise to ten times that."""

import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import rigtool
from benchmarks import cells
from benchmarks.row import Row

_FRAMES = round(20 * 60 * cells.RATE_HZ)


def _cost(session: Path, model: str) -> tuple[float, float]:
    """Processor seconds and peak gigabytes, of the command as a process of its own."""
    command = [sys.executable, "-m", "rigtool", "fit", session, "--model", model, "--jobs", "1"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as fit:
        _, status, used = os.wait4(fit.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1e6


def _write(folder: Path, frames: int) -> None:
    random = np.random.default_rng(frames)
    shown = random.integers(0, 2, (frames, *cells.GRID), np.int8) * 2 - 1
    counts = cells.respond(shown, cells.make_filters(1, seed=5), 10.0, seed=5)
    rigtool.create_session(folder, shown, counts=counts, frame_rate_hz=cells.RATE_HZ)


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        sessions = [Path(folder, name) for name in ("short", "long")]
        for session, times in zip(sessions, (1, 10), strict=True):
            # A child's peak memory starts at its parent's.
            with ProcessPoolExecutor(1) as elsewhere:
                elsewhere.submit(_write, session, times * _FRAMES).result()
        for model in ("sta", "nrc", "ln", "subunit"):
            (short_s, short_gb), (long_s, long_gb) = (_cost(session, model) for session in sessions)
            yield Row(
                f"`fit --model {model}`: 200 minutes against 20",
                f"time × {long_s / short_s:.1f} ({long_s:.0f} s), "
                f"memory × {long_gb / short_gb:.1f} ({long_gb:.1f} GB)",
                "about × 10 at most",
                long_s < 12 * short_s and long_gb < 12 * short_gb,
            )
