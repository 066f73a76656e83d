"""One recording, saved in many layouts. Each gives it back, at once or by the offered flag."""

import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from rigtool import open_session
from rigtool.io.readers.arrays import cell_array
from tests.io.importing.small import ONSETS_S, STIMULUS

COUNTS = np.random.default_rng(1).poisson([0.4, 0.7, 1.0, 0.5], (200, 4))
FRAME, UNIT = (np.repeat(index.ravel(), COUNTS.ravel()) for index in np.indices(COUNTS.shape))
TIMES_S = ONSETS_S[FRAME] + np.random.default_rng(2).uniform(0.002, 0.018, len(FRAME))
FORMATS = ["csv", "tsv", "semicolons", "npz", "records", "compound", "group", "mat", "struct"]

# Ways to identify the four units: the keys that rigtool knows by name, and then the others.
FAMILIAR = [
    {"Cluster": [12, 3, 40, 7]},
    {"neuron_id": ["on", "ON", "Off", "é"]},
    {"unit": ["007", "7", "1.10", "1.1"]},
    {"channel": [5, 5, 9, 9], "sorted_id": [1, 2, 1, 2]},
    {"Probe": ["A", "A", "B", "B"], "cluster_id": [1, 2, 1, 2]},
    {"probe": [0, 0, 0, 1], "shank": [0, 0, 1, 1], "unit": [1, 2, 1, 1]},
    {"tetrode": [1, 1, 2, 3], "cell": ["a", "b", "a", "a"]},
]
UNFAMILIAR = [
    {"who": [12, 3, 40, 7]},
    {"channel": [5, 5, 9, 9], "klasse": [1, 2, 1, 2]},
    {"hemisphere": ["L", "L", "R", "R"], "unit": [1, 2, 1, 2]},
    {"kanal": [1, 1, 2, 2], "zelle": [1, 2, 1, 2]},
]


def save(layout, columns):
    """Save named columns of equal length, and return the file's name."""
    if layout in ("csv", "tsv", "semicolons"):
        separator = {"csv": ",", "tsv": "\t", "semicolons": ";"}[layout]
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        text = "\n".join(separator.join(map(str, row)) for row in rows)
        Path("t.csv").write_text(text, "utf-8")
        return "t.csv"
    if layout == "npz":
        np.savez("t.npz", **columns)
        return "t.npz"
    if layout == "records":
        np.save("t.npy", np.rec.fromarrays(list(columns.values()), names=list(columns)))
        return "t.npy"
    if layout in ("compound", "group"):
        columns = {
            name: np.char.encode(values) if values.dtype.kind == "U" else values
            for name, values in columns.items()
        }
        with h5py.File("t.h5", "w") as file:
            if layout == "compound":
                file["sorted"] = np.rec.fromarrays(list(columns.values()), names=list(columns))
            else:
                for name, values in columns.items():
                    file[f"sorted/{name}"] = values
        return "t.h5"
    if layout == "struct":
        columns = {
            name: cell_array(values.tolist()) if values.dtype.kind == "U" else values
            for name, values in columns.items()
        }
    scipy.io.savemat("t.mat", {"sp": columns} if layout == "struct" else columns)
    return "t.mat"


def imported(cli, *flags, cause=None):
    """Return each unit's counts. With a cause, the file must first be refused for it."""
    np.save("s.npy", STIMULUS)
    command = ("import", "--stimulus", "s.npy", "--frame-rate", 50, "--out", "s", *flags)
    code, _, error = cli(*command)
    if cause:
        assert code == 2 and cause in error
        offered = re.search(r'--units-from ("[^"]*"|\S*\w)', error)[0]
        code, _, error = cli(*command, *shlex.split(offered))
    assert code == 0, error
    recording = open_session("s")
    return dict(zip(recording.unit.tolist(), recording.counts.T.tolist(), strict=True))


def expected(keys):
    names = [".".join(map(str, own)) for own in zip(*keys.values(), strict=True)]
    return dict(zip(names, COUNTS.T.tolist(), strict=True))


def shuffled(columns, keys, random):
    """Return columns in any order, but for unfamiliar keys, whose order decides the names."""
    names = list(random.permutation(list(columns)))
    in_order = iter(keys)
    names = [next(in_order) if name in keys else str(name) for name in names]
    return {name: columns[name] for name in names}


