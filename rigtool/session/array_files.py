"""Reading arrays from a user's .npy, .npz and .mat files. Nothing is ever unpickled."""

import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from rigtool.errors import RigtoolError, nearest

T = TypeVar("T")
Variables = dict[str, Callable[[], NDArray]]

# What each thing is usually called in a file that holds several arrays.
USUAL_NAMES = {
    "stimulus": ("stimulus", "stim", "frames", "movie", "mov"),
    "counts": ("counts", "spike_counts", "spikes_per_frm", "response", "resp"),
    "spikes": ("spike_times", "spike_times_s", "spikes", "spiketimes", "times"),
    "frame-times": ("frame_times", "frame_times_s", "frametimes", "onsets"),
}


class ArrayFile:
    """A file given as FILE, or as FILE:NAME to pick one of its arrays."""

    def __init__(self, argument: str) -> None:
        self.path, self._name = Path(argument), ""
        head, _, tail = argument.rpartition(":")
        if not self.path.exists() and Path(head).suffix:
            self.path, self._name = Path(head), tail
        if not self.path.is_file():
            raise RigtoolError(f"There is no file {self.path}. Check the path.")
        self._variables = self._guarded(partial(_variables, self.path))

    @property
    def names(self) -> list[str]:
        return list(self._variables)

    def choose(self, role: str) -> str | None:
        """The name of the array to use for a role, unless that is ambiguous."""
        if self._name:
            if self._name not in self._variables:
                hint = nearest(self._name, self._variables)
                raise RigtoolError(f"{self.path} has no array {self._name!r}. {hint}")
            return self._name
        usual = [name for name in self._variables if name.lower() in USUAL_NAMES[role]]
        return next((names[0] for names in (self.names, usual) if len(names) == 1), None)

    def read(self, role: str) -> NDArray:
        name = self.choose(role)
        if name is None:
            raise RigtoolError(
                f"{self.path} holds {', '.join(self.names) or 'no arrays'}. "
                f"Say which to use, as in --{role} {self.path}:NAME."
            )
        return self.load(name)

    def load(self, name: str) -> NDArray:
        return self._guarded(self._variables[name])

    def _guarded(self, read: Callable[[], T]) -> T:
        try:
            return read()
        except (ValueError, OSError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            cause = str(error)
            if "pickle" in cause or "Python objects" in cause:
                cause = "it is not a plain numeric array, and rigtool never unpickles a file"
            raise RigtoolError(
                f"Cannot read {self.path}: {cause}. Save it again as plain numbers, with "
                "numpy.save, numpy.savez or MATLAB's save."
            ) from None


def _variables(path: Path) -> Variables:
    match path.suffix.lower():
        case ".npy":
            return {path.stem: partial(np.lib.format.open_memmap, path, mode="r")}
        case ".npz":
            with zipfile.ZipFile(path) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
            return {name: partial(_from_npz, path, name) for name in names}
        case ".mat":
            return _mat_variables(path)
    raise RigtoolError(f"Cannot import {path}: the file must be .npy, .npz or .mat.")


def _from_npz(path: Path, name: str) -> NDArray:
    with np.load(path, allow_pickle=False) as archive:
        return np.asarray(archive[name])


def _mat_variables(path: Path) -> Variables:
    import h5py
    import scipy.io
    import scipy.sparse

    def from_hdf5(name: str) -> NDArray:
        """MATLAB 7.3 stores axes in reverse, and a cell array as references."""
        with h5py.File(path) as file:
            array = np.asarray(file[name]).T
            if array.dtype.kind != "O":
                return array
            cells = np.empty(array.size, object)
            for index, cell in enumerate(file[reference] for reference in array.ravel()):
                cells[index] = np.empty(0) if cell.attrs.get("MATLAB_empty") else np.asarray(cell)
            return cells

    def from_classic(name: str) -> NDArray:
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        return value.toarray() if scipy.sparse.issparse(value) else value

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            names = [name for name, item in file.items() if isinstance(item, h5py.Dataset)]
        return {name: partial(from_hdf5, name) for name in names}
    try:
        return {name: partial(from_classic, name) for name, _, _ in scipy.io.whosmat(path)}
    except (scipy.io.matlab.MatReadError, IndexError) as error:
        raise ValueError("it is not a MATLAB file") from error
