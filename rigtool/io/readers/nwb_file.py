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
    by_name = {candidate.name: candidate for candidate in candidates}
    if not by_name:
        raise RigtoolError(f"{location.path} has no {what}. Give --{flag} another file, or a name.")
    name = location.name.rpartition("/")[2]
    if not name:
        name = usual_name if len(by_name) > 1 else candidates[0].name
    if name in by_name:
        return by_name[name]
    if location.name:
        raise RigtoolError(f"{location.path} has no {name!r}. {suggest_name(name, by_name)}")
    raise RigtoolError(
        f"{location.path} holds {', '.join(by_name)}. "
        f"Say which to use, as in --{flag} {location.path}:NAME."
    )


def series_times(series: Any) -> Times:
    """Return a series' time stamps, whether it has a list of them or a rate."""
    check_array(series.name, (series.num_samples or 0,), 8)
    return finite_numbers(np.asarray(series.get_timestamps()[:]), f"The times of {series.name}")
