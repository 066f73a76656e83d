"""Ten minutes of `rigtool run` against the emulator, with 384 units and 20,000 spikes a second.

It needs a screen; on a computer with none, put xvfb-run first.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.row import Row
from rigtool.core.events import Flip, Spikes
from rigtool.session.reader import SessionReader

DURATION_S = 600
PROTOCOL = """[stimulus]
kind = "natural-images"
size_deg = 15  # 480 pixels
[neuron]
units = 384
rate_hz = 52.1
"""
RIG = """[screen]
size_px = [800, 600]
width_cm = 25
distance_cm = 57.3
fullscreen = false
[acquisition]
source = "open-ephys"
[photodiode]
line = 1
"""


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "p.toml").write_text(PROTOCOL)
        Path(folder, "rig.toml").write_text(RIG)
        command = f"run p.toml --rig rig.toml --rehearse --headless --out s --duration {DURATION_S}"
        with subprocess.Popen(
            [sys.executable, "-m", "rigtool", *command.split()],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as run:
            memory_mb = _watch(run)
            run.kill()  # The session is complete, and the engine's backlog is not what is measured.
        spikes, shown_s, lost, restarts, work_s, dropped = _read(Path(folder, "s"))
    yield Row(
        f"384 units through the emulator for {DURATION_S / 60:g} minutes: messages lost; restarts",
        f"{lost}; {restarts}, at {spikes / shown_s:,.0f} spikes/s, in {shown_s / 60:.1f} minutes",
        "0; 0",
        lost == restarts == 0,
    )
    for role, sizes in memory_mb.items():
        middle, last = sizes[len(sizes) // 2], sizes[-1]
        text = f"{middle:.0f} and {last:.0f} MB"
        yield Row(f"… {role}'s memory, halfway and at the end", text, "flat", last < 1.1 * middle)
    median_ms, worst_ms = 1000 * np.quantile(work_s, [0.5, 0.99])
    yield Row(
        "… display's work before a flip at 480 × 480: 99th percentile (median)",
        f"{worst_ms:.2f} ms ({median_ms:.2f} ms); {dropped / len(work_s):.1%} of flips dropped",
        "< 2 ms",
        bool(worst_ms < 2),
    )


def _watch(run: subprocess.Popen) -> dict[str, list[float]]:
    """Each process' memory, once a second, until the display has ended."""
    controller = psutil.Process(run.pid)
    memory_mb: dict[str, list[float]] = {"recorder": [], "display": [], "engine": []}
    while run.poll() is None:
        with suppress(psutil.Error, IndexError):
            found = {"recorder": controller} | {
                child.cmdline()[4]: child for child in controller.children()
            }
            if memory_mb["display"] and "display" not in found:
                break
            for role in found.keys() & memory_mb.keys():
                memory_mb[role].append(found[role].memory_info().rss / 1e6)
        time.sleep(1)
    return memory_mb


def _read(session: Path) -> tuple[int, float, int, int, list[float], int]:
    """The emulator numbers every message, so a gap in `seq` shows any that was lost."""
    spikes = lost = restarts = dropped = 0
    work_s, seq, is_stimulus_up = [], -1, False
    shown_s = flip_s = 0.0
    with SessionReader(session) as reader:
        for event in reader.events():
            if isinstance(event, Spikes):
                spikes += len(event.times_s) * is_stimulus_up
                lost += max(0, event.seq - seq - 1)
                restarts += event.seq <= seq
                seq = event.seq
            elif isinstance(event, Flip):
                shown_s += (event.time_s - flip_s) * is_stimulus_up
                flip_s, is_stimulus_up = event.time_s, event.frame is not None
                if is_stimulus_up:
                    work_s.append(event.work_s)
                    dropped = event.dropped
    return spikes, shown_s, lost, restarts, work_s, dropped
