"""Spikes and digital lines as a reader gives them, and what the user can tell a reader."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_units
from stimuli.pictures import counting_order

Times = NDArray[np.float64]


@dataclass(frozen=True)
class ReadOptions:
    """The flags that say how to read spikes, by their names on the command line."""

    time_unit: str | None = None
    sample_rate: float | None = None
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    stream: str | None = None
    start_sample: int | None = None


@dataclass(frozen=True)
class DigitalLine:
    """A digital line's edges.

    Attributes:
        rising: (edges,); None if the file does not say.
        other_clock: it is on another stream than the spikes.
    """

    times_s: Times
    rising: NDArray[np.bool_] | None = None
    other_clock: bool = False


@dataclass
class SpikeTrains:
    """Each unit's sorted spike times.

    Attributes:
        kind: the format, in a word.
        settled: the format or the user has said what the unit of time is. Otherwise it is a guess.
        labels: by unit, such as "good".
        lines: those recorded along with the spikes.
        stream: the spikes' own, in an Open Ephys recording.
        found_start: the sample that the reader added by itself, to count from the acquisition's 0.
    """

    kind: str
    times_s: dict[str, Times]
    settled: bool = True
    labels: dict[str, str] = field(default_factory=dict)
    lines: dict[str, DigitalLine] = field(default_factory=dict)
    stream: str | None = None
    found_start: int = 0
    remarks: list[str] = field(default_factory=list)

    def check_start(self, others: str) -> None:
        """Times from elsewhere than the spikes' recording may count from either of its starts."""
        if self.found_start:
            raise RigtoolError(
                f"The sorted data begin at sample {self.found_start} of the acquisition. If the "
                f"{others} count from the acquisition's start, give --start-sample "
                f"{self.found_start}; if from the sorted data's, --start-sample 0."
            )

    def pooled(self) -> Times:
        return np.sort(np.concatenate([np.empty(0), *self.times_s.values()]))


def as_train(unit: str, times: NDArray) -> Times:
    times = np.asarray(times)
    if sum(side > 1 for side in times.shape) > 1:
        raise RigtoolError(
            f"The spike times of unit {unit} have shape {times.shape}. Give one list of times for "
            "each unit: a MATLAB cell array, or one array for each unit in an .npz file. If its "
            "columns are units and times, name them, as in --columns unit,time."
        )
    return np.sort(finite_numbers(times, f"The spike times of unit {unit}").ravel())


def by_unit(units: NDArray, times: NDArray) -> dict[str, Times]:
    """From a unit for each spike. Units come in counting order."""
    names, index = np.unique(units, return_inverse=True)
    check_units(len(names))
    order = np.argsort(index, kind="stable")
    trains = np.split(times[order], np.cumsum(np.bincount(index))[:-1])
    whole = names.dtype.kind == "f" and np.array_equal(names, np.rint(names))
    found = dict(zip(map(str, names.astype(np.int64) if whole else names), trains, strict=False))
    return {name: as_train(name, found[name]) for name in sorted(found, key=counting_order)}
