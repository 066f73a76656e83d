"""Finding the arrays that belong with another, because they are in its struct or group."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path

from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.arrays import ArrayFile, read_npy
from rigtool.io.readers.columns import Column, flat_values
from rigtool.io.readers.headings import Kind, kind_of
from rigtool.io.readers.trains import is_vector

# A matrix with more columns than this is no list of keys, such as tetrode and cluster.
_MAX_KEY_COLUMNS = 3


def group_of(name: str) -> str:
    """Return the struct or group that an array is in; "" for the file itself."""
    return name.rpartition("/")[0]


def leaf_of(name: str) -> str:
    """Return an array's name without its struct or group."""
    return name.rpartition("/")[2]


def siblings_of(file: ArrayFile, name: str) -> list[str]:
    """Return the other arrays in an array's struct or group, but for those with another role."""
    roles = ("stimulus", "counts", "frame-times", "edges")
    taken = {name, *(other for role in roles for other in file.names_for(role))}
    return [
        other for other in file.names if group_of(other) == group_of(name) and other not in taken
    ]


def columns_beside(file: ArrayFile, name: str, rows: int, chosen: tuple[str, ...]) -> list[Column]:
    """Return the arrays that belong with this one, and have a value for each of `rows` rows.

    An array of units from another group is included only if it can belong with nothing else.

    Args:
        chosen: the names in --units-from, which may be of arrays anywhere in the file.
    """
    names = siblings_of(file, name)
    names += [other for other in chosen if other in file.names and other not in names]
    columns = [column for other in names for column in _as_columns(file, other, rows)]
    if any(column.kind in (Kind.UNIT, Kind.SORT_CODE) for column in columns):
        return columns
    responses = [*file.names_for("spikes"), *file.names_for("counts")]
    responses += [other for other in file.names if kind_of(leaf_of(other)) == Kind.TIME]
    occupied = {
        group_of(other) for other in responses if other not in file.names_for("frame-times")
    }
    strays = [
        other
        for other in file.names_for("units")
        if group_of(other) not in occupied and other not in names
    ]
    return columns + [column for other in strays for column in _as_columns(file, other, rows)]


def columns_in_folder(path: Path, rows: int, chosen: tuple[str, ...]) -> list[Column]:
    """Return the .npy files beside one of spike times that may say which unit fired each spike.

    They have as many values, and are named as a key, or begin with "spike", as in
    spikes.clusters.npy.

    Args:
        chosen: the names in --units-from, which may be of any .npy file there.
    """
    columns = []
    for other in sorted(path.parent.glob("*.npy")):
        is_named_so = kind_of(other.stem).is_key or other.stem.lower().startswith("spike")
        if other != path and (is_named_so or {other.name, other.stem} & set(chosen)):
            with suppress(RigtoolError):  # It is another program's, and was not asked for.
                if (values := read_npy(other)).size == rows > 1 and is_vector(values):
                    columns.append(Column(other.stem, partial(flat_values, values), other.name))
    return columns


def _as_columns(file: ArrayFile, name: str, rows: int) -> list[Column]:
    """Return an array as a column, or a narrow matrix as several; nothing if its length differs."""
    shape = [length for length in file.shape(name) if length != 1] or [1]
    if shape == [rows]:
        return [Column(leaf_of(name), partial(_load_flat, file, name), name)]
    width = math.prod(shape) // max(rows, 1)
    is_narrow = len(shape) == 2 and rows in shape and width <= _MAX_KEY_COLUMNS and width < rows
    if not is_narrow or kind_of(leaf_of(name)) in (Kind.MEASURE, Kind.TIME):
        return []
    return [
        Column(
            f"{leaf_of(name)}.{index + 1}",
            partial(_load_column, file, name, rows, index),
            f"{name}.{index + 1}",
        )
        for index in range(width)
    ]


def _load(file: ArrayFile, name: str) -> NDArray:
    try:
        return file.load(name)
    except RigtoolError as error:
        raise RigtoolError(
            f"{error} The array is {name}, which may identify the units. If it does not, say "
            "what does with --units-from NAME, or --units-from none."
        ) from None


def _load_flat(file: ArrayFile, name: str) -> NDArray:
    return flat_values(_load(file, name))


def _load_column(file: ArrayFile, name: str, rows: int, index: int) -> NDArray:
    matrix = _load(file, name).squeeze()
    return flat_values((matrix if len(matrix) == rows else matrix.T)[:, index])
