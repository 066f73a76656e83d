"""What the readers of acquisition systems' own formats give, and the steps that they share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.trains import DigitalLine, Times

SORTED, UNSORTED = "sorted", "unsorted"
# A channel of events with no more values than this also gives a line for each value.
_MAX_EVENT_VALUES = 8
# Blocks of voltage follow each other if they are no further apart than this, or than this share of
# a block. Time stamps jitter, and a file's rate may be rounded.
_MAX_JITTER_S, _MAX_JITTER_SHARE = 0.002, 0.05
_ROUNDING_S = 1e-5
# Spikes may be saved for this long before the voltage begins, or after it ends.
_MAX_OVERHANG_S = 1.0
# Voltage that begins within this time of the clock's zero is taken to begin with it.
_MAX_LATE_START_S = 0.1


@dataclass(frozen=True)
class Unit:
    """One unit's spikes.

    Attributes:
        label: what the format says of its number, such as "unsorted"; or "".
        groups: the names of what it is part of, such as its channel and its store.
    """

    name: str
    times_s: Times
    label: str = ""
    groups: tuple[str, ...] = ()


@dataclass(frozen=True)
class VoltageBlocks:
    """When a channel's continuous voltage was saved.

    Attributes:
        start_s: (blocks,), in order, the time of each block's first sample.
        samples: (blocks,), how many each holds.
    """

    start_s: Times
    samples: NDArray[np.int64]
    rate_hz: float

    def first_blocks(self) -> NDArray[np.intp]:
        """Return the index of the first block, and of the first after each pause."""
        length_s = self.samples[:-1] / self.rate_hz
        jitter_s = np.maximum(_MAX_JITTER_S, _MAX_JITTER_SHARE * length_s.clip(max=1))
        return np.flatnonzero(np.append(True, np.diff(self.start_s) - length_s > jitter_s))

    def spans_s(self) -> Times:
        """Return (spans, 2), the start and the end of each unbroken stretch."""
        first = self.first_blocks()
        last = np.append(first[1:], len(self.samples)) - 1
        end_s = self.start_s[last] + self.samples[last] / self.rate_hz
        return np.column_stack([self.start_s[first] - _ROUNDING_S, end_s + _ROUNDING_S])

    def times_s(self, rows: NDArray[np.int64]) -> Times:
        """Return the times of samples that are counted through all the blocks, from 0."""
        first_rows = np.cumsum(self.samples) - self.samples
        block = (np.searchsorted(first_rows, rows, "right") - 1).clip(min=0)
        return self.start_s[block] + (rows - first_rows[block]) / self.rate_hz


@dataclass
class VendorRecording:
    """A recording's spikes and events, in seconds on one clock.

    Attributes:
        spans_s: (spans, 2), in order, when the system was recording; None if the files do not say.
        voltage: that of the fastest channel, if its place on the clock can be read.
        stream: the one that the spikes and the voltage are on, in a format that names streams.
        segment: which of several, each with a clock of its own, this is; from 1.
        origin_s: the system's own time stamp at time 0.
        start_s: when the recording began, if `--start-sample` can move that.
        ticks_hz: the rate at which that flag then counts.
        remarks: for the user, on how the spikes were read.
        other_parts: what else the files hold.
    """

    units: list[Unit] = field(default_factory=list)
    lines: dict[str, DigitalLine] = field(default_factory=dict)
    spans_s: Times | None = None
    voltage: VoltageBlocks | None = None
    stream: str | None = None
    segment: int = 1
    origin_s: float = 0.0
    start_s: float | None = None
    ticks_hz: float = 1.0
    remarks: list[str] = field(default_factory=list)
    other_parts: list[str] = field(default_factory=list)

    def known_s(self) -> Times | None:
        """Return (intervals, 2), outside which nothing was recorded; None if that is not known.

        The spikes overrule the spans, since voltage may be saved for only a part of the time.
        """
        if self.spans_s is None or not len(self.spans_s):
            return None
        spikes_s = np.sort(np.concatenate([np.empty(0), *(unit.times_s for unit in self.units)]))
        start_s, end_s = self.spans_s[0, 0], self.spans_s[-1, 1]
        first_s, last_s = spikes_s.min(initial=start_s), spikes_s.max(initial=end_s)
        if 0 < first_s < _MAX_LATE_START_S:
            first_s = start_s = 0.0
        bounds_s = [first_s if first_s > start_s - _MAX_OVERHANG_S else -np.inf]
        for stop_s, resume_s in zip(self.spans_s[:-1, 1], self.spans_s[1:, 0], strict=True):
            inside_s = spikes_s[slice(*np.searchsorted(spikes_s, [stop_s, resume_s]))]
            marks_s = np.concatenate([[stop_s], inside_s, [resume_s]])
            longest = int(np.diff(marks_s).argmax())
            if marks_s[longest + 1] - marks_s[longest] > (resume_s - stop_s) / 2 > 0:
                bounds_s += [marks_s[longest], marks_s[longest + 1]]
        bounds_s.append(last_s if last_s < end_s + _MAX_OVERHANG_S else np.inf)
        return np.reshape(bounds_s, (-1, 2)) if np.isfinite(bounds_s).any() else None


def map_records(path: Path, header_bytes: int, dtype: np.dtype, remarks: list[str]) -> NDArray:
    """Return the records after a file's header, and remark on a last one that is cut short."""
    count, rest = divmod(path.stat().st_size - header_bytes, dtype.itemsize)
    if count < 0:
        raise ValueError(f"{path.name} ends within its header")
    if rest:
        remarks.append(f"{path.name} ends within a record, which is left out. Is the file whole?")
    if not count:
        return np.zeros(0, dtype)
    return np.memmap(path, dtype, "r", header_bytes, (count,)).view(np.ndarray)


