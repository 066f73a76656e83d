"""Reading the arrays in .npy, .npz, .mat and HDF5 files. Nothing is ever unpickled."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import check_array
from rigtool.io.readers.location import Location
from rigtool.io.readers.parts import note_parts, note_read
from stimuli.pictures import natural_sort_key


@dataclass(frozen=True)
class _Entry:
    """An array that is not yet loaded. For text, the shape counts strings and not letters."""

    shape: tuple[int, ...]
    load: Callable[[], NDArray]
    dtype: np.dtype | None = None


_Loaders = dict[str, _Entry]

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
    also type as data.stim. With `with_fields`, an array of records is listed as such a group. A
    MATLAB cell array is loaded as an array of objects. A role says what an array is wanted for,
    and is a key of `USUAL_NAMES`.
    """

    def __init__(self, location: Location, with_fields: bool = False) -> None:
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
        self._records: dict[str, str] = {}  # Each field's array of records.
        for name, entry in list(self._loaders.items()) if with_fields else ():
            prefix = "" if location.suffix == ".npy" else f"{name}/"
            if fields := _fields(prefix, entry):
                del self._loaders[name]
                self._loaders |= fields
                self._records |= dict.fromkeys(fields, name)

    @property
    def names(self) -> list[str]:
        """The names of all the file's arrays."""
        return list(self._loaders)

    def names_for(self, role: str) -> list[str]:
        """Return those of the file's names that are usual for a role, in whatever group."""
        return [name for name in self._loaders if has_usual_name(name, role)]

    def find_name(self, role: str) -> str | None:
        """Return the name of the array to use for a role, or None if there is not just one.

        That is the array that the location names. If it names none, it is the file's only array,
        or the only one with a usual name.
        """
        if self._requested_name:
            spellings = (
                self._requested_name,
                self._requested_name.strip("/"),
                _with_slashes(self._requested_name),
            )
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
        if self._requested_name in ("", "/"):
            return self.names
        prefixes = (
            self._requested_name.strip("/") + "/",
            _with_slashes(self._requested_name) + "/",
        )
        return [name for name in self._loaders if name.startswith(prefixes)]

    def shape(self, name: str) -> tuple[int, ...]:
        """Return an array's shape without loading it. For text, it counts strings."""
        return self._loaders[name].shape

    def read(self, role: str) -> NDArray:
        """Load the array for a role."""
        return self.load(self.require_name(role))

    def load(self, name: str) -> NDArray:
        """Load an array by its exact name. That of an .npy file is memory-mapped."""
        if record := self._records.get(name):
            note_read(self.path, record, "a table")
            note_parts(self.path, [key for key, own in self._records.items() if own == record])
        with explain_read_errors(self.path, _REMEDY):
            return self._loaders[name].load()


def has_usual_name(name: str, role: str) -> bool:
    """Return whether an array's name, without its group, is usual for a role."""
    return bool(re.fullmatch(USUAL_NAMES[role], re.sub(r".*/|[_ ]", "", name.lower())))


def read_npy(path: Path) -> NDArray:
    """Memory-map an .npy file, or refuse it with a message if it is missing or damaged."""
    path = Location.of(path).path
    with explain_read_errors(path, _REMEDY):
        return np.lib.format.open_memmap(path, mode="r")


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
        array = np.lib.format.open_memmap(path, mode="r")
        return {path.stem: _Entry(array.shape, lambda: array, array.dtype)}
    if suffix == ".npz":
        return _find_npz_arrays(path)
    import h5py

    if suffix == ".mat" and not h5py.is_hdf5(path):
        return _find_classic_mat_arrays(path)
    return _find_hdf5_arrays(path)


def _fields(prefix: str, entry: _Entry) -> _Loaders:
    """List the fields of an array of records. Any other array has none."""

    def load(field: str) -> NDArray:
        return entry.load()[field]

    if entry.dtype is None:
        return {}
    return {
        prefix + field: _Entry(entry.shape + entry.dtype[field].shape, partial(load, field))
        for field in entry.dtype.names or ()
    }


