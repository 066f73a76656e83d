"""Gathers a whole session's frames, spikes and trials into arrays on one time line."""

import math
from array import array
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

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
from rigtool.session.frame_stream import FramesCounted, FrameStream, FrameUpdate, GroupStarted
from rigtool.session.reader import SessionReader
from rigtool.session.sync.trials import TrialSegment
from rigtool.settings.block import ROLES
from rigtool.settings.geometry import Geometry

# A live session's frames come one by one, and take far less memory once so many are joined.
_FRAMES_PER_CHUNK = 2048
_ROLE_NAMES = (*ROLES, "")
_NOT_ANALYSED = _ROLE_NAMES.index("")


@dataclass(frozen=True)
class MapFrames:
    """One map's frames: any that it inherited, and then all its own.

    The arrays are those of a `Recording`, but for these.

    Attributes:
        scene: the last one that added to the map.
        end_s: (frames,), when each frame ended.
    """

    scene: Scene
    rate_hz: float
    onset_s: Floats
    end_s: Floats
    follows: NDArray[np.bool_]
    role: NDArray[np.str_]
    stimulus: NDArray[np.float32]
    counts: NDArray[np.float32]


@dataclass
class TrialTimes:
    """When a trial was on the screen.

    Attributes:
        start_s: the onset of its first frame.
        stimulus_s: the onset of the first frame after its blank; NaN if that was not counted.
        end_s: the end of its last frame.
        steps_counted: how many of its frames, blank included, have counts.
        last_step: the index of the last of them.
    """

    start_s: float
    stimulus_s: float
    end_s: float
    steps_counted: int = 0
    last_step: int = -1


class SessionContents:
    """Keeps everything that a `FrameStream` gives, for offline analysis and export.

    All times are on the acquisition clock, shifted as the stream shifts them.

    Attributes:
        trial_times: by the trial's number.
        counted_s: the [start, end] of each unbroken run of frames whose spikes are known.
        edges: the photodiode's (times, rising), if it was on the spikes' clock.
    """

    def __init__(self, stream: FrameStream) -> None:
        self.header = stream.header
        self.splitter = stream.splitter
        self.trial_times: dict[int, TrialTimes] = {}
        self.counted_s: list[list[float]] = []
        self.edges: list[tuple[Floats, NDArray[np.bool_]]] = []
        self._stream = stream
        self._maps: dict[int, _MapBuffer] = {}
        self._spike_times = _SpikeTimeBuffer()
        self._first_onsets_s: list[float] = []  # Of each unit's first frame.
        self._unplaced_edges: list[Edges] = []

    @property
    def units(self) -> list[str]:
        """The units' names, in order of appearance."""
        return self._stream.units

    @property
    def groups(self) -> list[int]:
        """The groups of the maps that have frames of their own."""
        return [group for group, buffer in self._maps.items() if buffer.has_own_frames]

    def add_event(self, event: Event) -> None:
        """Keep an event's spikes or edges. The stream must just have been given that event."""
        shift_s = self._stream.clock_shift_s
        self._spike_times.add(event, shift_s)
        if isinstance(event, Edges):
            photodiode = self.header.photodiode
            if event.line == LIGHT and photodiode and not photodiode.own_clock:
                self._unplaced_edges.append(event)
        elif isinstance(event, Spikes):  # Only now is it known which clock the edges were on.
            for edges in self._unplaced_edges:
                self.edges.append((edges.times_s + shift_s, edges.rising))
            self._unplaced_edges = []

    def add_updates(self, updates: list[FrameUpdate]) -> None:
        """Keep the frames that the stream gave."""
        for update in updates:
            scene = update.scene
            if isinstance(update, FramesCounted):
                self._note_times(update.binned)
            elif scene.use != MAP:
                continue
            elif isinstance(update, GroupStarted):
                self._maps[scene.group] = _MapBuffer(scene, update.inherited)
            else:
                self._maps[scene.group].add(update.segments)

    def spike_times_s(self) -> dict[str, Floats]:
        """Return each unit's sorted spike times; nothing if only counts were imported."""
        return self._spike_times.by_unit()

    def known_from_s(self) -> Floats:
        """Return (units,), the onset of the session's first frame with a count for each unit.

        It is -inf for a unit that was there from the start, and inf for one that no frame has.
        """
        known_from_s = np.full(len(self.units), math.inf)
        known_from_s[: len(self._first_onsets_s)] = self._first_onsets_s
        return known_from_s

    def take(self, group: int) -> MapFrames:
        """Return a map's frames, and free the memory that they took here."""
        buffer = self._maps.pop(group, None) or _MapBuffer(self.splitter.default_scene, [])
        whole = buffer.drain(len(self.units))
        return MapFrames(
            scene=buffer.scene,
            rate_hz=self.header.frame_rate_hz / buffer.scene.hold,
            onset_s=whole.onset_s,
            end_s=whole.end_s,
            follows=whole.follows,
            role=np.array(_ROLE_NAMES)[whole.role_index],
            stimulus=whole.stimulus,
            counts=whole.counts,
        )

    def _note_times(self, binned: BinnedFrames) -> None:
        start_s = float(binned.onset_s[0])
        new_units = len(binned.units) - len(self._first_onsets_s)
        self._first_onsets_s += [start_s if self.counted_s else -math.inf] * new_units

        if binned.follows and self.counted_s:
            self.counted_s[-1][1] = binned.end_s
        else:
            self.counted_s.append([start_s, binned.end_s])

        if binned.trial:
            times = self.trial_times.setdefault(
                binned.trial, TrialTimes(start_s, math.nan, math.nan)
            )
            times.end_s = binned.end_s
            times.steps_counted += binned.step > times.last_step  # An image may stay up too long.
            times.last_step = max(times.last_step, binned.step)
            ends_blank = binned.step == self.splitter.trial(binned.trial).blank_frames
            if ends_blank and math.isnan(times.stimulus_s):
                times.stimulus_s = start_s


