"""One pass through a session, for its frames, spikes and trials as arrays on one time line."""

import itertools
from array import array
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.events import (
    LIGHT,
    MAP,
    BinnedFrames,
    Edges,
    Event,
    Scene,
    Spikes,
    SpikeTimes,
    UseResortedSpikes,
)
from rigtool.core.limits import check_array
from rigtool.core.resorted_spikes import ResortedSpikes
from rigtool.session.reader import SessionReader
from rigtool.session.sync.aligner import make_aligner
from rigtool.session.sync.trials import TrialSegment, TrialSplitter
from rigtool.settings.block import ROLES
from rigtool.settings.geometry import Geometry

_PARTS_JOINED = 2048
_BETWEEN_CLOCKS_S = 1.0


@dataclass(frozen=True)
class MapFrames:
    """The arrays are those of a `Recording`; `end_s` is when each frame ended."""

    scene: Scene
    rate_hz: float
    onset_s: Floats
    end_s: Floats
    follows: NDArray[np.bool_]
    role: NDArray[np.str_]
    stimulus: NDArray[np.float32]
    counts: NDArray[np.float32]
    known_from_s: Floats


class SessionContents:
    """Where the acquisition's clock went back, later times are moved on, so that they keep rising.

    Attributes:
        trial_times_s: by number, its first frame's onset, that after its blank, and its end.
        counted_s: the (start, end) of each unbroken run of frames whose spikes are known.
        edges: the photodiode's (times, rising), if it was on the spikes' clock.
    """

    def __init__(self, reader: SessionReader) -> None:
        self.header, self.splitter = reader.header, TrialSplitter(reader.header)
        self.units: list[str] = []
        self.trial_times_s: dict[int, list[float]] = {}
        self.counted_s: list[list[float]] = []
        self.edges: list[tuple[Floats, NDArray[np.bool_]]] = []
        self._maps, self._trains = defaultdict[int, _Frames](_Frames), _Trains()
        geometry, aligner = self.header.geometry, make_aligner(self.header)
        frames = round(reader.duration_s() * self.header.frame_rate_hz)
        check_array("Its stimulus", (frames, geometry.rows, geometry.cols), 4)
        sensor, waiting = self.header.photodiode, list[Edges]()
        for event in reader.events():
            self._trains.add(event)
            self.splitter.note(event)
            if isinstance(event, Edges) and event.line == LIGHT and sensor and not sensor.own_clock:
                waiting.append(event)
            elif isinstance(event, Spikes):  # Only now is it known which clock they were on.
                self.edges += [(own.times_s + self._trains.shift_s, own.rising) for own in waiting]
                waiting = []
            for binned in aligner.push(event):
                self._add(binned.later_by(self._trains.shift_s))
        self._keep(self.splitter.flush())

    @property
    def groups(self) -> list[int]:
        """Those of the maps."""
        return list(self._maps)

    def spike_times_s(self) -> dict[str, Floats]:
        return self._trains.by_unit()

    def take(self, group: int) -> MapFrames:
        """A map's frames, which are then no longer kept here."""
        frames = self._maps.pop(group, _Frames())
        scene = frames.scene or self.splitter.default_scene
        geometry = Geometry.model_validate(scene.geometry)
        *timed, role, stimulus, counts, known_from_s = frames.arrays(
            (geometry.rows, geometry.cols), len(self.units)
        )
        rate_hz, roles = self.header.frame_rate_hz / scene.hold, np.array([*ROLES, ""])
        onset_s, end_s, follows = timed
        return MapFrames(
            scene, rate_hz, onset_s, end_s, follows, roles[role], stimulus, counts, known_from_s
        )

    def _add(self, binned: BinnedFrames) -> None:
        self.units, start_s = binned.units, float(binned.onset_s[0])
        if not (binned.follows and self.counted_s):
            self.counted_s.append([start_s, start_s])
        self.counted_s[-1][1] = binned.end_s
        if binned.trial:
            times_s = self.trial_times_s.setdefault(binned.trial, [start_s, np.nan, np.nan])
            times_s[2] = binned.end_s
            if binned.step == self.splitter.trial(binned.trial).blank_frames and np.isnan(
                times_s[1]
            ):
                times_s[1] = start_s
        self._keep(self.splitter.push(binned))

    def _keep(self, trials: list[list[TrialSegment]]) -> None:
        maps = self._maps
        for piece in itertools.chain.from_iterable(trials):
            if (scene := piece.scene).use == MAP:
                if scene.group not in maps and scene.inherits is not None:
                    maps[scene.group].inherit(maps.get(scene.inherits, _Frames()), scene)
                maps[scene.group].add(piece)


