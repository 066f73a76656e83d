"""Making a session from a stimulus array and counts or spike times."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, as_counts
from rigtool.core.console import ProgressLine
from rigtool.core.errors import RigtoolError
from rigtool.core.events import Action, BinnedFrames, Event, SpikeTimes, Trial
from rigtool.core.limits import check_analysis, check_array
from rigtool.io.importing.timeline import Timeline
from rigtool.io.readers.trains import as_train
from rigtool.session.header import Header
from rigtool.session.store import LABELS, check_folder_is_empty
from rigtool.session.writer import SessionWriter
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.base import validate
from stimuli.base import StimulusError
from stimuli.levels import Levels, find_levels

_CHUNK_VALUES = 1 << 18
_MOST_NAMED = 20


@dataclass(frozen=True)
class Responses:
    """Either `counts`, with `names` for its units if they have any, or `times_s` by unit."""

    counts: NDArray | None = None
    times_s: Mapping[str, NDArray] | None = None
    names: Sequence[str] = ()
    labels: dict[str, str] = field(default_factory=dict)


def import_session(
    out: Path,
    stimulus: NDArray,
    timeline: Timeline,
    responses: Responses,
    *,
    levels: Levels | None = None,
    size_deg: float | None = None,
    settings: dict[str, Any] | None = None,
) -> list[str]:
    """Write a session from (frames, rows, cols). Returns remarks on how the data was read.

    Args:
        settings: keys of the session's header, where they are known.
    """
    check_folder_is_empty(out)
    (_, rows, cols), settings = stimulus.shape, settings or {}
    if size_deg is not None and not 0 < size_deg < math.inf:
        raise RigtoolError(f"The stimulus cannot be {size_deg} degrees wide. Give a positive size.")
    analysis = validate(AnalysisSettings, settings.get("analysis", {}), "The analysis' settings")
    check_analysis((rows, cols), analysis.lags)
    check_array("The stimulus", stimulus.shape, 4)
    trains = {str(unit): as_train(unit, own) for unit, own in (responses.times_s or {}).items()}
    units, counts = _counts(responses, trains, timeline, len(stimulus))
    check_analysis((rows, cols), analysis.lags, len(units), analysis.features)
    try:
        found = find_levels(stimulus)  # It also finds any NaN.
    except StimulusError as error:
        raise RigtoolError(str(error)) from None
    levels = levels or found

    geometry = settings.get("geometry", {"rows": rows, "cols": cols})
    if size_deg:
        height_deg = size_deg * (rows / cols if rows > 1 else 1)
        geometry = {"rows": rows, "cols": cols, "size_deg": (size_deg, height_deg)}
    table = {
        "mode": "import",
        "limit_s": len(counts) / timeline.rate_hz,
        **settings,
        "geometry": geometry,
        "frame_rate_hz": timeline.rate_hz,
        "source": {**settings.get("source", {}), "black": levels.black, "white": levels.white},
    }
    events = itertools.chain(
        (SpikeTimes(unit, times_s) for unit, times_s in trains.items()),
        _frames(stimulus, levels, counts, units, timeline),
        [Action("stop", 0.0, len(counts) / timeline.rate_hz, "imported")],
    )
    _write(out, validate(Header, table, "The imported settings"), events, responses.labels)
    return [
        f"{len(stimulus)} frames of {rows} x {cols} at {timeline.rate_hz:.4g} Hz; "
        f"{levels.black:g} read as black and {levels.white:g} as white",
        *_remarks(timeline, len(stimulus), units, counts, sum(map(len, trains.values()))),
    ]


def silent_remark(units: Sequence[str], spikes: NDArray) -> list[str]:
    silent = [unit for unit, count in zip(units, spikes, strict=True) if not count]
    more = f" and {len(silent) - _MOST_NAMED} more" * (len(silent) > _MOST_NAMED)
    named = ", ".join(silent[:_MOST_NAMED]) + more
    return [f"silent unit(s), with no spikes during the stimulus: {named}"] * bool(silent)


def _counts(
    responses: Responses, trains: dict[str, Floats], timeline: Timeline, images: int
) -> tuple[list[str], Floats]:
    if (responses.counts is None) == (responses.times_s is None):
        raise RigtoolError("Give either counts or spike times, and not both.")
    if responses.counts is not None:
        counts = as_counts(responses.counts, images)
        numbered = [str(unit + 1) for unit in range(counts.shape[1])]
        units = list(responses.names) if len(responses.names) == len(numbered) else numbered
        # Where an image stayed up, its count is shared between the frames that it filled.
        shares = np.bincount(timeline.image)[timeline.image, np.newaxis]
        return units, counts[timeline.image] / shares
    if not trains:
        raise RigtoolError("There are no units. Give the spike times of at least one.")
    check_array("The counts", (len(timeline.image), len(trains)), 8)
    counts = np.empty((len(timeline.image), len(trains)))
    for column, own in zip(counts.T, trains.values(), strict=True):
        column[:] = np.searchsorted(own, timeline.end_s) - np.searchsorted(own, timeline.start_s)
    return list(trains), counts


def _remarks(
    timeline: Timeline, images: int, units: list[str], counts: Floats, spikes: int
) -> list[str]:
    remarks = [f"{len(units)} unit(s), {counts.sum():.0f} spikes"]
    if (outside := spikes - round(counts.sum())) > 0:
        remarks.append(f"{outside} spike(s) fell outside the stimulus and are not counted")
    if held := len(timeline.image) - images:
        remarks.append(f"{held} dropped flip(s): the image before each is counted again")
    if breaks := int((~timeline.follows).sum()) - 1:
        remarks.append(f"{breaks} break(s) in the frame times are left out")
    if (fired := np.flatnonzero(counts.any(axis=1))).size >= 100:
        # A silence of 50 usual intervals does not come by chance.
        usual, idle = np.ptp(fired) / len(fired), max(fired[0], len(counts) - 1 - fired[-1])
        if idle > max(50 * usual, 0.1 * len(counts)):
            remarks.append(
                f"the spikes span only frames {fired[0] + 1} to {fired[-1] + 1} of {len(counts)}: "
                "check the frame rate, and that both files are whole"
            )
    return remarks + silent_remark(units, counts.sum(axis=0))


def _frames(
    stimulus: NDArray, levels: Levels, counts: Floats, units: list[str], timeline: Timeline
) -> Iterator[Event]:
    step = max(1, min(4096, _CHUNK_VALUES // max(stimulus[0].size, len(units))))
    trials, progress = dict(_trials(timeline)), ProgressLine()
    gaps, number, first = np.flatnonzero(~timeline.follows).tolist(), 0, 0
    starts = sorted({*range(0, len(counts), step), *gaps, *trials})
    for start, stop in itertools.pairwise([*starts, len(counts)]):
        if trial := trials.get(start):
            number, first = trial.number, start
            yield trial
        yield BinnedFrames(
            onset_s=timeline.start_s[start:stop],
            frames=levels.contrast(stimulus[timeline.image[start:stop]]),
            counts=counts[start:stop].astype(np.float32),
            units=units,
            follows=bool(timeline.follows[start]),
            trial=number,
            step=(start - first) * bool(number),
            end_s=float(timeline.end_s[stop - 1]),
        )
        progress.show(f"Writing frame {stop} of {len(counts)}")
    progress.clear()


def _trials(timeline: Timeline) -> Iterator[tuple[int, Trial]]:
    """By first frame. Each is some frames that are not analysed, then a run of one role."""
    if (role := timeline.role) is None:
        return
    ended = (role[1:] != role[:-1]) & (role[:-1] != "")
    starts = np.flatnonzero(np.append(True, ended) | ~timeline.follows).tolist()
    for number, (start, stop) in enumerate(itertools.pairwise([*starts, len(role)]), 1):
        own, discarded = str(role[stop - 1]), int((role[start:stop] == "").sum())
        frames = (stop - start) * bool(own)
        yield start, Trial(number, -1, start, frames, 0, discarded, own or "training")


def _write(out: Path, header: Header, events: Iterator[Event], labels: dict[str, str]) -> None:
    """Half an import would pass for a short recording, so it is removed."""
    writer, was_there = None, out.exists()
    try:
        with SessionWriter(out, header) as writer:
            writer.attach(LABELS, labels)
            for event in events:
                writer.append(event)
    except BaseException:
        if writer:
            writer.discard(keep_folder=was_there)
        raise
