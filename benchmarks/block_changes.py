"""Whether changing blocks costs the real window a frame. It needs a screen."""

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.row import Row
from rigtool.rig.display.timing import RefreshCounter, RefreshRate
from rigtool.session.reader import SessionReader

_KINDS = ("binary-noise", "natural-images", "grating", "short-bars", "m-sequence", "natural-vision")
_BLOCKS, _AROUND = 36, 8


def measure() -> Iterator[Row]:
    blocks = (
        f'[[block]]\nname = "b{n}"\nduration_s = 2\n'
        f'stimulus = {{ kind = "{_KINDS[n % len(_KINDS)]}", size_deg = {4 + n / 8} }}\n'
        for n in range(_BLOCKS)
    )
    with TemporaryDirectory() as folder:
        Path(folder, "p.toml").write_text("".join(blocks))
        screen = "[screen]\nsize_px = [640, 480]\nwidth_cm = 20\ndistance_cm = 57.3\n"
        Path(folder, "r.toml").write_text(f"{screen}fullscreen = false\nrefresh_hz = 60\n")
        command = "run p.toml --rig r.toml --rehearse --headless --out s"
        subprocess.run(
            [sys.executable, "-m", "rigtool", *command.split()],
            cwd=folder,
            check=True,
            stdout=sys.stderr,
        )
        with SessionReader(Path(folder, "s")) as reader:
            rows = [(f.trial, f.refresh, f.work_s) for f in reader.flips()]
    trials, refreshes, work_s = np.array(rows).T
    shown = slice(*np.flatnonzero(trials)[[0, -1]])
    missed = np.diff(refreshes)[shown] - 1
    near = np.convolve(trials[shown] == 0, np.ones(2 * _AROUND + 1), "same") > 0
    name = f"{_BLOCKS - 1} changes of block, within {_AROUND} frames of one (and elsewhere)"
    share = f"{missed[near].mean():.1%} ({missed[~near].mean():.1%})"
    yield Row(f"{name}: refreshes missed", share, "0", not missed[near].any())
    near_ms, elsewhere_ms = (
        1000 * np.quantile(work_s[shown][part], 0.99) for part in (near, ~near)
    )
    yield Row("… work before a flip, 99th percentile", f"{near_ms:.1f} ms ({elsewhere_ms:.1f} ms)")
    grey = (trials[shown] == 0).sum() / (_BLOCKS - 1)
    yield Row("grey frames between two blocks, on average", f"{grey:.1f}")
    yield Row(
        "refreshes missed by a loop that only sleeps, on this computer", f"{_overslept():.1%}"
    )


def _overslept(count: int = 1800) -> float:
    counter = RefreshCounter(RefreshRate(60.0, vsync=False), time.perf_counter())
    for _ in range(count):
        time.sleep(max(0.0, counter.next_s - time.perf_counter()))
        counter.count_flip(time.perf_counter())
    return counter.number / count - 1
