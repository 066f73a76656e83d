"""Writes receptive fields as a NumPy archive, for --export."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from rigtool.core.arrays import Floats, with_lags
from rigtool.core.files import atomic_path
from rigtool.io.export.outputs import MARK, check_replaceable
from rigtool.mapping.engine.fields import Fields


def export_fields(path: Path, fields: Fields, truth: Floats | None) -> None:
    """Write each of the fields' arrays under its own name.

    Args:
        truth: a simulation's true filters, (units, any lags, rows, cols), to save as `true_rf`.
    """
    arrays = vars(fields).copy()
    if truth is not None:
        arrays["true_rf"] = with_lags(truth, len(fields.lag_s))
    export_arrays(path, arrays)


def export_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write arrays by name, to a new file or in place of an earlier export."""
    with atomic_path(path) as partial:
        with partial.open("wb") as file:
            np.savez_compressed(file, **arrays)
        with zipfile.ZipFile(partial, "a") as archive:
            archive.comment = MARK.encode()
        check_replaceable(path)