class _Frames:
    """A live session's frames come one by one, and take far less memory once joined."""

    def __init__(self) -> None:
        self.scene: Scene | None = None
        self._parts: list[tuple[NDArray, ...]] = []
        self._joined: list[tuple[NDArray, ...]] = []

    def add(self, piece: TrialSegment) -> None:
        own, self.scene = piece.frames, piece.scene
        if self._parts and (
            len(self._parts) >= _PARTS_JOINED or own.counts.shape[1] != self._parts[0][-1].shape[1]
        ):
            self._join()
        follows = np.append(own.follows, np.ones(len(own.frames) - 1, bool))
        role = np.where(piece.analysed, ROLES.index(piece.trial.role), -1).astype(np.int8)
        self._parts.append((own.onset_s, own.edges_s[1:], follows, role, own.frames, own.counts))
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
            self._joined = [(*part[:-2], onto(part[-2]), part[-1]) for part in earlier._joined]

    def arrays(self, grid: tuple[int, int], units: int) -> list[NDArray]:
        self._join()
        stop = total = sum(len(part[0]) for part in self._joined)
        wholes = [np.empty(total, kind) for kind in (float, float, bool, np.int8)]
        wholes.append(np.empty((total, *grid), np.float32))
        counts = np.zeros((total, units), np.float32)
        known_from_s = np.full(units, np.inf if total else -np.inf)
        while self._joined:
            *parts, own = self._joined.pop()
            rows = slice(stop - len(own), stop)
            for whole, part in zip(wholes, parts, strict=True):
                whole[rows] = part
            counts[rows, : own.shape[1]], stop = own, rows.start
            known_from_s[: own.shape[1]] = parts[0][0] if stop else -np.inf
        return [*wholes, counts, known_from_s]

    def _join(self) -> None:
        if self._parts:
            self._joined.append(tuple(map(np.concatenate, zip(*self._parts, strict=True))))
        self._parts = []


class _Trains:
    """Attributes: shift_s: what is now being added to times on the acquisition clock."""

    def __init__(self) -> None:
        self.shift_s = 0.0
        self._times_s: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._resorted: ResortedSpikes | None = None
        self._last: Spikes | None = None
        self._shifts_s = array("d")  # At each message.

    def add(self, event: Event) -> None:
        if isinstance(event, UseResortedSpikes):
            self._resorted = event.resorted
        elif isinstance(event, SpikeTimes) and not self._resorted:
            self._times_s[event.unit].extend(event.times_s.tolist())
        elif isinstance(event, Spikes):
            last, self._last = self._last, event
            if last and event.complete_s < last.complete_s:
                self.shift_s += max(0.0, last.now_s - event.now_s) + _BETWEEN_CLOCKS_S
            self._shifts_s.append(self.shift_s)
            if not self._resorted:
                named = [self._times_s[unit] for unit in event.units]
                times_s = (event.times_s + self.shift_s).tolist()
                for unit, time_s in zip(event.unit_index.tolist(), times_s, strict=True):
                    named[unit].append(time_s)

    def by_unit(self) -> dict[str, Floats]:
        if not (sorting := self._resorted):
            return {unit: np.sort(times_s) for unit, times_s in self._times_s.items()}
        indices, times = [], []
        for stretch in sorting.stretches:
            index, times_s = sorting.within(stretch)
            indices.append(index)
            times.append(times_s + (self._shifts_s[stretch.messages[0]] if self._shifts_s else 0))
        index, times_s = np.concatenate(indices), np.concatenate(times)
        ends = np.cumsum(np.bincount(index, minlength=len(sorting.units)))
        trains = np.split(times_s[np.lexsort((times_s, index))], ends[:-1])
        return dict(zip(sorting.units, trains, strict=True))
