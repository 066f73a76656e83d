"""What a report says of the recording itself: the live analysis, and the timing."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.events import Action, BinnedFrames, Event, Flip, Scene
from rigtool.core.grid import Grid
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.finding_names import MOSTLY_NONLINEAR
from rigtool.mapping.engine.findings import leading_model, unit_findings
from rigtool.mapping.engine.unit_results import (
    unit_envelope,
    unit_subfields,
    unit_tuning,
)
from rigtool.mapping.engine.whole_session import analyse_session
from rigtool.mapping.estimation.span import OUTSIDE_SPAN
from rigtool.mapping.estimation.stopping import COMPLEX
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader
from rigtool.views.snapshot.chosen_units import clearest_units
from rigtool.views.snapshot.data import ProbeSnapshot, TrialsSnapshot
from rigtool.views.snapshot.places import monitor_advice, unit_places
from rigtool.views.snapshot.population import unit_outline
from rigtool.views.snapshot.probe import ProbeSnapshots
from rigtool.views.snapshot.trials import take_trials
from rigtool.views.span_remarks import span_remarks, unit_span_remark
from rigtool.views.summary import resorted_remarks, timing_remarks
from rigtool.views.words import STATE_WORDS

SHARING_REMARK = (
    "These fields are not independent: the units helped to locate each other, through a prior that "
    "was learned from them all. Each verdict rests on the unit's own spikes, but a weak unit's "
    "place, size and latency lean towards the others'. Before testing how alike the fields are, "
    "turn analysis.share off, as rigtool replay --no-share does."
)


@dataclass(frozen=True)
class LiveResult:
    """One unit, as the live analysis left it.

    Attributes:
        label: the spike sorter's, such as "good" or "mua"; empty if it gave none.
        finding: as `unit_findings` gives it.
        state: the same in words.
        located_s, mapped_s: NaN if it never was.
        tuning, envelope, outline: from `unit_tuning`, `unit_envelope` and `unit_outline`.
        subfields, overlap: from `unit_subfields`.
        remarks: what to bear in mind about its verdict.
        verdict_s: NaN if there was no verdict.
        accuracy, curves: the main model's final accuracy, and its progress over time.
        trials: the unit's responses in each block that had trials.
    """

    label: str
    finding: str
    state: str
    located_s: float
    mapped_s: float
    tuning: Floats
    envelope: Floats
    outline: Floats
    subfields: Floats
    overlap: Floats
    remarks: list[str]
    verdict_s: float
    accuracy: float
    curves: dict[str, Floats]
    trials: list[TrialsSnapshot]


@dataclass(frozen=True)
class RecordingSummary:
    """A session as a replay finds it, apart from any offline fit.

    Attributes:
        scene, grid, analysed_s: those of the map that is reported.
        live: each unit's result, by name.
        intervals_s: between the onsets of consecutive frames; a single NaN if there were none.
        timing: the timing table's rows, as (measure, value).
        remarks: which spikes were used, and any reasons to doubt the timing.
        population_remarks: what to bear in mind when comparing units.
        actions: the notes and decisions.
        warnings: what to act on, such as a refused map or a response outside the span.
        probe: None unless some units have positions.
        clearest: the names of the located units, the best known first.
    """

    header: Header
    scene: Scene
    grid: Grid
    analysed_s: float
    live: dict[str, LiveResult]
    intervals_s: Floats
    timing: list[tuple[str, str]]
    remarks: list[str]
    population_remarks: list[str]
    actions: list[Action]
    warnings: list[str]
    probe: ProbeSnapshot | None
    clearest: list[str]


def replay_for_report(folder: Path, block: str | None, spikes: str | None) -> RecordingSummary:
    """Run the live analysis over a whole session, and collect what the report needs of it.

    Args:
        block: the block whose map is reported; None for the last.
        spikes: the name of a set of re-sorted spikes; None for the live ones.
    """
    intervals = _FrameIntervals()
    with SessionReader(folder, spikes) as reader:
        engine = analyse_session(reader, block, intervals.add)
        labels = reader.labels()
        actions = [action for action in reader.actions() if action.text]
    states = unit_findings(engine.mapper)
    is_shared = engine.header.analysis.share and len(engine.units) > 1
    live = {
        name: _live_result(engine, unit, states[unit], labels.get(name, ""))
        for unit, name in enumerate(engine.units)
    }
    intervals_s = np.array(intervals.intervals_s or [np.nan])
    places = unit_places(engine)
    warnings = [*engine.warnings().values(), *span_remarks(engine.mapper).values()]
    warnings.append(monitor_advice(engine, places))
    return RecordingSummary(
        header=engine.header,
        scene=engine.map.scene,
        grid=engine.grid,
        analysed_s=engine.mapper.time_s,
        live=live,
        intervals_s=intervals_s,
        timing=_timing_rows(engine, intervals_s),
        remarks=resorted_remarks(engine) + engine.withheld_verdicts() + timing_remarks(engine),
        population_remarks=[SHARING_REMARK] if is_shared else [],
        actions=actions,
        warnings=[warning for warning in warnings if warning],
        probe=ProbeSnapshots().take(engine, places),
        clearest=[engine.units[unit] for unit in clearest_units(engine)],
    )


class _FrameIntervals:
    """Collects the times between consecutive frames from a session's events."""

    def __init__(self) -> None:
        self.intervals_s: list[float] = []
        self._last_flip: Flip | None = None

    def add(self, event: Event) -> None:
        """Record the intervals that an event completes, if it is a flip or binned frames."""
        if isinstance(event, BinnedFrames):
            self.intervals_s.extend(np.diff(event.onset_s).tolist())
        elif isinstance(event, Flip):
            last = self._last_flip
            if last and last.frame is not None and event.seq == last.seq + 1:
                self.intervals_s.append(event.time_s - last.time_s)
            self._last_flip = event


