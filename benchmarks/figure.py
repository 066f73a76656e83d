"""Draws accuracy against recording time: python -m benchmarks.figure OUT.png [RFEST_PYTHON]."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks.baselines import best_ridge_cosines, sta
from benchmarks.cells import LAGS, RATE_HZ, SHAPES, cosines, frames_of, make_filters, respond
from benchmarks.watching import live_cosines

GRID, SEED = (10, 10), 600  # ALD's cost grows as the cube of the weights, which rules out more.
TIMES_S, RFEST_TIMES_S = 7.5 * 2 ** np.arange(0, 7.1, 0.5), np.array([15, 60, 240])


def curves(kind: str, rfest_python: str | None) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each method's times, and its (times, cells) cosines."""
    frames, filters = (
        frames_of(kind, TIMES_S[-1], SEED, GRID),
        make_filters(len(SHAPES), SEED, GRID),
    )
    counts, ends = respond(frames, filters, 5.0, SEED), (TIMES_S * RATE_HZ).astype(int).tolist()
    live = {
        "rigtool, live": live_cosines(frames, counts, filters, ends, "adaptive"),
        "STA": np.array([cosines(rf, filters) for rf in sta(frames, counts, LAGS, ends)]),
        "best ridge": best_ridge_cosines(frames, counts, filters, ends),
        "Ringach's RLS": live_cosines(frames, counts, filters, ends, "ringach"),
    }
    found = {name: (TIMES_S, values) for name, values in live.items()}
    if rfest_python:
        with tempfile.TemporaryDirectory() as folder:
            data, out = Path(folder, "data.npz"), Path(folder, "out.npy")
            rfest_ends = (RFEST_TIMES_S * RATE_HZ).astype(int)
            np.savez(data, frames=frames, counts=counts, filters=filters, ends=rfest_ends)
            script = Path(__file__).with_name("rfest_fits.py")
            subprocess.run([rfest_python, script, data, out], check=True)
            spline, ald = np.load(out).swapaxes(0, 1)
        ald[ald < 0.1] = np.nan  # A fit that broke down is not held against it.
        found["RFEst splines, best basis"] = RFEST_TIMES_S, spline
        found["RFEst ALD, started at the truth's place"] = RFEST_TIMES_S, ald
    return found


def main(out: str, rfest_python: str | None = None) -> None:
    figure = Figure((10, 4.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, kind in zip(panels, ("binary-noise", "natural-images"), strict=True):
        for name, (times_s, values) in curves(kind, rfest_python).items():
            style = {"linewidth": 3} if name.startswith("rigtool") else {"marker": "o", "ms": 3}
            axes.semilogx(times_s, np.nanmedian(values, axis=1), label=name, **style)
        axes.axhline(0.9, color="grey", linestyle=":")
        axes.set(title=kind.replace("-", " "), xlabel="recording (s)", ylim=(0, 1))
        axes.set_xticks([10, 30, 100, 300, 1000], ["10", "30", "100", "300", "1000"])
    panels[0].set_ylabel(f"cosine to the true filter (median of {len(SHAPES)} cells)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
