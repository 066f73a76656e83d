"""Writing a session as a MATLAB file."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import scipy.io
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.files import atomic_write
from rigtool.core.limits import format_bytes
from rigtool.io.export.collect import ExportData
from rigtool.io.readers.arrays import cell_array

_MOST_VARIABLE_BYTES = (1 << 31) - (1 << 20)
_FIELDS = ("rf", "lag_s", "verdict", "verdict_s", "accuracy", "measure", "tuning", "tuning_se")


def write_mat(path: Path, session: ExportData) -> None:
    """It holds the main map. Text is in cell arrays, and lists are columns."""
    variables: dict[str, Any] = {
        "unit": _texts(session.units),
        "label": _texts(session.labels),
        "trials": {name: _plain(own) for name, own in session.trials.items()},
        "notes": _texts(f"{action.name} at {action.line}" for action in session.actions),
        "header": json.dumps(session.header.model_dump()),
    }
    if session.spike_times_s is not None:
        variables["spike_times_s"] = cell_array([own[:, None] for own in session.spike_times_s])
    for main in session.maps[:1]:
        frames = main.frames
        variables |= {name: _plain(getattr(main.fields, name)) for name in _FIELDS}
        variables |= {
            name: _plain(getattr(frames, name))
            for name in ("stimulus", "counts", "follows", "role")
        }
        variables |= {"frame_times_s": frames.onset_s, "frame_rate_hz": frames.rate_hz}
    for name, value in variables.items():
        if getattr(value, "nbytes", 0) > _MOST_VARIABLE_BYTES:
            raise RigtoolError(
                f"{name} takes {format_bytes(value.nbytes)}, and this kind of MATLAB file holds "
                f"{format_bytes(_MOST_VARIABLE_BYTES)} in a variable. Export to .nwb, which MATLAB "
                "reads with h5read."
            )
    with atomic_write(path) as file:
        scipy.io.savemat(
            file, variables, do_compression=True, oned_as="column", long_field_names=True
        )


def _texts(texts: Iterable[str]) -> NDArray:
    return cell_array(list(texts))


def _plain(values: NDArray) -> NDArray:
    return _texts(values.tolist()) if values.dtype.kind == "U" else values
