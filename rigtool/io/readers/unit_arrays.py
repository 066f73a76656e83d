"""Reading a file or a group with an array of spike times for each unit, among other arrays."""

import fnmatch
import re

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_units
from rigtool.io.readers.arrays import ArrayFile, has_usual_name
from rigtool.io.readers.columns import CELLS, units_from_flag
from rigtool.io.readers.headings import Kind, is_total, kind_of, names_events, stem_of
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.siblings import leaf_of
from rigtool.io.readers.time_units import spikes_in_seconds
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, as_train, is_vector, list_names

# Fewer values than this may be in rising order by chance.
_MIN_ORDERED_VALUES = 10


def read_array_per_unit(
    file: ArrayFile, members: list[str], heading: str, options: ReadOptions
) -> SpikeTrains:
    """Read each array of times as a unit, named without its group unless two would share a name."""
    if options.units_from and options.units_from != (CELLS,):
        names = _matching(file, members, options.units_from)
    else:
        check_units(sum(kind_of(leaf_of(name)) != Kind.MEASURE for name in members))
        names = _arrays_of_times(file, members)
    units = short_names(names)
    check_names_not_trials(file, units, options)
    times = {unit: as_train(unit, file.load(name)) for unit, name in zip(units, names, strict=True)}
    trains = spikes_in_seconds("arrays", times, heading, options)
    for name in names:
        note_read(file.path, name, trains.remarks[0].replace(" read in", " of one unit, in"))
    if unused := [name for name in members if name not in names]:
        trains.remarks.append(f"not taken for units: {list_names(unused)}")
    return trains


def _matching(file: ArrayFile, members: list[str], patterns: tuple[str, ...]) -> list[str]:
    """Return the arrays that --units-from names, in which * stands for any letters."""
    found = set()
    for pattern in patterns:
        own = {
            name
            for name in members
            if pattern in (name, leaf_of(name)) or fnmatch.fnmatchcase(leaf_of(name), pattern)
        }
        if not own:
            raise RigtoolError(
                f"{file.path} has no array {pattern!r}. Choose from: {list_names(members)}."
            )
        found |= own
    return [name for name in members if name in found]


def _arrays_of_times(file: ArrayFile, members: list[str]) -> list[str]:
    """Return the arrays that are units, or refuse the file if one of them is in doubt."""
    loaded = {name: file.load(name) for name in members if _may_be_loaded(file, name)}
    shapes = [array.shape for array in loaded.values() if array.size >= _MIN_ORDERED_VALUES]
    arrays = {
        name: array
        for name, array in loaded.items()
        if _may_be_train(leaf_of(name), array)
        or (kind_of(leaf_of(name)).is_key and shapes.count(array.shape) > 1)  # A key of each spike.
    }
    arrays = _without_companions(arrays)
    plain = [name for name, array in arrays.items() if array.size > 1 and _is_in_order(array)]
    trains = [arrays[name] for name in plain]
    stems = {stem_of(leaf_of(name)) for name in plain}
    doubtful = [
        name
        for name, array in arrays.items()
        if stem_of(leaf_of(name)) not in stems
        and array.size
        and (
            _mostly_repeats(array)
            or (plain and name not in plain and not _fits_among(array, trains))
        )
    ]
    if not arrays:
        file.require_name("spikes")
    if doubtful:
        rest = [name for name in arrays if name not in doubtful]
        beside = [name for name in rest if arrays[name].shape == arrays[doubtful[0]].shape]
        if len(beside) == 1 and (len(rest) == 1 or _mostly_repeats(arrays[doubtful[0]])):
            remedy = f"If it says which unit fired, give --spikes {file.path}:{beside[0]}."
        else:
            flag = units_from_flag(rest if 0 < len(rest) <= 8 else [f"{stem}*" for stem in stems])
            remedy = f"Say which arrays are units, as in {flag}."
        raise RigtoolError(
            f"In {file.path}, {list_names(doubtful)} may not be a unit's spike times. {remedy} "
            'To take every array for a unit, give --units-from "*".'
        )
    return list(arrays)


