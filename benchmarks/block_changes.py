"""Whether changing blocks costs the real window a frame. It needs a screen."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.row import Row
from rigtool.session.store import SessionReader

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
            trials, refreshes = np.array([(f.trial, f.refresh) for f in reader.flips()]).T
    first, last = np.flatnonzero(trials)[[0, -1]]
    trials, missed = trials[first:last], np.diff(refreshes)[first:last] - 1
    changing = np.convolve(trials == 0, np.ones(2 * _AROUND + 1), "same") > 0
    yield Row(
        f"{_BLOCKS - 1} changes of block: refreshes missed within {_AROUND} frames of one",
        f"{missed[changing].sum()} of {changing.sum()} "
        f"(elsewhere {missed[~changing].sum()} of {(~changing).sum()})",
        "0",
        not missed[changing].any(),
    )
    yield Row(
        "… grey frames between two blocks, on average", f"{(trials == 0).sum() / (_BLOCKS - 1):.1f}"
    )
