"""Making a session from a stimulus array and counts or spike times."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.errors import RigtoolError
from rigtool.estimation.base import Floats
from rigtool.events import Action, Binned, SpikeTimes
from rigtool.session.header import Geometry, Header
from rigtool.session.store import SessionWriter, check_free
from rigtool.settings.analysis import Analysis
from stimuli.base import StimulusError
from stimuli.levels import Levels, find_levels

# An interval of up to this many frames is dropped flips. A longer one is a break in the stimulus.
_LONGEST_HOLD_FRAMES = 4
_CHUNK_VALUES = 1 << 18


@dataclass(frozen=True)
class Timeline:
    """The frames that the screen showed, each (frames,).

    Attributes:
        image: the index into the stimulus; repeated where an image stayed up.
        follows: False for the first frame and after each break.
    """

    start_s: Floats
    end_s: Floats
    image: NDArray[np.intp]
    follows: NDArray[np.bool_]
    rate_hz: float


def import_session(
    out: Path,
    stimulus: NDArray,
    counts: NDArray | None,
    spikes_s: Mapping[str, NDArray] | None,
    frame_rate_hz: float | None,
    frame_times_s: NDArray | None,
    size_deg: float | None = None,
    analysis: Analysis | None = None,
    source: dict[str, Any] | None = None,
) -> list[str]:
    """Write a session from a time-first stimulus. Returns remarks on how the data was read."""
    check_free(out)
    if (counts is None) == (spikes_s is None):
        raise RigtoolError("Give either counts or spike times, and not both.")
    stimulus = as_frames(stimulus)
    try:
        levels = find_levels(stimulus)
    except StimulusError as error:
        raise RigtoolError(str(error)) from None
    timeline = make_timeline(len(stimulus), frame_rate_hz, frame_times_s)
    _, rows, cols = stimulus.shape
    remarks = [
        f"{len(stimulus)} frames of {rows} x {cols} at {timeline.rate_hz:.4g} Hz; "
        f"{levels.black:g} read as black and {levels.white:g} as white"
    ]
    trains = {str(unit): _train(unit, times) for unit, times in (spikes_s or {}).items()}
    if counts is not None:
        counts = as_counts(counts, len(stimulus))
        units = [str(unit + 1) for unit in range(counts.shape[1])]
        # Where an image stayed up, its count is shared between the frames that it filled.
        counts = counts[timeline.image] / np.bincount(timeline.image)[timeline.image, np.newaxis]
    else:
        units, counts = list(trains), _count(trains, timeline)
        if outside := sum(map(len, trains.values())) - int(counts.sum()):
            remarks.append(f"{outside} spike(s) fell outside the stimulus and are not counted")
    remarks += _remarks(timeline, len(stimulus), units, counts)

    if size_deg is not None and not 0 < size_deg < math.inf:
        raise RigtoolError(f"The stimulus cannot be {size_deg} degrees wide. Give a positive size.")
    size = None if size_deg is None else (size_deg, size_deg * (rows / cols if rows > 1 else 1))
    header = Header(
        mode="import",
        geometry=Geometry(rows=rows, cols=cols, size_deg=size),
        frame_rate_hz=timeline.rate_hz,
        limit_s=len(counts) / timeline.rate_hz,
        analysis=analysis or Analysis(),
        source={**(source or {}), "black": levels.black, "white": levels.white},
    )
    with SessionWriter(out, header) as writer:
        for unit, times_s in trains.items():
            writer.append(SpikeTimes(unit, times_s))
        for event in _binned(stimulus, levels, counts, units, timeline):
            writer.append(event)
        writer.append(Action("stop", 0.0, len(counts) / timeline.rate_hz, "imported"))
    return remarks


def as_frames(stimulus: NDArray) -> NDArray:
    """(frames, rows, cols), from that or from (frames, bars)."""
    if stimulus.ndim not in (2, 3) or stimulus.size == 0:
        raise RigtoolError(
            f"The stimulus has shape {stimulus.shape}. It must be (frames, rows, cols), or "
            "(frames, bars). Average any colour axis first."
        )
    return stimulus[:, np.newaxis] if stimulus.ndim == 2 else stimulus


def as_counts(counts: NDArray, frames: int) -> Floats:
    """(frames, units), from that, its transpose or (frames,)."""
    if counts.ndim == 1:
        counts = counts[:, np.newaxis]
    if counts.ndim == 2 and len(counts) != frames == counts.shape[1]:
        counts = counts.T
    if counts.ndim != 2 or len(counts) != frames or not counts.size:
        raise RigtoolError(
            f"The stimulus has {frames} frames, but the counts have shape {counts.shape}. They "
            "must be (frames,) or (frames, units). If they are spike times, give them as such."
        )
    values = _numbers(counts, "The counts")
    if values.min() < 0:
        raise RigtoolError("Some counts are negative. Give the number of spikes in each frame.")
    return values


def make_timeline(frames: int, rate_hz: float | None, times_s: NDArray | None) -> Timeline:
    if times_s is None:
        if rate_hz is None or not 0 < rate_hz < math.inf:
            raise RigtoolError("Give a frame rate above zero, in hertz, or the frames' times.")
        edges_s, follows = np.arange(frames + 1) / rate_hz, np.arange(frames) > 0
        return Timeline(edges_s[:-1], edges_s[1:], np.arange(frames), follows, rate_hz)
    if rate_hz is not None:
        raise RigtoolError("Give either a frame rate or the frames' times, and not both.")
    edges_s = _numbers(times_s, "The frame times").ravel()
    if len(edges_s) not in (frames, frames + 1) or len(edges_s) < 2:
        raise RigtoolError(
            f"The stimulus has {frames} frames, but there are {len(edges_s)} frame times. "
            "Give each frame's onset, and if you like the end of the last."
        )
    lengths_s = np.diff(edges_s)
    if lengths_s.min() <= 0:
        raise RigtoolError(
            f"Frame time {lengths_s.argmin() + 1} is not later than the one before it. "
            "Give the onsets in the order that the frames were shown."
        )
    period_s = float(np.median(lengths_s))
    lengths_s = np.append(lengths_s, period_s)[:frames]
    repeats = np.rint(lengths_s / period_s).clip(1).astype(int)
    broken = repeats > _LONGEST_HOLD_FRAMES
    repeats[broken], lengths_s[broken] = 1, period_s
    image = np.repeat(np.arange(frames), repeats)
    nth = np.arange(len(image)) - (np.cumsum(repeats) - repeats)[image]
    step_s = (lengths_s / repeats)[image]
    start_s, follows = edges_s[image] + nth * step_s, np.append(False, ~broken[image[:-1]])
    end_s = np.where(np.roll(follows, -1), np.roll(start_s, -1), start_s + step_s)
    return Timeline(start_s, end_s, image, follows, 1 / float(step_s.mean()))


def _numbers(values: NDArray, name: str) -> Floats:
    if values.dtype.kind not in "biuf":
        raise RigtoolError(f"{name} are not plain numbers ({values.dtype}). Save them as numbers.")
    bad = ~np.isfinite(values)
    if bad.any():
        raise RigtoolError(
            f"{name} hold {bad.sum()} NaN or infinite value(s), the first at index "
            f"{np.argwhere(bad)[0].tolist()}. Remove or replace them."
        )
    return np.array(values, np.float64)


def _train(unit: str, times_s: NDArray) -> Floats:
    times_s = np.asarray(times_s)
    if sum(side > 1 for side in times_s.shape) > 1:
        raise RigtoolError(
            f"The spike times of unit {unit} have shape {times_s.shape}. Give one list of times "
            "for each unit: a MATLAB cell array, or one array for each unit in an .npz file."
        )
    return np.sort(_numbers(times_s, f"The spike times of unit {unit}").ravel())


def _count(trains: dict[str, Floats], timeline: Timeline) -> Floats:
    if not trains:
        raise RigtoolError("There are no units. Give the spike times of at least one.")
    columns = [
        np.searchsorted(times_s, timeline.end_s) - np.searchsorted(times_s, timeline.start_s)
        for times_s in trains.values()
    ]
    return np.column_stack(columns).astype(np.float64)


def _remarks(timeline: Timeline, images: int, units: list[str], counts: Floats) -> list[str]:
    remarks = [f"{len(units)} unit(s), {counts.sum():.0f} spikes"]
    if held := len(timeline.image) - images:
        remarks.append(f"{held} dropped flip(s): the image before each is counted again")
    if breaks := int((~timeline.follows).sum()) - 1:
        remarks.append(f"{breaks} break(s) in the frame times are left out")
    if silent := [unit for unit, total in zip(units, counts.sum(0), strict=True) if not total]:
        remarks.append(f"no spikes during the stimulus from unit(s) {', '.join(silent)}")
    return remarks


def _binned(
    stimulus: NDArray, levels: Levels, counts: Floats, units: list[str], timeline: Timeline
) -> Iterator[Binned]:
    step = max(1, min(4096, _CHUNK_VALUES // max(stimulus[0].size, len(units))))
    starts = sorted({*range(0, len(counts), step), *np.flatnonzero(~timeline.follows).tolist()})
    for start, stop in zip(starts, [*starts[1:], len(counts)], strict=True):
        yield Binned(
            onset_s=timeline.start_s[start:stop],
            frames=levels.contrast(stimulus[timeline.image[start:stop]]),
            counts=counts[start:stop].astype(np.float32),
            units=units,
            follows=bool(timeline.follows[start]),
        )
