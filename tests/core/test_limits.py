import re
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.io.importing.small import BY_COUNTS, COUNTS, STIMULUS, refusal


def gigabytes(error):
    """Return the memory that an error message says the refused input would take."""
    assert "limit is" in error
    return float(re.search(r"take (?:about )?([\d,.]+) GB of memory", error)[1].replace(",", ""))


@pytest.mark.parametrize(
    "flags",
    [
        "--lags 257",
        "--units 4097",
        "--set stimulus.grid=[600,600]",
        "--set stimulus.grid=[200,200] --lags 100 --units 400",
    ],
)
def test_too_large_a_run_is_refused_with_its_memory(cli, tmp_path, flags):
    code, _, error = cli("simulate", "--headless", "--fast", *flags.split())
    assert code == 2 and gigabytes(error) > 0.5 and not list(tmp_path.iterdir())


def test_too_large_a_file_is_refused_before_it_is_read(cli):
    np.save("c.npy", COUNTS)
    shape = (10**7, 100, 100)
    stimulus_flags, other_flags = BY_COUNTS[:2], BY_COUNTS[2:]
    with h5py.File("s.h5", "w") as file:
        file.create_dataset("stim", shape, "f8", chunks=(1, 100, 100))
    with zipfile.ZipFile("s.npz", "w") as archive, archive.open("stim.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
    for name in ("s.h5", "s.npz"):
        assert gigabytes(refusal(cli, "--stimulus", name, *other_flags)) == 800

    np.save("s.npy", STIMULUS)
    with Path("t.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    assert gigabytes(refusal(cli, *stimulus_flags, *other_flags[2:], "--spikes", "t.csv")) == 30
    np.save("c.npy", np.ones((200, 5000), np.uint8))
    assert gigabytes(refusal(cli, *BY_COUNTS)) > 5
    np.save("s.npy", np.zeros((200, 500, 600), np.uint8))
    assert "512 x 512 checks" in refusal(cli, *BY_COUNTS)
