"""Makes a session from a stimulus array, and counts or spike times."""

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
from rigtool.io.importing.positions import match_positions
from rigtool.io.importing.timeline import Timeline
from rigtool.io.readers.positions import PositionTable
from rigtool.io.readers.trains import as_train, list_names
from rigtool.io.readers.unit_names import numbered_names
from rigtool.session.frame_stream import UNITS_WITHOUT_FRAMES
from rigtool.session.header import Header
from rigtool.session.store import LABELS, check_folder_is_empty
from rigtool.session.writer import SessionWriter
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.base import validate
from stimuli.base import StimulusError
from stimuli.levels import Levels, find_levels

# One stored event holds at most so many frames, and so many values of stimulus or of counts.
_MAX_EVENT_FRAMES = 4096
_MAX_EVENT_VALUES = 1 << 18


@dataclass(frozen=True)
class Responses:
    """The spikes to import: either `counts` or `times_s`.

    Attributes:
        counts: (images, units), its transpose, or (images,).
        times_s: by unit, on the frames' clock.
        names: those of the columns of `counts`, if they have any.
        labels: by unit, such as "good".
        first_known_frame: for each unit that appeared late, an index into the timeline. Its
            counts before that frame are not known.
        positions: where the units were recorded, as `match_positions` takes it.
    """

    counts: NDArray | None = None
    times_s: Mapping[str, NDArray] | None = None
    names: Sequence[str] = ()
    labels: dict[str, str] = field(default_factory=dict)
    first_known_frame: Mapping[str, int] = field(default_factory=dict)
    positions: PositionTable | Path | None = None


@dataclass(frozen=True)
class _CountTable:
    """The counts in each frame of the timeline, with units in their order of appearance.

    Attributes:
        counts: (frames, units), zero before a unit's first known frame.
        first_known_frame: (units,), rising.
    """

    units: list[str]
    counts: Floats
    first_known_frame: NDArray[np.intp]

    def known_units(self, frame: int) -> int:
        """Return how many units have appeared by this frame."""
        return int(np.searchsorted(self.first_known_frame, frame, "right"))


@dataclass(frozen=True)
class PlannedSession:
    """A session whose parts have all been checked, and which has yet to be written.

    Attributes:
        stimulus_remark, remarks: for the user, on the stimulus and on all the rest.
        spikes: by unit, how many fell during the stimulus.
    """

    header: Header
    events: Iterator[Event]
    labels: dict[str, str]
    stimulus_remark: str
    remarks: list[str]
    spikes: dict[str, int]

    def write(self, out: Path) -> None:
        """Write the session, or else remove it: half an import would pass for a short recording."""
        writer = None
        folder_existed = out.exists()
        try:
            with SessionWriter(out, self.header) as writer:
                writer.attach(LABELS, self.labels)
                for event in self.events:
                    writer.append(event)
        except BaseException:
            if writer:
                writer.discard(keep_folder=folder_existed)
            raise


def import_session(
    out: Path, stimulus: NDArray, timeline: Timeline, responses: Responses, size_deg: float | None
) -> list[str]:
    """Write a session in `out`, as `plan_session` makes it, and return remarks on the data."""
    check_folder_is_empty(out)
    session = plan_session(stimulus, timeline, responses, size_deg=size_deg)
    session.write(out)
    return [session.stimulus_remark, *session.remarks]


