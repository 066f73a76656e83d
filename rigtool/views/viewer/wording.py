"""What the banner and the status line say, kept apart from Qt."""

import math
from typing import NamedTuple

from rigtool.mapping.engine.finding_names import LOCATED, MAPPED, MOSTLY_NONLINEAR
from rigtool.mapping.estimation.span import CUT_OFF, EARLY, LATE
from rigtool.mapping.estimation.stopping import COMPLEX, LOST, UNDECIDED
from rigtool.mapping.measures.tuning import MEASURES
from rigtool.rig.bus.messages import PAUSED, READY, STARTING, STOPPED, Status
from rigtool.views import colours
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.words import STATE_WORDS, count_mapped, count_states

# The status line warns when the analysis trails the stimulus by more than this.
_MAX_BEHIND_S = 3.0
_CENTRE = [list(MEASURES).index(name) for name in ("x_deg", "y_deg")]
_LONGER_SPAN = "replay with a longer --span"
_REMEDIES = {CUT_OFF: _LONGER_SPAN, LATE: _LONGER_SPAN, EARLY: "check the frames' timing"}


class Banner(NamedTuple):
    """The banner's text and colour. If `is_filled`, the colour is its background."""

    text: str
    colour: str
    is_filled: bool = False


def banner(status: Status, snapshot: Snapshot | None, all_units: bool) -> Banner:
    """Return the most important thing to say: of the run, of all units, or of the chosen one."""
    if status.alarm:
        return Banner(f"ALARM: {status.alarm}", colours.RED, is_filled=True)
    if status.state == STARTING:
        return Banner(f"WAITING: {status.notice or 'starting'}", colours.GREY)
    if status.state == READY:
        return Banner("READY: press Start", colours.BLUE)
    prefix = {PAUSED: "PAUSED · ", STOPPED: "STOPPED · "}.get(status.state, "")
    if snapshot is None:
        return Banner(f"{prefix}NO UNITS YET", colours.GREY)
    if snapshot.on_trials and status.state != STOPPED:
        return Banner(f"{prefix}{snapshot.block.upper()}", colours.BLUE)
    if all_units:
        located, mapped = snapshot.located_count, count_mapped(snapshot.states)
        if mapped == len(snapshot.units):
            return Banner(f"{prefix}{mapped} of {mapped} MAPPED", colours.GREEN, is_filled=True)
        text = f"{prefix}{located} of {len(snapshot.units)} LOCATED · {mapped} MAPPED"
        return Banner(text, colours.BLUE if located else colours.AMBER)
    state = snapshot.states[snapshot.unit]
    text = _describe_unit(snapshot, state, stopped=status.state == STOPPED)
    is_filled = state not in (UNDECIDED, LOCATED)
    return Banner(prefix + text, colours.STATE_COLOURS[state], is_filled)


def _describe_unit(snapshot: Snapshot, state: str, stopped: bool) -> str:
    if state == MOSTLY_NONLINEAR:
        return f"CONVERGED at {snapshot.verdict_s:.0f} s, but MOSTLY NONLINEAR"
    if state in _REMEDIES:
        return f"{STATE_WORDS[state].upper()}: {_REMEDIES[state]}"
    if snapshot.verdict_s is not None:
        return f"{STATE_WORDS[state].upper()} at {snapshot.verdict_s:.0f} s"
    if state == LOST:
        return "UNIT LOST: it has stopped firing"
    if state == COMPLEX:
        return f"COMPLEX CELL, MAPPED at {snapshot.mapped_s[snapshot.unit]:.0f} s"
    if not snapshot.spikes:
        return "NO SPIKES from this unit"
    can_forecast = not math.isnan(snapshot.needed_s)
    if state == LOCATED:
        text = _describe_place(snapshot)
    elif stopped:
        text = "UNDECIDED"
    else:
        text = "MAPPING" if can_forecast else "SEARCHING for a field"
    if not can_forecast:
        return text
    text += f" · accuracy {snapshot.accuracy:.2f}"
    if stopped or snapshot.needed_s < 1:
        return text
    if snapshot.needed_s < 90:
        return f"{text} · about {snapshot.needed_s:.0f} s more"
    return f"{text} · about {snapshot.needed_s / 60:.0f} min more"


