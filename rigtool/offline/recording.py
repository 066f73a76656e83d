"""A whole session as arrays."""

from array import array
from collections import defaultdict
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.engine.engine import make_aligner
from rigtool.estimation.base import Floats
from rigtool.events import Binned, Event, Spikes, SpikeTimes
from rigtool.session.store import SessionReader

_PARTS_JOINED = 2048


@dataclass(frozen=True)
class Recording:
    """A session's frames and spikes, exactly as the estimator is given them.

    Attributes:
        stimulus: (frames, rows, cols), in contrast from -1 to 1, row 0 at the top.
        counts: (frames, units).
        unit: (units,) names.
        onset_s: (frames,), on the acquisition clock.
        follows: (frames,), False for the first frame and for each one after a gap.
        spike_times_s: each unit's sorted times on the same clock; empty if counts were imported.
        notes: (seconds of stimulus shown, text).
        header: settings, geometry and software versions, as in docs/sessions.md.
    """

    stimulus: NDArray[np.float32]
    counts: NDArray[np.float32]
    unit: NDArray[np.str_]
    onset_s: Floats
    follows: NDArray[np.bool_]
    frame_rate_hz: float
    spike_times_s: dict[str, Floats]
    notes: list[tuple[float, str]]
    header: dict[str, Any]


def open_session(folder: str | PathLike[str]) -> Recording:
    """Read a whole session into memory."""
    frames, trains = _Frames(), _Trains()
    with SessionReader(Path(folder)) as reader:
        header, aligner = reader.header, make_aligner(reader.header)
        for event in reader.events():
            trains.add(event)
            for binned in aligner.push(event):
                frames.add(binned)
        notes = [(a.stimulus_s, a.text) for a in reader.actions() if a.name == "note"]
    onset_s, follows, stimulus, counts = frames.arrays((header.geometry.rows, header.geometry.cols))
    return Recording(
        stimulus=stimulus,
        counts=counts,
        unit=np.array(frames.units, dtype=str),
        onset_s=onset_s,
        follows=follows,
        frame_rate_hz=header.frame_rate_hz,
        spike_times_s=trains.by_unit(),
        notes=notes,
        header=header.model_dump(),
    )


class _Frames:
    """A live session's frames come one by one, and take far less memory once joined."""

    def __init__(self) -> None:
        self.units: list[str] = []
        self._parts: list[tuple[NDArray, ...]] = []
        self._joined: list[tuple[NDArray, ...]] = []

    def add(self, binned: Binned) -> None:
        if len(self._parts) >= _PARTS_JOINED or len(binned.units) != len(self.units):
            self._join()
        self.units = binned.units
        follows = np.append(binned.follows, np.ones(len(binned.frames) - 1, bool))
        self._parts.append((binned.onset_s, follows, binned.frames, binned.counts))
        if len(binned.frames) > 1:
            self._join()

    def arrays(self, grid: tuple[int, int]) -> tuple[NDArray, ...]:
        self._join()
        stop = total = sum(len(part[0]) for part in self._joined)
        onset_s, follows = np.empty(total), np.empty(total, bool)
        stimulus, counts = np.empty((total, *grid), "f4"), np.zeros((total, len(self.units)), "f4")
        while self._joined:
            *timed, own = self._joined.pop()
            rows = slice(stop - len(own), stop)
            onset_s[rows], follows[rows], stimulus[rows] = timed
            counts[rows, : own.shape[1]], stop = own, rows.start
        return onset_s, follows, stimulus, counts

    def _join(self) -> None:
        if self._parts:
            self._joined.append(tuple(map(np.concatenate, zip(*self._parts, strict=True))))
        self._parts = []


class _Trains:
    def __init__(self) -> None:
        self._times_s: dict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, event: Event) -> None:
        if isinstance(event, SpikeTimes):
            self._times_s[event.unit].extend(event.times_s.tolist())
        elif isinstance(event, Spikes):
            named = [self._times_s[unit] for unit in event.units]
            for unit, time_s in zip(event.unit_index.tolist(), event.times_s.tolist(), strict=True):
                named[unit].append(time_s)

    def by_unit(self) -> dict[str, Floats]:
        return {unit: np.sort(times_s) for unit, times_s in self._times_s.items()}