@pytest.mark.parametrize("seed", range(99))
def test_spike_times_in_any_layout(cli, seed):
    random = np.random.default_rng(seed)
    keys = (FAMILIAR + UNFAMILIAR)[seed % 11]
    spikes = len(TIMES_S)
    extras = {
        "amplitude": random.integers(40, 90, spikes),
        "Quality": random.integers(1, 4, spikes),
        "zq": random.normal(size=spikes),
        "row": np.arange(spikes),
        "trial": FRAME // 40,
        "frame": FRAME,
        "animal": np.full(spikes, "m12"),
    }
    columns = {name: values for name, values in extras.items() if random.random() < 0.4}
    columns |= {name: np.array(values)[UNIT] for name, values in keys.items()}
    columns[random.choice(["spike_times", "time", "Timestamps", "t"])] = TIMES_S
    order = [np.arange(spikes), np.argsort(UNIT), random.permutation(spikes)][random.integers(3)]
    columns = {name: own[order] for name, own in shuffled(columns, keys, random).items()}
    unfamiliar = [name for name in keys if name not in ("channel", "unit") and keys in UNFAMILIAR]
    file = save(FORMATS[seed % 9], columns)
    assert imported(cli, "--spikes", file, cause=next(iter(unfamiliar), None)) == expected(keys)


@pytest.mark.parametrize("layout", FORMATS)
def test_trials_whose_times_restart_are_summed_only_if_asked(cli, layout):
    trial = np.random.default_rng(0).integers(1, 4, len(UNIT))
    file = save(layout, {"sweep": trial, "unit": UNIT, "spike_times": TIMES_S})
    assert imported(cli, "--spikes", file, cause="each sweep") == expected({"unit": range(4)})


@pytest.mark.parametrize("seed", range(42))
def test_counts_and_cell_arrays_keep_their_names_in_any_layout(cli, seed):
    random = np.random.default_rng(seed)
    keys = FAMILIAR[seed % 7]
    extras = {"depth": [10, 20, 30, 40], "n_spikes": COUNTS.sum(axis=0), "area": list("VVLL")}
    per_unit = {name: values for name, values in extras.items() if random.random() < 0.5} | keys
    per_unit = {name: np.array(values) for name, values in per_unit.items()}
    trains = cell_array([TIMES_S[unit == UNIT] for unit in range(4)])
    counts = COUNTS.T if random.random() < 0.5 else COUNTS
    decoy = {"counts": COUNTS[:, ::-1], "unit": cell_array(list("wxyz"))}
    layout = seed % 6
    if layout == 0:
        np.savez("t.npz", counts=counts, **per_unit)
        flags = ("--counts", "t.npz")
    elif layout == 1:
        scipy.io.savemat("t.mat", {"before": decoy, "run": {"counts": counts, **per_unit}})
        flags = ("--counts", "t.mat:run.counts")
    elif layout == 2:
        scipy.io.savemat("t.mat", {"before": decoy, "spikes": trains, **per_unit})
        flags = ("--spikes", "t.mat")
    elif layout == 3:
        fields = [trains, *(values.astype(object) for values in per_unit.values())]
        scipy.io.savemat("t.mat", {"u": np.rec.fromarrays(fields, names=["st", *per_unit])})
        flags = ("--spikes", "t.mat:u.st")
    elif layout == 4:  # A row for each frame of each unit.
        frame, unit = (index.ravel() for index in np.indices(COUNTS.shape))
        columns = {name: np.array(values)[unit] for name, values in keys.items()}
        flags = ("--counts", save("csv", {"frame": frame, **columns, "count": COUNTS.ravel()}))
    else:  # A row for each unit.
        frames = {f"f{frame}": row for frame, row in enumerate(COUNTS)}
        flags = ("--counts", save("tsv", {**keys, **frames, "Total": COUNTS.sum(axis=0)}))
    assert imported(cli, *flags) == expected(keys)


@pytest.mark.parametrize("seed", range(24))
def test_a_table_of_counts_with_a_column_for_each_unit(cli, seed):
    random = np.random.default_rng(seed)
    names = [["on", "ON", "Off", "é"], ["T1", "T2", "t3", "Bin4a"], ["007", "7", "1.10", "1.1"]]
    names = names[seed % 3]
    first = [{"Frame": np.arange(200)}, {"": np.arange(200)}, {"Time (s)": ONSETS_S}, {}][seed % 4]
    columns = first | dict(zip(names, COUNTS.T, strict=True))
    are_numbers = names[0] == "007"
    if not are_numbers and random.random() < 0.5:
        columns[random.choice(["Total", "gesamt"])] = COUNTS.sum(axis=1)
    if first and random.random() < 0.5:
        totals = ["Total", *(values.sum() for values in list(columns.values())[1:])]
        columns = {
            name: [*columns[name], total] for name, total in zip(columns, totals, strict=True)
        }
    file = save(FORMATS[random.integers(3)], columns)
    cause = "first row" if are_numbers and not first else None
    assert imported(cli, "--counts", file, cause=cause) == expected({"unit": names})
