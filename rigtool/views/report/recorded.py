"""What a report says of the recording itself: the live analysis, and the timing."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.events import Action, BinnedFrames, Event, Flip, Scene
from rigtool.core.grid import Grid
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.mapping.engine.whole_session import analyse_session
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader
from rigtool.views.snapshot.data import TrialsSnapshot
from rigtool.views.snapshot.trials import take_trials
from rigtool.views.summary import spikes_remark, timing_remarks
from rigtool.views.words import STATE_WORDS


@dataclass(frozen=True)
class LiveResult:
    """One unit, as the live analysis left it. `verdict_s` is NaN if there was no verdict."""

    label: str
    state: str
    verdict_s: float
    accuracy: float
    curves: dict[str, Floats]
    trials: list[TrialsSnapshot]


@dataclass(frozen=True)
class RecordingSummary:
    """Attributes:
    intervals_s: between the onsets of frames that followed one another.
    timing: (measure, value) rows.
    scene: the one whose map was fitted.
    """

    header: Header
    scene: Scene
    grid: Grid
    analysed_s: float
    live: dict[str, LiveResult]
    intervals_s: Floats
    timing: list[tuple[str, str]]
    remarks: list[str]
    actions: list[Action]


def replay_for_report(folder: Path, block: str | None, spikes: str | None) -> RecordingSummary:
    times_s: list[float] = []
    last: Flip | None = None

    def note_interval(event: Event) -> None:
        nonlocal last
        if isinstance(event, BinnedFrames):
            times_s.extend(np.diff(event.onset_s).tolist())
        elif isinstance(event, Flip):
            if last and last.frame is not None and event.seq == last.seq + 1:
                times_s.append(event.time_s - last.time_s)
            last = event

    with SessionReader(folder, spikes) as reader:
        engine, labels = analyse_session(reader, block, note_interval), reader.labels()
        actions = [action for action in reader.actions() if action.text]
    mapper, header, live = engine.mapper, engine.header, {}
    for unit, (name, state) in enumerate(zip(engine.units, unit_states(mapper), strict=True)):
        verdict = mapper.verdicts[unit]
        verdict_s = verdict.frame / engine.map.rate_hz if verdict else np.nan
        accuracy = float(mapper.progress.accuracy[0, unit])
        views = (
            take_trials(engine, group, unit)
            for group in engine.groups.values()
            if group.trial_responses.trials
        )
        trials = [view for view in views if view]
        live[name] = LiveResult(
            labels.get(name, ""),
            STATE_WORDS[state],
            verdict_s,
            accuracy,
            mapper.curves.of(unit),
            trials,
        )
    intervals_s = np.array(times_s or [np.nan])
    timing = _timing(engine, intervals_s)
    return RecordingSummary(
        header,
        engine.map.scene,
        engine.grid,
        mapper.time_s,
        live,
        intervals_s,
        timing,
        spikes_remark(engine) + timing_remarks(engine),
        actions,
    )


def _timing(engine: Engine, intervals_s: Floats) -> list[tuple[str, str]]:
    header, counts = engine.header, vars(engine.aligner.faults)
    source = {"import": "the imported times", "simulate": "a simulation"}.get(header.mode)
    source = source or ("a photodiode" if header.photodiode else "software clocks")
    low, middle, high = 1000 * np.quantile(intervals_s, [0.01, 0.5, 0.99])
    rows = [
        ("frames timed by", source),
        ("frames analysed", str(round(engine.time_s * header.frame_rate_hz))),
        ("frame interval, median", f"{middle:.2f} ms"),
        ("frame interval, 1st to 99th percentile", f"{low:.2f} to {high:.2f} ms"),
    ]
    if header.mode == "import":
        return rows
    return rows + [(name.replace("_", " "), str(count)) for name, count in counts.items()]