def record_type(size: int, **fields: tuple[int, str]) -> np.dtype:
    """Return the type of a record of `size` bytes, given the offset and the type of some fields."""
    offsets, formats = zip(*fields.values(), strict=True)
    return np.dtype({"names": [*fields], "formats": formats, "offsets": offsets, "itemsize": size})


def by_value(values: NDArray, items: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Yield each distinct whole number in `values`, in order, with the items that have it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    yield from zip(distinct.tolist(), np.split(items[order], starts[1:]), strict=False)


def choose_segment(path: Path, descriptions: Sequence[str], wanted: int | None) -> int:
    """Return the index of the segment that `--segment` names, or else of the only one."""
    if wanted is None and len(descriptions) == 1:
        return 0
    if wanted is not None and 1 <= wanted <= len(descriptions):
        return wanted - 1
    listing = "".join(f"\n  {n}: {text}" for n, text in enumerate(descriptions[:20], 1))
    if wanted is not None:
        raise RigtoolError(f"{path} has no segment {wanted}. Give --segment one of:{listing}")
    raise RigtoolError(
        f"The clock starts again in {path}, so its {len(descriptions)} segments cannot be joined. "
        f"Choose one with --segment N:{listing}"
    )


def spans_between(starts_s: Times, stops_s: Times) -> Times | None:
    """Return (spans, 2), given the times at which recording was started and stopped, if any."""
    marks = sorted([*((t, False) for t in stops_s), *((t, True) for t in starts_s)])
    if not marks:
        return None
    bounds_s = [] if marks[0][1] else [-np.inf]
    for time_s, is_start in marks:
        if is_start == (len(bounds_s) % 2 == 0):
            bounds_s.append(time_s)
    return np.reshape(bounds_s + [np.inf] * (len(bounds_s) % 2), (-1, 2))


def event_line(times_s: Times, secondary: bool = True) -> DigitalLine:
    """Return a line of events that neither rise nor fall."""
    return DigitalLine(np.sort(times_s), secondary=secondary)


def value_lines(
    name: str, times_s: Times, values: NDArray, secondary: bool = True
) -> dict[str, DigitalLine]:
    """Return a line named NAME/VALUE for each value of a channel of events, if it has a few."""
    distinct = np.unique(values)
    if not 1 < len(distinct) <= _MAX_EVENT_VALUES:
        return {}
    return {f"{name}/{v}": event_line(times_s[values == v], secondary) for v in distinct}


def port_lines(name: str, times_s: Times, words: NDArray) -> dict[str, DigitalLine]:
    """Return a digital port's lines, given the word that it had after each change.

    Each bit that changes is a line, such as NAME/bit0; all are low at first. NAME has every word,
    and NAME/nonzero those that begin a pulse if each code is followed by 0.
    """
    order = np.argsort(times_s, kind="stable")
    times_s, words = times_s[order], words[order].astype(np.int64)
    lines = {}
    for bit in range(16):
        level = (words >> bit) & 1
        changes = np.flatnonzero(np.diff(level, prepend=0))
        if len(changes) < 2:
            continue
        lengths_s = np.diff(times_s[changes])
        # If a line rests high, its pulses may begin as it falls. The user must then choose.
        rests_high = level[-1] and np.median(lengths_s[::2]) > 1.5 * np.median(lengths_s[1::2])
        rising = None if rests_high else level[changes] > 0
        lines[f"{name}/bit{bit}"] = DigitalLine(times_s[changes], rising)
    if words.any() and not words.all():
        lines[f"{name}/nonzero"] = event_line(times_s[words != 0])
    return lines | ({name: event_line(times_s)} if len(times_s) else {})
