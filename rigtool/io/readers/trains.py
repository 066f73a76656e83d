"""Spikes and digital lines as a reader gives them, and what the user can tell a reader."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_units
from rigtool.core.text.printable import printable_name
from rigtool.session.positions import UnitPosition
from rigtool.settings.detection import DetectionSettings
from stimuli.pictures import natural_sort_key

Times = NDArray[np.float64]


@dataclass(frozen=True)
class ReadOptions:
    """The flags that say how to read spikes, by their names on the command line.

    Attributes:
        time_unit, sample_rate: the unit of the file's times, or their rate in Hz if it is samples.
        columns: the names of a table's columns, in place of its header.
        units_from: the columns or arrays that identify the units, if their names do not say.
        labels: only units with these labels are kept. By default, all but "noise" are.
        stream: the one to read, of an Open Ephys or SpikeGLX recording with several.
        start_sample: the acquisition's sample at the file's time 0.
        segment: the one to read, from 1, of a recording in which the clock starts again.
        sort: the name of an offline sort of a TDT block.
        detection: how to detect spikes in raw voltage, if any flag says.
    """

    time_unit: str | None = None
    sample_rate: float | None = None
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    stream: str | None = None
    start_sample: int | None = None
    detection: DetectionSettings | None = None
    segment: int | None = None
    sort: str | None = None
    units_from: tuple[str, ...] = ()


@dataclass(frozen=True)
class DigitalLine:
    """A digital line's edges.

    Attributes:
        times_s: (edges,), in order.
        rising: (edges,); None if the file does not say.
        other_clock: it is on another stream than the spikes.
        secondary: it gives frame times only if it is named, or if no other line can.
    """

    times_s: Times
    rising: NDArray[np.bool_] | None = None
    other_clock: bool = False
    secondary: bool = False

    def shifted(self, by_s: float) -> "DigitalLine":
        """Return the line with this added to its times."""
        return replace(self, times_s=self.times_s + by_s)


@dataclass
class SpikeTrains:
    """What a reader found in a file of spikes.

    Attributes:
        kind: the format, in a word.
        times_s: each unit's spike times, in order, by its name.
        time_unit_known: the format or the user has given the unit of time, so it is no guess.
        labels: by unit, such as "good".
        lines: those recorded along with the spikes.
        stream: the one that the spikes are on, in an Open Ephys or SpikeGLX recording.
        found_start_sample: the acquisition's sample at which the sorted data begin, if the reader
            found that and added it to the times; otherwise 0.
        remarks: for the user, on how the file was read.
        positions: by unit, if the file gives them.
        known_s: (intervals, 2), in order, outside which the spikes are not known; None if the file
            does not say.
        acquisition_start_s: the acquisition's time at the file's time 0, if the reader found that
            and did not add it to the times; otherwise 0.
    """

    kind: str
    times_s: dict[str, Times]
    time_unit_known: bool = True
    labels: dict[str, str] = field(default_factory=dict)
    lines: dict[str, DigitalLine] = field(default_factory=dict)
    stream: str | None = None
    found_start_sample: int = 0
    remarks: list[str] = field(default_factory=list)
    positions: dict[str, UnitPosition] = field(default_factory=dict)
    known_s: Times | None = None
    acquisition_start_s: float = 0.0

    def on_acquisition_clock(self) -> "SpikeTrains":
        """Return the spikes, the lines and the known time with `acquisition_start_s` added."""
        if not (start_s := self.acquisition_start_s):
            return self
        return replace(
            self,
            times_s={unit: times_s + start_s for unit, times_s in self.times_s.items()},
            lines={name: line.shifted(start_s) for name, line in self.lines.items()},
            known_s=None if self.known_s is None else self.known_s + start_s,
            acquisition_start_s=0.0,
        )

    def pooled(self) -> Times:
        """Return all the units' spike times together, in order."""
        return np.sort(np.concatenate([np.empty(0), *self.times_s.values()]))


def check_start(found_start_sample: int, what: str) -> None:
    """Refuse to combine spikes with times from elsewhere, if their zero is in doubt.

    Such times may count from the start of the acquisition, or from that of the spikes' data.

    Args:
        found_start_sample: as in `SpikeTrains`.
        what: what they are the times of, such as "frames", for the message.
    """
    if found_start_sample:
        raise RigtoolError(
            f"The spikes' data begin at sample {found_start_sample} of the acquisition. "
            f"If the {what} count from the acquisition's start, give --start-sample "
            f"{found_start_sample}; if from the data's, --start-sample 0."
        )


def list_names(names: Sequence[str], limit: int = 20) -> str:
    """Join names with commas, and count the rest if there are many."""
    text = ", ".join(map(printable_name, names[:limit]))
    if len(names) > limit:
        text += f" and {len(names) - limit} more"
    return text


def is_vector(array: NDArray) -> bool:
    """Return whether at most one axis is longer than 1, as in MATLAB's rows and columns."""
    return sum(length > 1 for length in array.shape) <= 1


def as_train(unit: str, times: NDArray) -> Times:
    """Return a unit's spike times, (spikes,) and in order, or refuse what is no list of times."""
    times = np.asarray(times)
    if not is_vector(times):
        raise RigtoolError(
            f"The spike times of unit {unit} have shape {times.shape}. Give one list of times for "
            "each unit: a MATLAB cell array, or one array for each unit in an .npz file. If its "
            "columns are units and times, name them, as in --columns unit,time."
        )
    return np.sort(finite_numbers(times, f"The spike times of unit {unit}").ravel())


def split_by_unit(units: NDArray, times: NDArray) -> dict[str, Times]:
    """Return each unit's spike times, with the units in counting order: "2" before "10".

    Args:
        units: (spikes,), each spike's unit, as text or as a number. Unit 3.0 is named "3".
        times: (spikes,).
    """
    names, unit_index = np.unique(units, return_inverse=True)
    check_units(len(names))
    if names.dtype.kind == "f" and np.array_equal(names, np.rint(names)):
        names = names.astype(np.int64)
    order = np.argsort(unit_index, kind="stable")
    trains = np.split(times[order], np.cumsum(np.bincount(unit_index))[:-1])
    by_name = dict(zip(map(str, names), trains, strict=False))
    return {name: as_train(name, by_name[name]) for name in sorted(by_name, key=natural_sort_key)}
