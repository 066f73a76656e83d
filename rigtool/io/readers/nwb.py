"""Units, stimuli and times in NWB files, through pynwb."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import check_array
from rigtool.io.readers.location import Location
from rigtool.io.readers.trains import DigitalLine, SpikeTrains, Times, as_train

STIMULUS, COUNTS, STRETCHES, PHOTODIODE = "stimulus", "spike_counts", "_stretches", "photodiode"
"""The names of what rigtool writes."""

_LABEL_COLUMNS = ("label", "quality", "group", "kslabel")
_LINE_WORDS = ("photodiode", "ttl", "edge", "sync", "digital")


@dataclass(frozen=True)
class ExportedStimulusInfo:
    """What rigtool's own files say of a stimulus, beyond its frames and their onsets.

    Attributes:
        settings: those keys of a session's header that decide its map.
        stretches: the columns of the table of unbroken runs of frames.
    """

    settings: dict[str, Any]
    onset_s: Times
    stretches: dict[str, NDArray]


def read_nwb_units(location: Location) -> SpikeTrains:
    from pynwb import TimeSeries
    from pynwb.misc import Units

    with _opened(location) as file:
        tables = [own for own in file.objects.values() if isinstance(own, Units)]
        tables = [own for own in tables if "spike_times" in own.colnames]
        table = _pick(location, tables, "table of units with spike times", "spikes", "units")
        flat = table["spike_times"].target.data
        check_array(location, flat.shape, 8)
        names = _unit_names(table)
        parts = np.split(flat[:], table["spike_times"].data[:][:-1].astype(np.int64))
        trains = SpikeTrains(
            "nwb", {n: as_train(n, own) for n, own in zip(names, parts, strict=False)}
        )
        columns = {name.lower(): name for name in table.colnames}
        if labelled := [columns[name] for name in _LABEL_COLUMNS if name in columns]:
            labels = _texts(table[labelled[0]].data[:])
            trains.labels = {n: own.lower() for n, own in zip(names, labels, strict=True) if own}
        for own in file.objects.values():
            named = any(word in own.name.lower() for word in _LINE_WORDS)
            if named and isinstance(own, TimeSeries) and own.timestamps is not None:
                trains.lines[own.name] = DigitalLine(np.sort(_onsets(own)))
        return trains


def read_nwb_stimulus(location: Location) -> tuple[NDArray, ExportedStimulusInfo | None]:
    with _opened(location) as file:
        series = _stimulus(file, location, "stimulus")
        shown = getattr(series, "indexed_timeseries", None) or series
        if images := getattr(series, "indexed_images", None):
            order = images.order_of_images.data[:] if images.order_of_images else None
            frames = np.stack([image.data[:] for image in order or images.images.values()])
        elif getattr(shown, "external_file", None) is not None:
            raise RigtoolError(
                f"{location} keeps its frames in {shown.external_file[0]}. Give that as --stimulus."
            )
        else:
            check_array(location, shown.data.shape, shown.data.dtype.itemsize)
            frames = shown.data[:]
        if images or shown is not series:
            check_array(location, (len(series.data), *frames.shape[1:]), frames.itemsize)
            frames = frames[series.data[:]]
        table = (file.intervals or {}).get(series.name + STRETCHES)
        if table is None or not series.comments.startswith('{"rigtool"'):
            return frames, None
        stretches = {name: np.asarray(table[name].data[:]) for name in table.colnames}
        return frames, ExportedStimulusInfo(json.loads(series.comments), _onsets(series), stretches)


def read_nwb_times(location: Location, flag: str) -> Times:
    """A series' time stamps, or the start times of a table of intervals."""
    with _opened(location) as file:
        if table := (file.intervals or {}).get(location.name):
            return finite_numbers(table["start_time"].data[:], f"The times in {location}")
        return _onsets(_stimulus(file, location, flag))


def read_nwb_counts(location: Location) -> tuple[NDArray, list[str]]:
    with _opened(location) as file:
        found = _series(file, lambda own: bool(location.name) or "count" in own.name.lower())
        series = _pick(location, found, "series of counts", "counts", COUNTS)
        check_array(location, series.data.shape, 8)
        return series.data[:], _unit_names(
            file.units
        ) if series.name == COUNTS and file.units else []


def has_nwb_counts(location: Location) -> bool:
    with _opened(location) as file:
        return bool(_series(file, lambda own: own.name == COUNTS))


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    from pynwb import NWBHDF5IO

    remedy = "It must be a whole NWB file, of version 2.0 or later, that pynwb opens."
    with explain_read_errors(location.path, remedy), NWBHDF5IO(location.path, "r") as opened:
        yield opened.read()


def _series(file: Any, wanted: Callable[[Any], bool]) -> list[Any]:
    from pynwb import TimeSeries

    return [own for own in file.objects.values() if isinstance(own, TimeSeries) and wanted(own)]


def _stimulus(file: Any, location: Location, flag: str) -> Any:
    found = _series(file, lambda own: bool(location.name) or file.stimulus.get(own.name) is own)
    return _pick(location, found, "stimulus", flag, STIMULUS)


def _pick(location: Location, found: list[Any], what: str, flag: str, usual: str) -> Any:
    by_name = {own.name: own for own in found}
    if not by_name:
        raise RigtoolError(f"{location.path} has no {what}. Give --{flag} another file, or a name.")
    name = location.name.rpartition("/")[2] or (usual if len(by_name) > 1 else found[0].name)
    if name in by_name:
        return by_name[name]
    if location.name:
        raise RigtoolError(f"{location.path} has no {name!r}. {suggest_name(name, by_name)}")
    raise RigtoolError(
        f"{location.path} holds {', '.join(by_name)}. "
        f"Say which to use, as in --{flag} {location.path}:NAME."
    )


def _onsets(series: Any) -> Times:
    check_array(series.name, (series.num_samples or 0,), 8)
    return finite_numbers(np.asarray(series.get_timestamps()[:]), f"The times of {series.name}")


def _unit_names(table: Any) -> list[str]:
    """Its own names, or its ids, or failing those its rows' numbers."""
    named = _texts(table["unit_name"].data[:]) if "unit_name" in table.colnames else []
    choices = (named, _texts(table.id[:]), _texts(range(len(table))))
    return next(names for names in choices if len(set(names)) == len(table))


def _texts(values: Any) -> list[str]:
    return [own.decode(errors="replace") if isinstance(own, bytes) else str(own) for own in values]
