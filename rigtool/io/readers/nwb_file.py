"""Opens an NWB file, and finds the table or the series that is asked for.

pynwb is slow to import, so each function imports what it needs of it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.files import explain_read_errors
from rigtool.core.limits import check_array
from rigtool.io.readers.location import Location
from rigtool.io.readers.trains import Times


@contextmanager
def open_nwb(location: Location) -> Iterator[Any]:
    """Yield pynwb's object for the file. Any failure meanwhile becomes a `RigtoolError`."""
    from pynwb import NWBHDF5IO

    remedy = "It must be a whole NWB file, of version 2.0 or later, that pynwb opens."
    with explain_read_errors(location.path, remedy), NWBHDF5IO(location.path, "r") as reader:
        yield reader.read()


def find_series(file: Any, is_wanted: Callable[[Any], bool]) -> list[Any]:
    """Return the wanted time series, from anywhere in the file."""
    from pynwb import TimeSeries

    all_series = [item for item in file.objects.values() if isinstance(item, TimeSeries)]
    return [series for series in all_series if is_wanted(series)]


def pick_named(
    location: Location, candidates: list[Any], what: str, flag: str, usual_name: str
) -> Any:
    """Return the candidate that the location names; or else the only one, or the usual one."""
    if not candidates:
        raise RigtoolError(f"{location.path} has no {what}. Give --{flag} another file, or a name.")
    by_path = {path_of(candidate): candidate for candidate in candidates}
    if not location.name and len(candidates) == 1:
        return candidates[0]
    name = location.name.strip("/") or usual_name
    found = [path for path in by_path if path == name]
    for spelling in (name, name.removesuffix("/data").removesuffix("/timestamps")):
        # NWB keeps stimuli in stimulus/presentation, which pynwb calls just stimulus.
        found = found or [
            path
            for path in by_path
            if any(
                f"/{own}".endswith(f"/{spelling}")
                for own in (path, path.replace("stimulus/presentation/", "stimulus/"))
            )
        ]
    if len(found) == 1:
        return by_path[found[0]]
    names = short_names(candidates)
    if location.name and not found:
        raise RigtoolError(f"{location.path} has no {name!r}. {suggest_name(name, names)}")
    raise RigtoolError(
        f"{location.path} holds {', '.join(found or names)}. "
        f"Say which to use, as in --{flag} {location.path}:NAME."
    )


def path_of(item: Any) -> str:
    """Return where a table or a series is in its file, as in processing/ecephys/units."""
    root = item
    while root.parent is not None:
        root = root.parent
    return root.get_read_io().manager.get_builder(item).path.partition("/")[2]


def short_names(items: list[Any]) -> list[str]:
    """Return each item's name, or its whole path if another has the same name."""
    names = [item.name for item in items]
    return [item.name if names.count(item.name) == 1 else path_of(item) for item in items]


def series_times(series: Any) -> Times:
    """Return a series' time stamps, whether it has a list of them or a rate."""
    check_array(series.name, (series.num_samples or 0,), 8)
    return finite_numbers(np.asarray(series.get_timestamps()[:]), f"The times of {series.name}")
