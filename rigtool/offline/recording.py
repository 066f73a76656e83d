"""A whole session as arrays."""

import itertools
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
from rigtool.events import MAP, Event, Scene, Spikes, SpikeTimes
from rigtool.session.header import Geometry
from rigtool.session.store import SessionReader
from rigtool.settings.block import ROLES
from rigtool.sync.trials import Piece, TrialSorter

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
        role: (frames,), as the protocol gave it; "" for a blank or a discarded onset.
        blocks: the names of all the session's blocks that made a map.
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
    role: NDArray[np.str_]
    blocks: list[str]


def open_session(folder: str | PathLike[str], block: str | None = None) -> Recording:
    """Read a session into memory. Of several maps, it gives that of `block`, or the last."""
    maps, trains, units = defaultdict[int, _Frames](_Frames), _Trains(), list[str]()
    with SessionReader(Path(folder)) as reader:
        reader.check_block(block)
        header, aligner, sorter = (
            reader.header,
            make_aligner(reader.header),
            TrialSorter(reader.header),
        )

        def keep(trials: list[list[Piece]]) -> None:
            for piece in itertools.chain.from_iterable(trials):
                if (scene := piece.scene).use == MAP:
                    if scene.group not in maps and scene.inherits is not None:
                        maps[scene.group].inherit(maps.get(scene.inherits, _Frames()), scene)
                    maps[scene.group].add(piece)

        for event in reader.events():
            trains.add(event)
            sorter.note(event)
            for binned in aligner.push(event):
                units = binned.units
                keep(sorter.push(binned))
        keep(sorter.flush())
        notes = [(a.stimulus_s, a.text) for a in reader.actions() if a.name == "note"]
    frames = maps[sorter.main_map(block) or 0]
    scene = frames.scene or sorter.untold
    geometry, rate_hz = Geometry.model_validate(scene.geometry), header.frame_rate_hz / scene.hold
    onset_s, follows, role, stimulus, counts = frames.arrays(
        (geometry.rows, geometry.cols), len(units)
    )
    return Recording(
        stimulus=stimulus,
        counts=counts,
        unit=np.array(units, dtype=str),
        onset_s=onset_s,
        follows=follows,
        frame_rate_hz=rate_hz,
        spike_times_s=trains.by_unit(),
        notes=notes,
        header=header.model_copy(update={"geometry": geometry}).model_dump(),
        role=np.array([*ROLES, ""])[role],
        blocks=sorter.blocks_with_maps(),
    )


class _Frames:
    """A live session's frames come one by one, and take far less memory once joined."""

    def __init__(self) -> None:
        self.scene: Scene | None = None
        self._parts: list[tuple[NDArray, ...]] = []
        self._joined: list[tuple[NDArray, ...]] = []

    def add(self, piece: Piece) -> None:
        own, self.scene = piece.frames, piece.scene
        if self._parts and (
            len(self._parts) >= _PARTS_JOINED or own.counts.shape[1] != self._parts[0][-1].shape[1]
        ):
            self._join()
        follows = np.append(own.follows, np.ones(len(own.frames) - 1, bool))
        role = np.where(piece.analysed, ROLES.index(piece.trial.role), -1).astype(np.int8)
        self._parts.append((own.onset_s, follows, role, own.frames, own.counts))
        if len(own.frames) > 1:
            self._join()

    def inherit(self, earlier: "_Frames", scene: Scene) -> None:
        """Start from another map's frames, as they fell on this scene's grid."""
        if earlier.scene and earlier.scene.hold == scene.hold:
            earlier._join()
            ours, theirs = (
                Geometry.model_validate(s.geometry).grid for s in (scene, earlier.scene)
            )
            onto = ours.resampler(theirs)
            self._joined = [(*part[:3], onto(part[3]), part[4]) for part in earlier._joined]

    def arrays(self, grid: tuple[int, int], units: int) -> tuple[NDArray, ...]:
        self._join()
        stop = total = sum(len(part[0]) for part in self._joined)
        onset_s, follows, role = np.empty(total), np.empty(total, bool), np.empty(total, np.int8)
        stimulus, counts = np.empty((total, *grid), "f4"), np.zeros((total, units), "f4")
        while self._joined:
            *timed, own = self._joined.pop()
            rows = slice(stop - len(own), stop)
            onset_s[rows], follows[rows], role[rows], stimulus[rows] = timed
            counts[rows, : own.shape[1]], stop = own, rows.start
        return onset_s, follows, role, stimulus, counts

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