def _describe_place(snapshot: Snapshot) -> str:
    x, y = snapshot.tuning[_CENTRE, 0].round(1) + 0.0  # Adding zero turns -0.0 into 0.0.
    if math.isnan(x):
        return "LOCATED"
    return f"LOCATED at ({x:.1f}, {y:.1f}){'°' if snapshot.length_unit == 'deg' else ''}"


def model_scores(snapshot: Snapshot) -> list[tuple[str, bool]]:
    """Return how well each model predicts the unit, as (text, is the best) pairs."""
    scores = [
        r if predicts else -math.inf
        for r, predicts in zip(snapshot.r, snapshot.predicts, strict=True)
    ]
    phrases = []
    for name, r in zip(snapshot.models, scores, strict=True):
        if not math.isfinite(r):
            phrases.append((f"{name}: no evidence", False))
        elif r == max(scores):
            phrases.append((f"{name} r {r:.2f} (best)", True))
        else:
            phrases.append((f"{name} r {r:.2f}", False))
    return phrases


def status_items(
    status: Status, snapshot: Snapshot | None, all_units: bool
) -> list[tuple[str, bool]]:
    """Return the status line's items, as (text, is a warning) pairs."""
    items = [(f"{_format_time(status.usable_s)} of {_format_time(status.duration_s)}", False)]
    if status.lost_s >= 1:
        items.append((f"{status.lost_s:.0f} s lost", True))
    if snapshot and all_units:
        items += [(text, False) for text in count_states(snapshot.states)]
    elif snapshot and not snapshot.on_trials:
        items += _unit_facts(snapshot)
    items.append((f"{status.dropped} dropped", status.dropped > 0))
    if status.link and status.state != STOPPED:
        items.append((status.link, not status.link.startswith("link ok")))
    items += [(text, True) for text in status.warnings]
    if status.vsync is False:
        items.append(("no vsync", True))
    if snapshot:
        if missed := sum(state in (CUT_OFF, LATE) for state in snapshot.states):
            items.append((f"{missed} unit(s) respond after the last lag: {_LONGER_SPAN}", True))
        # Dropped flips were counted above.
        items += [(text, True) for text in snapshot.problems if not text.startswith("dropped")]
        behind_s = status.stimulus_s - snapshot.time_s - snapshot.left_out_s
        if behind_s > _MAX_BEHIND_S and not status.alarm and status.state != STOPPED:
            items.append((f"map is {behind_s:.0f} s behind", True))
    if status.state == STOPPED:
        items.append((status.notice, False))
    return items


def _unit_facts(snapshot: Snapshot) -> list[tuple[str, bool]]:
    items = [(f"{snapshot.spikes:.0f} spikes", False)]
    if not math.isnan(located_s := snapshot.located_s[snapshot.unit]):
        items.append((f"located at {located_s:.0f} s", False))
    if snapshot.states[snapshot.unit] in MAPPED:
        items.append((f"accuracy {snapshot.accuracy:.2f}", False))
        if snapshot.lost:
            items.append(("it has stopped firing", True))
    if snapshot.true_cosine is not None:
        items.append((f"true cosine {snapshot.true_cosine:.2f}", False))
    if len(snapshot.units) > 1:
        located, mapped = snapshot.located_count, count_mapped(snapshot.states)
        items.append((f"{located} of {len(snapshot.units)} located, {mapped} mapped", False))
    return items


def _format_time(time_s: float) -> str:
    minutes, seconds = divmod(round(time_s), 60)
    return f"{minutes}:{seconds:02}"