def plan_session(
    stimulus: NDArray,
    timeline: Timeline,
    responses: Responses,
    *,
    order: NDArray[np.intp] | None = None,
    levels: Levels | None = None,
    size_deg: float | None = None,
    settings: dict[str, Any] | None = None,
) -> PlannedSession:
    """Check the data and fit it together, without writing anything.

    Args:
        stimulus: (images, rows, cols).
        order: (presentations,), the image that each showed, or a negative number for a grey
            screen. The timeline and the counts then go by presentation. By default each image is
            shown once, in turn.
        levels: the stimulus' black and white; by default they are found from its range.
        size_deg: the stimulus' width.
        settings: keys of the session's header, where they are known.
    """
    _, rows, cols = stimulus.shape
    order = np.arange(len(stimulus)) if order is None else order
    images = len(order)
    settings = settings or {}
    if size_deg is not None and not 0 < size_deg < math.inf:
        raise RigtoolError(f"The stimulus cannot be {size_deg} degrees wide. Give a positive size.")
    analysis = validate(AnalysisSettings, settings.get("analysis", {}), "The analysis' settings")
    analysis = analysis.at_rate(timeline.rate_hz)
    check_analysis((rows, cols), analysis.lags)
    check_array("The stimulus", (images, rows, cols), 4)
    trains = {
        str(unit): as_train(unit, times_s) for unit, times_s in (responses.times_s or {}).items()
    }
    units, counts = _count_spikes(responses, trains, timeline, images)
    check_analysis((rows, cols), analysis.lags, len(units), analysis.features)
    table = _in_order_of_appearance(units, counts, responses.first_known_frame)
    try:
        shown = np.unique(order[order >= 0])
        # It also refuses any NaN.
        found_levels = find_levels(stimulus if len(shown) == len(stimulus) else stimulus[shown])
    except StimulusError as error:
        raise RigtoolError(str(error)) from None
    levels = levels or found_levels

    geometry = settings.get("geometry", {"rows": rows, "cols": cols})
    if size_deg:
        height_deg = size_deg * (rows / cols if rows > 1 else 1)
        geometry = {"rows": rows, "cols": cols, "size_deg": (size_deg, height_deg)}
    source = {**settings.get("source", {}), "black": levels.black, "white": levels.white}
    if units_without_frames := table.units[table.known_units(len(counts) - 1) :]:
        source[UNITS_WITHOUT_FRAMES] = units_without_frames
    duration_s = len(counts) / timeline.rate_hz
    header_keys = {
        "mode": "import",
        "limit_s": duration_s,
        **settings,
        "analysis": analysis,
        "geometry": geometry,
        "frame_rate_hz": timeline.rate_hz,
        "source": source,
    }
    position_remarks: list[str] = []
    if responses.positions:
        header_keys["positions"], position_remarks = match_positions(responses.positions, units)
    header = validate(Header, header_keys, "The imported settings")
    events = itertools.chain(
        (SpikeTimes(unit, times_s) for unit, times_s in trains.items()),
        _frame_events(stimulus, order[timeline.image], levels, table, timeline),
        [Action("stop", 0.0, duration_s, "imported")],
    )
    spikes = np.rint(table.counts.sum(axis=0)).astype(int).tolist()
    return PlannedSession(
        header,
        events,
        responses.labels,
        f"{images} frames of {rows} x {cols} at {timeline.rate_hz:.4g} Hz; "
        f"{levels.black:g} read as black and {levels.white:g} as white",
        _remarks(timeline, table, sum(map(len, trains.values()))) + position_remarks,
        dict(zip(table.units, spikes, strict=True)),
    )


def silent_remark(units: Sequence[str], spikes: NDArray) -> list[str]:
    """Return a remark that names the units with no spikes, or no remark if there are none.

    Args:
        spikes: (units,), how many each has.
    """
    silent = [unit for unit, count in zip(units, spikes, strict=True) if not count]
    if not silent:
        return []
    return [f"silent unit(s), with no spikes during the stimulus: {list_names(silent)}"]


def _count_spikes(
    responses: Responses, trains: dict[str, Floats], timeline: Timeline, images: int
) -> tuple[list[str], Floats]:
    """Return the units' names, and their counts in the timeline's frames, (frames, units)."""
    if (responses.counts is None) == (responses.times_s is None):
        raise RigtoolError("Give either counts or spike times, and not both.")
    if responses.counts is not None:
        counts = as_counts(responses.counts, images)
        numbered = numbered_names(counts.shape[1])
        units = list(responses.names) if len(responses.names) == len(numbered) else numbered
        # Where an image stayed up, its count is shared between the frames that it filled.
        frames_filled = np.bincount(timeline.image)[timeline.image, np.newaxis]
        return units, counts[timeline.image] / frames_filled
    if not trains:
        raise RigtoolError("There are no units. Give the spike times of at least one.")
    check_array("The counts", (len(timeline.image), len(trains)), 8)
    counts = np.empty((len(timeline.image), len(trains)))
    for column, times_s in enumerate(trains.values()):
        before_end = np.searchsorted(times_s, timeline.end_s)
        counts[:, column] = before_end - np.searchsorted(times_s, timeline.start_s)
    return list(trains), counts


def _in_order_of_appearance(
    units: list[str], counts: Floats, first_known_frame: Mapping[str, int]
) -> _CountTable:
    """Put late units last, since a session's list of units can only grow at its end."""
    first_frames = np.array([first_known_frame.get(unit, 0) for unit in units], np.intp)
    if not first_frames.any():
        return _CountTable(units, counts, first_frames)
    known = np.greater_equal.outer(np.arange(len(counts)), first_frames)
    order = np.argsort(first_frames, kind="stable")
    return _CountTable(
        [units[column] for column in order], (counts * known)[:, order], first_frames[order]
    )


