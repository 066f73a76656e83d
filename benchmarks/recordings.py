"""Real neurons, read from ../shared/recordings or from the folder that RIGTOOL_RECORDINGS names."""

import os
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat

from rigtool.mapping.estimation.lags import filter_output

LGN_HZ = 1 / 0.0156
RETINA_HZ = 30.0
V1_BARS_HZ, V1_COMPLEX_HZ = 59.72, 100.0


def _path(name: str) -> Path:
    beside = Path(__file__).resolve().parents[2] / "shared" / "recordings"
    path = Path(os.environ.get("RIGTOOL_RECORDINGS", beside), name)
    if not path.exists():
        raise FileNotFoundError(f"it needs {name}; set RIGTOOL_RECORDINGS to its folder")
    return path


def lgn() -> tuple[NDArray, NDArray]:
    """Frames and counts of one cat LGN cell (Kara, Reinagel & Reid 2000)."""
    arrays = loadmat(_path("lgn.mat"))
    return np.moveaxis(arrays["stim"], -1, 0).astype(np.float32), arrays["counts"].astype(float)


def cat_pairs() -> Iterator[tuple[NDArray, NDArray, float]]:
    """Frames, counts and frame rate of 13 pairs of a cat ganglion cell and an LGN cell (Usrey lab).

    The counts are (frames, 2), with the ganglion cell first.
    """
    pairs = np.load(_path("cat_pairs.npz"))
    for pair in pairs["pair"]:
        counts = pairs[f"{pair}/counts"].astype(float)
        frames = pairs["stimulus_a" if int(pair) < 200 else "stimulus_b"][: len(counts)]
        yield frames.astype(np.float32), counts, float(pairs[f"{pair}/frame_rate_hz"])


def retina() -> tuple[NDArray, NDArray, NDArray]:
    """Frames, counts and (row, col) centres of 74 salamander ganglion cells (Liu et al. 2017)."""
    cells, bits = np.load(_path("retina_cells.npz")), np.load(_path("retina_stimulus_bits.npy"))
    return np.unpackbits(bits, axis=2).view(np.int8) * 2 - 1, cells["counts"], cells["centres"]


def v1_bars() -> tuple[NDArray, NDArray]:
    """Bars, and counts summed over runs, of 31 cat V1 cells (Touryan, Lau & Dan 2002)."""
    cells = np.load(_path("v1_bars.npz"))
    counts = [cells[f"{cell}/runs"].sum(axis=0) for cell in cells["cell"]]
    return cells["stimulus"].astype(np.float32), np.column_stack(counts)


def v1_bars_first_run() -> tuple[NDArray, NDArray]:
    """The same bars and cells, with the counts of each cell's first run alone."""
    cells = np.load(_path("v1_bars.npz"))
    return cells["stimulus"], np.column_stack([cells[f"{cell}/runs"][0] for cell in cells["cell"]])


def v4_images() -> tuple[NDArray, NDArray]:
    """Images averaged to 28 x 28, and mean counts of 89 macaque V4 units (Cowley et al. 2023)."""
    arrays = np.load(_path("v4_images.npz"))
    images = arrays["stimulus"].reshape(-1, 28, 2, 28, 2).mean(axis=(2, 4))
    return (images / 127.5 - 1).astype(np.float32), arrays["counts"].astype(float)


def v1_complex() -> tuple[NDArray, NDArray]:
    """Bars and counts of one V1 complex cell (Rust et al. 2005)."""
    with h5py.File(_path("v1_complex.mat")) as file:
        return file["stim"][:].T.astype(np.float32), file["spikes_per_frm"][:]


def held_out_r(rf: NDArray, frames: NDArray, counts: NDArray) -> NDArray:
    """Each unit's correlation of prediction with counts, per frame, on the last fifth."""
    start = round(0.8 * len(frames))
    predicted = filter_output(frames[start - rf.shape[1] + 1 :], rf.astype(np.float32))
    pairs = zip(predicted.T, counts[start:].T, strict=True)
    return np.array([np.corrcoef(p, c)[0, 1] if p.any() else 0.0 for p, c in pairs])
