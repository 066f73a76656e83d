"""Writes receptive fields as a NumPy archive, for --export."""

from pathlib import Path

import numpy as np

from rigtool.core.arrays import Floats, with_lags
from rigtool.core.files import atomic_write
from rigtool.mapping.engine.fields import Fields


def export_fields(path: Path, fields: Fields, truth: Floats | None) -> None:
    """Write each of the fields' arrays under its own name.

    Args:
        truth: a simulation's true filters, (units, any lags, rows, cols), to save as `true_rf`.
    """
    arrays = vars(fields).copy()
    if truth is not None:
        arrays["true_rf"] = with_lags(truth, len(fields.lag_s))
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)
