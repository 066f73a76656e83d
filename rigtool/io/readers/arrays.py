"""The arrays in .npy, .npz, .mat and HDF5 files. Nothing is ever unpickled."""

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
from stimuli.pictures import counting_order

Variables = dict[str, Callable[[], NDArray]]

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", *HDF5_SUFFIXES)

# What each thing is usually called in a file that holds several arrays, without underscores.
_TIME_UNIT = "(s|sec|seconds|ms|us|samples)?"
USUAL_NAMES = {
    "stimulus": "stimulus|stim|frames|movie|mov",
    "counts": "(spike)?counts|spikesperfrm|response|resp",
    "spikes": f"(spiketimes|spikes|times|sptimes|tsp){_TIME_UNIT}|spikesamples",
    "frame-times": f"(frametimes|frameonsets|onsets|stimtimes){_TIME_UNIT}",
    "edges": f"(edges|edgetimes|photodiode|ttl){_TIME_UNIT}",
    "units": "units?|unit(id|name)s?|(spike)?clusters?|clusterids?",
}
_REMEDY = "Save it again as plain numbers, with numpy.save, numpy.savez or MATLAB's save."


class ArrayFile:
    """A member of a MATLAB struct or of an HDF5 group is named as in data/stim."""

    def __init__(self, location: Location) -> None:
        self.path, self._name = location.path, location.name
        if location.suffix not in ARRAY_SUFFIXES:
            raise RigtoolError(
                f"Cannot take an array from {self.path}: it must end in "
                f"{', '.join(ARRAY_SUFFIXES)}. docs/importing.md lists the other formats."
            )
        with explain_read_errors(self.path, _REMEDY):
            self._variables = _variables(self.path)

    @property
    def names(self) -> list[str]:
        return list(self._variables)

    def usual(self, role: str) -> list[str]:
        """The arrays whose names say that they are for this role."""
        plain = {name: re.sub(r".*/|[_ ]", "", name.lower()) for name in self._variables}
        return [name for name in plain if re.fullmatch(USUAL_NAMES[role], plain[name])]

    def choose(self, role: str) -> str | None:
        """The name of the array to use for a role, unless that is ambiguous."""
        if not self._name:
            return next((own[0] for own in (self.names, self.usual(role)) if len(own) == 1), None)
        for spelling in (self._name, self._name.replace(".", "/").strip("/")):
            if spelling in self._variables:
                return spelling
        return None

    def members(self) -> list[str]:
        """Those of the group that was named; or of the file, if none was."""
        prefix = self._name and self._name.replace(".", "/").strip("/") + "/"
        return [name for name in self._variables if name.startswith(prefix)]

    def pick(self, role: str) -> str:
        if (name := self.choose(role)) is not None:
            return name
        if self._name:
            hint = suggest_name(self._name, self.names[:40])
            raise RigtoolError(f"{self.path} has no array {self._name!r}. {hint}")
        raise RigtoolError(
            f"{self.path} holds {', '.join(self.names[:40]) or 'no arrays'}. "
            f"Say which to use, as in --{role} {self.path}:NAME."
        )

    def read(self, role: str) -> NDArray:
        return self.load(self.pick(role))

    def load(self, name: str) -> NDArray:
        with explain_read_errors(self.path, _REMEDY):
            return self._variables[name]()


def read_npy(path: Path) -> NDArray:
    return ArrayFile(Location.of(path)).load(path.stem)


def _variables(path: Path) -> Variables:
    if (suffix := path.suffix.lower()) == ".npy":
        return {path.stem: partial(np.lib.format.open_memmap, path, mode="r")}
    if suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): partial(_from_npz, path, name) for name in names}
    import h5py

    if suffix == ".mat" and not h5py.is_hdf5(path):
        return _classic_variables(path)
    found: Variables = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            found[name] = partial(_from_hdf5, path, name)

    with h5py.File(path) as file:
        file.visititems(note)
    return {name: found[name] for name in sorted(found, key=counting_order)}


def _from_npz(path: Path, name: str) -> NDArray:
    formats = np.lib.format
    with zipfile.ZipFile(path) as archive, archive.open(name) as member:
        first = formats.read_magic(member) == (1, 0)
        header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = header(member)
        check_array(path, shape, dtype.itemsize)
        member.seek(0)
        return formats.read_array(member, allow_pickle=False)


def _from_hdf5(path: Path, name: str) -> NDArray:
    """MATLAB 7.3 stores axes in reverse, a cell array as references, and text as numbers."""
    import h5py

    def load(item: Any) -> NDArray:
        check_array(path, item.shape, item.dtype.itemsize)
        if item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if h5py.check_string_dtype(item.dtype):
            return np.asarray(item.asstr()[()], str)
        array = np.asarray(item).T if path.suffix.lower() == ".mat" else np.asarray(item)
        if item.attrs.get("MATLAB_class") == b"char":
            return np.array("".join(map(chr, array.ravel())))
        return array

    with h5py.File(path) as file:
        array = load(file[name])
        if not h5py.check_ref_dtype(file[name].dtype):
            return array
        return cell_array([load(file[reference]) for reference in array.ravel()])


def _classic_variables(path: Path) -> Variables:
    import scipy.io
    import scipy.sparse

    def load(name: str, shape: tuple[int, ...], kind: str) -> NDArray:
        check_array(path, shape, 1 if kind in ("logical", "int8", "uint8", "char") else 8)
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        return value.toarray() if scipy.sparse.issparse(value) else value

    def members(name: str, value: NDArray) -> Variables:
        """A field of an array of structs is a cell array."""
        if not value.dtype.names:
            return {name: lambda: value}
        found: Variables = {}
        for field in value.dtype.names:
            own = value[field].ravel()
            found |= members(f"{name}/{field}", own[0] if len(own) == 1 else cell_array(list(own)))
        return found

    try:
        listed = scipy.io.whosmat(path)
    except (scipy.io.matlab.MatReadError, IndexError, ValueError) as error:
        raise ValueError("it is not a MATLAB file") from error
    found: Variables = {}
    for name, shape, kind in listed:
        read = partial(load, name, shape, kind)
        found |= members(name, read()) if kind == "struct" else {name: read}
    return found


def cell_array(items: list[Any]) -> NDArray:
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells
