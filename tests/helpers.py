import re
import socket
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
LIGHT = ("--set", "stimulus.grid=[8,8]", "--set", "analysis.compare=false")
"""Flags for a simulation whose map is beside the point."""


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs the reference data ../shared/{name}")
    return path


def cosine(a, b):
    return float(np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b))


def noise(frames, grid, seed=0):
    return np.random.default_rng(seed).choice([-1.0, 1.0], (frames, *grid))


def lagged(stimulus, lags):
    """The whole design matrix, written plainly, for frames `lags - 1` onward."""
    rows = [stimulus[t - lags + 1 : t + 1][::-1].ravel() for t in range(lags - 1, len(stimulus))]
    return np.array(rows)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
