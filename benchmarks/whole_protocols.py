"""Every shipped protocol with blocks, from start to end: simulated, replayed and reported."""

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.cells import cosines
from benchmarks.row import Row
from rigtool.session.reader import SessionReader
from rigtool.settings.protocol import load_protocol, shipped_protocols


def _rigtool(folder: str, *arguments: str) -> float:
    began_s, command = time.monotonic(), [sys.executable, "-m", "rigtool", *arguments]
    subprocess.run(command, cwd=folder, check=True, stdout=sys.stderr)
    return time.monotonic() - began_s


def measure() -> Iterator[Row]:
    for name in (name for name in shipped_protocols() if load_protocol(name).block):
        with TemporaryDirectory() as folder:
            flags = ("--headless", "--export")
            took_s = [
                _rigtool(folder, "simulate", name, "--fast", "--out", "s", *flags, "live.npz"),
                _rigtool(folder, "replay", "s", *flags, "again.npz"),
                _rigtool(folder, "report", "s"),
            ]
            live, again = (np.load(Path(folder, file)) for file in ("live.npz", "again.npz"))
            with SessionReader(Path(folder, "s")) as reader:
                minutes = reader.duration_s() / 60
            cosine = ""
            if live["rf"].any():
                cosine = f"; cosine {cosines(live['rf'], live['true_rf'])[0]:.2f}"
            yield Row(
                f"`{name}`: {minutes:.0f} minutes{cosine}",
                "{:.0f} s, {:.0f} s and {:.0f} s".format(*took_s),
                "replays exactly",
                np.array_equal(live["rf"], again["rf"]),
            )