def _find_npz_arrays(path: Path) -> _Loaders:
    def load(name: str, shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
        check_array(path, shape, dtype.itemsize)
        with zipfile.ZipFile(path) as archive, archive.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    loaders: _Loaders = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                if np.lib.format.read_magic(member) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(member)
            loaders[name.removesuffix(".npy")] = _Entry(
                shape, partial(load, name, shape, dtype), dtype
            )
    return loaders


def _find_hdf5_arrays(path: Path) -> _Loaders:
    import h5py

    loaders: _Loaders = {}

    def visit(name: str, item: Any) -> None:
        # MATLAB keeps the contents of its cell arrays in a group named #refs#.
        if name.startswith("#") or _is_sparse(item.parent):
            return
        if isinstance(item, h5py.Dataset):
            shape = (item.shape or ())[:: -1 if path.suffix.lower() == ".mat" else 1]
            if item.attrs.get("MATLAB_empty"):
                shape = (0,)
            elif _matlab_class(item) == "char" and len(shape) == 2:
                shape = shape[:1]
            loaders[name] = _Entry(shape, partial(_load_from_hdf5, path, name), item.dtype)
        elif _is_sparse(item):
            loaders[name] = _Entry(_sparse_shape(item), partial(_load_from_hdf5, path, name))

    with h5py.File(path) as file:
        file.visititems(visit)
    return {name: loaders[name] for name in sorted(loaders, key=natural_sort_key)}


def _load_from_hdf5(path: Path, name: str) -> NDArray:
    """Load a dataset, and undo the ways of MATLAB 7.3.

    It stores axes in reverse, a cell array as references, text as numbers, and a sparse matrix as
    a group.
    """
    import h5py

    def load(item: Any) -> NDArray:
        if _is_sparse(item):
            return _load_sparse(path, item)
        if isinstance(item, h5py.Group) or "MATLAB_object_decode" in item.attrs:
            raise RigtoolError(
                f"{name} in {path} holds a MATLAB {_matlab_class(item)}, which rigtool cannot "
                "read. Save it as numbers, or as text with cellstr."
            )
        check_array(path, item.shape, item.dtype.itemsize)
        if item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if h5py.check_string_dtype(item.dtype):
            return np.asarray(item.asstr("utf-8", "backslashreplace")[()], str)
        array = np.asarray(item)
        if path.suffix.lower() == ".mat":
            array = array.T
        if _matlab_class(item) == "char":
            rows = ["".join(map(chr, row)) for row in np.atleast_2d(array)]
            return np.array(rows if len(rows) > 1 else rows[0])
        return array

    with h5py.File(path) as file:
        array = load(file[name])
        if array.dtype.kind != "O" or not h5py.check_ref_dtype(file[name].dtype):
            return array
        cells = cell_array([load(file[reference]) for reference in array.ravel()])
        return cells.reshape(array.shape)


def _matlab_class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


def _is_sparse(item: Any) -> bool:
    return "MATLAB_sparse" in item.attrs


def _sparse_shape(group: Any) -> tuple[int, int]:
    return int(np.ravel(group.attrs["MATLAB_sparse"])[0]), group["jc"].size - 1


def _load_sparse(path: Path, group: Any) -> NDArray:
    """Return a sparse matrix in full. One that is all zeros is stored with no values."""
    shape = _sparse_shape(group)
    check_array(path, shape, 8)
    matrix = np.zeros(shape)
    if "data" in group:
        per_column = np.diff(np.ravel(group["jc"]).astype(np.int64))
        columns = np.repeat(np.arange(shape[1]), per_column)
        rows, values = (np.ravel(group[part])[: len(columns)] for part in ("ir", "data"))
        matrix[rows.astype(np.int64), columns] = values
    return matrix


def _find_classic_mat_arrays(path: Path) -> _Loaders:
    """List a .mat file from before MATLAB 7.3. Its structs must be loaded to list their fields."""
    import scipy.io

    def load(name: str, shape: tuple[int, ...], kind: str) -> NDArray:
        item_bytes = 1 if kind in ("logical", "int8", "uint8", "char") else 8
        check_array(path, shape, item_bytes)
        return _in_full(path, scipy.io.loadmat(path, variable_names=[name])[name])

    try:
        variables = scipy.io.whosmat(path)
    except (scipy.io.matlab.MatReadError, IndexError, ValueError) as error:
        raise ValueError("it is not a MATLAB file") from error
    loaders: _Loaders = {}
    for name, shape, kind in variables:
        if kind == "struct":
            loaders |= _struct_fields(path, name, load(name, shape, kind))
        else:
            loaders[name] = _Entry(shape, partial(load, name, shape, kind))
    return loaders


def _in_full(path: Path, value: Any) -> NDArray:
    """Return a MATLAB value as an array, even if it is a sparse matrix."""
    if not hasattr(value, "toarray"):
        return value
    check_array(path, value.shape, 8)
    return value.toarray()


def _struct_fields(path: Path, name: str, value: NDArray) -> _Loaders:
    """List a struct's fields, at any depth. A field of an array of structs is a cell array."""
    if not value.dtype.names:
        return {name: _Entry(value.shape, partial(_in_full, path, value))}
    loaders: _Loaders = {}
    for field in value.dtype.names:
        items = value[field].ravel()
        member = items[0] if len(items) == 1 else cell_array(list(items)).reshape(value.shape)
        loaders |= _struct_fields(path, f"{name}/{field}", member)
    return loaders
