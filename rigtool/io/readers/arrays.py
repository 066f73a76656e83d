"""Reading the arrays in .npy, .npz, .mat and HDF5 files. Nothing is ever unpickled."""

import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import check_array
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_parts
from stimuli.pictures import natural_sort_key

# For each of a file's arrays, by its name, a function that loads it.
_Loaders = dict[str, Callable[[], NDArray]]

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", *HDF5_SUFFIXES)

_TIME_UNIT = "(s|sec|seconds|ms|us|samples)?"
USUAL_NAMES = {
    "stimulus": "stimulus|stim|frames|movie|mov",
    "counts": "(spike)?counts|spikesperfrm|response|resp",
    "spikes": f"(spiketimes|spikes|times|sptimes|tsp){_TIME_UNIT}|spikesamples",
    "frame-times": f"(frametimes|frameonsets|onsets|stimtimes){_TIME_UNIT}",
    "edges": f"(edges|edgetimes|photodiode|ttl){_TIME_UNIT}",
    "units": "units?|unit(id|name)s?|(spike)?clusters?|clusterids?",
}
"""For each role, a pattern for what its array is usually called, without underscores or spaces."""

_REMEDY = "Save it again as plain numbers, with numpy.save, numpy.savez or MATLAB's save."


class ArrayFile:
    """A file of named arrays, which are loaded on demand.

    A member of a MATLAB struct or of an HDF5 group is named as in data/stim, which the user may
    also type as data.stim. A MATLAB cell array is loaded as an array of objects. A role says what
    an array is wanted for, and is a key of `USUAL_NAMES`.
    """

    def __init__(self, location: Location) -> None:
        self.path = location.path
        self._requested_name = location.name
        if location.suffix not in ARRAY_SUFFIXES:
            raise RigtoolError(
                f"Cannot take an array from {self.path}: it must end in "
                f"{', '.join(ARRAY_SUFFIXES)}. docs/importing.md lists the other formats."
            )
        with explain_read_errors(self.path, _REMEDY):
            self._loaders = _find_arrays(self.path)
        note_parts(self.path, self._loaders)

    @property
    def names(self) -> list[str]:
        """The names of all the file's arrays."""
        return list(self._loaders)

    def names_for(self, role: str) -> list[str]:
        """Return those of the file's names that are usual for a role, in whatever group."""
        return [
            name
            for name in self._loaders
            if re.fullmatch(USUAL_NAMES[role], re.sub(r".*/|[_ ]", "", name.lower()))
        ]

    def find_name(self, role: str) -> str | None:
        """Return the name of the array to use for a role, or None if there is not just one.

        That is the array that the location names. If it names none, it is the file's only array,
        or the only one with a usual name.
        """
        if self._requested_name:
            spellings = (self._requested_name, _with_slashes(self._requested_name))
            return next((name for name in spellings if name in self._loaders), None)
        for candidates in (self.names, self.names_for(role)):
            if len(candidates) == 1:
                return candidates[0]
        return None

    def require_name(self, role: str) -> str:
        """Return what `find_name` does, or refuse the file and say what it holds."""
        if (name := self.find_name(role)) is not None:
            return name
        if self._requested_name:
            hint = suggest_name(self._requested_name, self.names[:40])
            raise RigtoolError(f"{self.path} has no array {self._requested_name!r}. {hint}")
        raise RigtoolError(
            f"{self.path} holds {', '.join(self.names[:40]) or 'no arrays'}. "
            f"Say which to use, as in --{role} {self.path}:NAME."
        )

    def members(self) -> list[str]:
        """Return the names in the group that the location names; or all, if it names none."""
        if not self._requested_name:
            return self.names
        prefix = _with_slashes(self._requested_name) + "/"
        return [name for name in self._loaders if name.startswith(prefix)]

    def read(self, role: str) -> NDArray:
        """Load the array for a role."""
        return self.load(self.require_name(role))

    def load(self, name: str) -> NDArray:
        """Load an array by its exact name. That of an .npy file is memory-mapped."""
        with explain_read_errors(self.path, _REMEDY):
            return self._loaders[name]()