def _without_companions(arrays: dict[str, NDArray]) -> dict[str, NDArray]:
    """Leave out events, and what is saved with a unit under a longer name, such as u1_mean.

    Such an array is a copy of the unit's times, or else is in no order.
    """
    kept = {}
    for name, array in arrays.items():
        owners = [name[: mark.start()] for mark in re.finditer(r"[_. -](?=\D)", name)]
        owned = [arrays[owner] for owner in owners if owner in arrays]
        is_copy = any(array.size and np.array_equal(array, own) for own in owned)
        if not (is_copy or (owned and not _is_in_order(array))):
            kept[name] = array
    return {name: array for name, array in kept.items() if not names_events(leaf_of(name))} or kept


def _fits_among(array: NDArray, trains: list[NDArray]) -> bool:
    """Return whether a single time, or times in no order, spread as other units' times do."""
    if array.dtype.kind not in "iuf" or any(array.shape == train.shape for train in trains):
        return False
    first, last = min(float(t.min()) for t in trains), max(float(t.max()) for t in trains)
    low, high, margin = float(array.min()), float(array.max()), (last - first) / 10
    if array.size == 1:  # A whole number is more likely a setting.
        return array.ndim > 0 and not low.is_integer() and first - margin <= low <= last + margin
    return abs(low - first) <= 2 * margin and abs(high - last) <= 2 * margin


def _may_be_loaded(file: ArrayFile, name: str) -> bool:
    """Return false for what is surely no unit: a total, frame times, or a matrix of waveforms."""
    is_matrix = sum(length > 1 for length in file.shape(name)) > 1
    if is_total(name) or (is_matrix and kind_of(leaf_of(name)) != Kind.UNKNOWN):
        return False
    return not any(has_usual_name(name, role) for role in ("frame-times", "edges"))


def _may_be_train(name: str, array: NDArray) -> bool:
    """Return whether an array may be a unit's times. A name such as "depth" must be disproved."""
    kind = Kind.MEASURE if name.lower() in ("index", "idx") else kind_of(name)
    if array.dtype.kind in "US":
        return False
    if kind == Kind.UNKNOWN:
        return True
    is_numbered = stem_of(name) != name
    if is_evenly_spaced(array) and not is_numbered:
        return False
    if kind == Kind.TIME:
        return is_numbered or array.size != 1
    return _is_in_order(array) and (is_numbered or array.size >= _MIN_ORDERED_VALUES)


def check_names_not_trials(file: ArrayFile, names: list[str], options: ReadOptions) -> None:
    """Refuse units with names such as trial1 and trial2, unless the user has said what is one."""
    trials = [name for name in names if re.search(r"(?i)(trial|sweep|repeat)[ _-]?\d", name)]
    if len(trials) > 1 and not options.units_from:
        raise RigtoolError(
            f"In {file.path}, {list_names(trials)} seem to be trials, not units. Put their times "
            f"on one clock, in one array. To take each for a unit, give --units-from {CELLS}."
        )


def short_names(names: list[str]) -> list[str]:
    """Return names without their groups, unless two would then be the same."""
    leaves = [leaf_of(name) for name in names]
    return leaves if len(set(leaves)) == len(names) and all(leaves) else names


def _is_in_order(array: NDArray) -> bool:
    """Return whether an array is a list of numbers that rise or fall, and seldom repeat."""
    if array.dtype.kind not in "iuf" or not is_vector(array) or _mostly_repeats(array):
        return False
    steps = np.diff(np.ravel(array).astype(float))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _mostly_repeats(array: NDArray) -> bool:
    return array.dtype.kind in "biuf" and 4 * len(np.unique(array)) < array.size


def is_evenly_spaced(array: NDArray) -> bool:
    """Return whether an array has equal steps, as a clock has and spikes do not."""
    if array.dtype.kind not in "iuf" or array.size < _MIN_ORDERED_VALUES:
        return False
    steps = np.diff(np.ravel(array).astype(float))
    return bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))