def check_stimulus_size(reader: SessionReader) -> None:
    """Refuse at once a session whose stimulus is too large to hold in memory."""
    header = reader.header
    frames = round(reader.duration_s() * header.frame_rate_hz)
    check_array("Its stimulus", (frames, header.geometry.rows, header.geometry.cols), 4)


def read_contents(reader: SessionReader) -> SessionContents:
    """Read a whole session, without analysing it."""
    check_stimulus_size(reader)
    stream = FrameStream(reader.header)
    contents = SessionContents(stream)
    for event in reader.events():
        contents.add_updates(stream.push(event))
        contents.add_event(event)
    contents.add_updates(stream.finish())
    return contents


class _Chunk(NamedTuple):
    """Some frames that all have the same units. Each array has frames on its first axis."""

    onset_s: Floats
    end_s: Floats
    follows: NDArray[np.bool_]
    role_index: NDArray[np.int8]
    stimulus: NDArray[np.float32]
    counts: NDArray[np.float32]


class _MapBuffer:
    """One map's frames, kept in chunks until their number is known."""

    def __init__(self, scene: Scene, inherited: list[TrialSegment]) -> None:
        self.scene = scene
        self.has_own_frames = False
        self._chunks: list[_Chunk] = []
        self._unjoined: list[_Chunk] = []
        for segment in inherited:
            self._append(segment)

    def add(self, segments: list[TrialSegment]) -> None:
        """Keep some of the map's own frames."""
        self.scene = segments[0].scene
        self.has_own_frames = True
        for segment in segments:
            self._append(segment)

    def drain(self, units: int) -> _Chunk:
        """Return all the frames as one chunk, with zeros where a unit had not yet appeared.

        Each chunk is freed once it is copied, so the stimulus is never in memory twice.
        """
        self._join()
        geometry = Geometry.model_validate(self.scene.geometry)
        total = sum(len(chunk.onset_s) for chunk in self._chunks)
        whole = _Chunk(
            onset_s=np.empty(total),
            end_s=np.empty(total),
            follows=np.empty(total, bool),
            role_index=np.empty(total, np.int8),
            stimulus=np.empty((total, geometry.rows, geometry.cols), np.float32),
            counts=np.zeros((total, units), np.float32),
        )
        stop = total
        while self._chunks:
            chunk = self._chunks.pop()
            rows = slice(stop - len(chunk.onset_s), stop)
            whole.onset_s[rows] = chunk.onset_s
            whole.end_s[rows] = chunk.end_s
            whole.follows[rows] = chunk.follows
            whole.role_index[rows] = chunk.role_index
            whole.stimulus[rows] = chunk.stimulus
            whole.counts[rows, : chunk.counts.shape[1]] = chunk.counts
            stop = rows.start
        return whole

    def _append(self, segment: TrialSegment) -> None:
        binned = segment.binned
        if self._unjoined and binned.counts.shape[1] != self._unjoined[0].counts.shape[1]:
            self._join()
        follows = np.ones(len(binned.frames), bool)
        follows[0] = binned.follows
        role_index = np.where(segment.analysed, ROLES.index(segment.trial.role), _NOT_ANALYSED)
        self._unjoined.append(
            _Chunk(
                onset_s=binned.onset_s,
                end_s=binned.edges_s[1:],
                follows=follows,
                role_index=role_index.astype(np.int8),
                stimulus=binned.frames,
                counts=binned.counts,
            )
        )
        if len(binned.frames) > 1 or len(self._unjoined) >= _FRAMES_PER_CHUNK:
            self._join()

    def _join(self) -> None:
        if self._unjoined:
            by_field = zip(*self._unjoined, strict=True)
            self._chunks.append(_Chunk(*map(np.concatenate, by_field)))
        self._unjoined = []


class _SpikeTimeBuffer:
    """Every spike time of a session, whether live, imported or re-sorted."""

    def __init__(self) -> None:
        self._times_s: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._resorted: ResortedSpikes | None = None
        self._shifts_s = array("d")  # The clock's shift at each `Spikes` message.

    def add(self, event: Event, shift_s: float) -> None:
        """Keep any spikes that an event holds, `shift_s` later."""
        if isinstance(event, UseResortedSpikes):
            self._resorted = event.resorted
        elif isinstance(event, SpikeTimes) and not self._resorted:
            self._times_s[event.unit].extend(event.times_s.tolist())
        elif isinstance(event, Spikes):
            self._shifts_s.append(shift_s)
            if not self._resorted:
                trains = [self._times_s[unit] for unit in event.units]
                times_s = (event.times_s + shift_s).tolist()
                for unit, time_s in zip(event.unit_index.tolist(), times_s, strict=True):
                    trains[unit].append(time_s)

    def by_unit(self) -> dict[str, Floats]:
        """Return each unit's sorted times."""
        resorted = self._resorted
        if not resorted:
            return {unit: np.sort(times_s) for unit, times_s in self._times_s.items()}
        index_parts, time_parts = [], []
        for interval in resorted.stretches:
            unit_index, times_s = resorted.within(interval)
            shift_s = self._shifts_s[interval.messages[0]] if self._shifts_s else 0
            index_parts.append(unit_index)
            time_parts.append(times_s + shift_s)
        unit_index = np.concatenate(index_parts)
        times_s = np.concatenate(time_parts)
        ends = np.cumsum(np.bincount(unit_index, minlength=len(resorted.units)))
        trains = np.split(times_s[np.lexsort((times_s, unit_index))], ends[:-1])
        return dict(zip(resorted.units, trains, strict=True))