def _remarks(timeline: Timeline, table: _CountTable, given_spikes: int) -> list[str]:
    counts = table.counts
    remarks = [f"{len(table.units)} unit(s), {counts.sum():.0f} spikes"]
    if late_units := np.count_nonzero(table.first_known_frame):
        remarks.append(f"{late_units} unit(s) appeared late: their earlier time is left out")
    if (outside := given_spikes - round(counts.sum())) > 0:
        remarks.append(f"{outside} spike(s) fell outside the stimulus and are not counted")
    if dropped_flips := len(timeline.image) - len(np.unique(timeline.image)):
        remarks.append(f"{dropped_flips} dropped flip(s): the image before each is counted again")
    if breaks := int((~timeline.follows).sum()) - 1:
        remarks.append(f"{breaks} break(s) in the frame times are left out")
    fired = np.flatnonzero(counts.any(axis=1))
    if len(fired) >= 100:
        usual_interval = np.ptp(fired) / len(fired)
        silent_frames = max(fired[0] - table.first_known_frame[0], len(counts) - 1 - fired[-1])
        # A silence of 50 usual intervals, at either end, does not come by chance.
        if silent_frames > max(50 * usual_interval, 0.1 * len(counts)):
            remarks.append(
                f"the spikes span only frames {fired[0] + 1} to {fired[-1] + 1} of {len(counts)}: "
                "check the frame rate, and that both files are whole"
            )
    return remarks + silent_remark(table.units, counts.sum(axis=0))


def _frame_events(
    stimulus: NDArray,
    image: NDArray[np.intp],
    levels: Levels,
    table: _CountTable,
    timeline: Timeline,
) -> Iterator[Event]:
    """Yield trials and frames. A new event begins at each gap, each trial and each late unit.

    Args:
        image: (frames,), each one's index into the stimulus, or a negative number for grey.
    """
    total = len(table.counts)
    values_per_frame = max(stimulus[0].size, len(table.units))
    event_frames = max(1, min(_MAX_EVENT_FRAMES, _MAX_EVENT_VALUES // values_per_frame))
    trials = _trials_from_roles(timeline)
    boundaries = {
        *range(0, total, event_frames),
        *np.flatnonzero(~timeline.follows).tolist(),
        *trials,
        *table.first_known_frame.tolist(),
        total,
    }
    progress = ProgressLine()
    trial_number = 0
    trial_start = 0
    for start, stop in itertools.pairwise(sorted(boundaries)):
        if trial := trials.get(start):
            trial_number = trial.number
            trial_start = start
            yield trial
        known_units = table.known_units(start)
        frames = levels.contrast(stimulus[image[start:stop].clip(0)])
        frames[image[start:stop] < 0] = 0
        yield BinnedFrames(
            onset_s=timeline.start_s[start:stop],
            frames=frames,
            counts=table.counts[start:stop, :known_units].astype(np.float32),
            units=table.units[:known_units],
            follows=bool(timeline.follows[start]),
            trial=trial_number,
            step=start - trial_start if trial_number else 0,
            end_s=float(timeline.end_s[stop - 1]),
        )
        progress.show(f"Writing frame {stop} of {total}")
    progress.clear()


def _trials_from_roles(timeline: Timeline) -> dict[int, Trial]:
    """Return trials, by their first frame, that give each frame the role that it had.

    Each is some frames that are not analysed, and then a run of frames with one role. If that run
    is missing, it is a blank trial.
    """
    roles = timeline.role
    if roles is None:
        return {}
    run_ended = (roles[1:] != roles[:-1]) & (roles[:-1] != "")
    opens_trial = np.append(True, run_ended) | ~timeline.follows
    if timeline.borders_blank is not None:
        opens_trial |= timeline.borders_blank
    starts = np.flatnonzero(opens_trial).tolist()
    trials = {}
    for number, (start, stop) in enumerate(itertools.pairwise([*starts, len(roles)]), 1):
        role = str(roles[stop - 1])
        trials[start] = Trial(
            number,
            scene=-1,
            first=start,
            frames=stop - start if role else 0,
            blank_frames=0 if role else stop - start,
            discard_frames=int((roles[start:stop] == "").sum()) if role else 0,
            role=role or "training",
        )
    return trials