def _live_result(engine: Engine, unit: int, state: str, label: str) -> LiveResult:
    mapper = engine.mapper
    verdict = mapper.verdicts[unit]
    trials = []
    for group in engine.groups.values():
        if group.trial_responses.trial_count and (responses := take_trials(engine, group, unit)):
            trials.append(responses)
    subfields, overlap = unit_subfields(mapper, unit)
    is_of_energy = state == COMPLEX and leading_model(mapper, unit) is mapper.energy
    history = engine.map.energy_history if is_of_energy else mapper.progress_history
    remarks = [_nonlinear_remark(engine, unit)] if state == MOSTLY_NONLINEAR else []
    if state in OUTSIDE_SPAN:
        remarks.append(unit_span_remark(mapper, unit, state))
    return LiveResult(
        label=label,
        finding=state,
        # A script may select on the one word "complex" in the table of units.
        state=state if state == COMPLEX else STATE_WORDS[state],
        located_s=float(mapper.located_s[unit]),
        mapped_s=float(mapper.mapped_s[unit]),
        tuning=unit_tuning(mapper, unit, engine.grid),
        envelope=unit_envelope(mapper, unit),
        outline=unit_outline(engine, unit),
        subfields=subfields,
        overlap=overlap,
        remarks=remarks,
        verdict_s=verdict.frame / engine.map.rate_hz if verdict else np.nan,
        accuracy=float(mapper.progress.accuracy[0, unit]),
        curves=history.unit_curves(unit),
        trials=trials,
    )


def _nonlinear_remark(engine: Engine, unit: int) -> str:
    progress = engine.mapper.progress
    best = progress.best_model[unit]
    return (
        "The live map converged in luminance, but it is the lesser part of this unit's response: "
        f"the {engine.mapper.models[best].name} model predicts with r "
        f"{progress.r[best, unit]:.2f}, and the linear one with {progress.r[0, unit]:.2f}."
    )


def _timing_rows(engine: Engine, intervals_s: Floats) -> list[tuple[str, str]]:
    header = engine.header
    if header.mode == "import":
        timed_by = "the imported times"
    elif header.mode == "simulate":
        timed_by = "a simulation"
    else:
        timed_by = "a photodiode" if header.photodiode else "software clocks"
    low_ms, median_ms, high_ms = 1000 * np.quantile(intervals_s, [0.01, 0.5, 0.99])
    rows = [
        ("frames timed by", timed_by),
        ("frames analysed", str(round(engine.time_s * header.frame_rate_hz))),
        ("frame interval, median", f"{median_ms:.2f} ms"),
        ("frame interval, 1st to 99th percentile", f"{low_ms:.2f} to {high_ms:.2f} ms"),
    ]
    if header.mode != "import":
        fault_counts = vars(engine.aligner.faults)
        rows += [(name.replace("_", " "), str(count)) for name, count in fault_counts.items()]
    return rows