def read_npy(path: Path) -> NDArray:
    """Memory-map an .npy file, or refuse it with a message if it is missing or damaged."""
    return ArrayFile(Location.of(path)).load(path.stem)


def cell_array(items: list[Any]) -> NDArray:
    """Return an (items,) array of objects, even if the items could be stacked."""
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


def _with_slashes(name: str) -> str:
    return name.replace(".", "/").strip("/")


def _find_arrays(path: Path) -> _Loaders:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return {path.stem: partial(np.lib.format.open_memmap, path, mode="r")}
    if suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): partial(_load_from_npz, path, name) for name in names}
    import h5py

    if suffix == ".mat" and not h5py.is_hdf5(path):
        return _find_classic_mat_arrays(path)
    return _find_hdf5_arrays(path)


def _load_from_npz(path: Path, name: str) -> NDArray:
    """Load one member, after checking from its header that it is not too large."""
    with zipfile.ZipFile(path) as archive, archive.open(name) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
        check_array(path, shape, dtype.itemsize)
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _find_hdf5_arrays(path: Path) -> _Loaders:
    import h5py

    names = []

    def visit(name: str, item: Any) -> None:
        # MATLAB keeps the contents of its cell arrays in a group named #refs#.
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            names.append(name)

    with h5py.File(path) as file:
        file.visititems(visit)
    names.sort(key=natural_sort_key)
    return {name: partial(_load_from_hdf5, path, name) for name in names}


def _load_from_hdf5(path: Path, name: str) -> NDArray:
    """Load a dataset, and undo the ways of MATLAB 7.3.

    It stores axes in reverse, a cell array as references, and text as numbers.
    """
    import h5py

    def load(dataset: Any) -> NDArray:
        check_array(path, dataset.shape, dataset.dtype.itemsize)
        if dataset.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if h5py.check_string_dtype(dataset.dtype):
            return np.asarray(dataset.asstr()[()], str)
        array = np.asarray(dataset)
        if path.suffix.lower() == ".mat":
            array = array.T
        if dataset.attrs.get("MATLAB_class") == b"char":
            return np.array("".join(map(chr, array.ravel())))
        return array

    with h5py.File(path) as file:
        array = load(file[name])
        if not h5py.check_ref_dtype(file[name].dtype):
            return array
        return cell_array([load(file[reference]) for reference in array.ravel()])


def _find_classic_mat_arrays(path: Path) -> _Loaders:
    """List a .mat file from before MATLAB 7.3. Its structs must be loaded to list their fields."""
    import scipy.io
    import scipy.sparse

    def load(name: str, shape: tuple[int, ...], kind: str) -> NDArray:
        item_bytes = 1 if kind in ("logical", "int8", "uint8", "char") else 8
        check_array(path, shape, item_bytes)
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        return value.toarray() if scipy.sparse.issparse(value) else value

    try:
        variables = scipy.io.whosmat(path)
    except (scipy.io.matlab.MatReadError, IndexError, ValueError) as error:
        raise ValueError("it is not a MATLAB file") from error
    loaders: _Loaders = {}
    for name, shape, kind in variables:
        if kind == "struct":
            loaders |= _struct_fields(name, load(name, shape, kind))
        else:
            loaders[name] = partial(load, name, shape, kind)
    return loaders


def _struct_fields(name: str, value: NDArray) -> _Loaders:
    """List a struct's fields, at any depth. A field of an array of structs is a cell array."""
    if not value.dtype.names:
        return {name: lambda: value}
    loaders: _Loaders = {}
    for field in value.dtype.names:
        items = value[field].ravel()
        member = items[0] if len(items) == 1 else cell_array(list(items))
        loaders |= _struct_fields(f"{name}/{field}", member)
    return loaders
