"""What the banner and the status line say. No Qt here."""

import math

from rigtool.mapping.estimation.stopping import COMPLEX, CONVERGED, LOST, UNDECIDED
from rigtool.rig.bus.messages import PAUSED, READY, STARTING, STOPPED, Status
from rigtool.views import filter_images
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.words import STATE_WORDS, count_states

_BEHIND_S = 3.0


def banner(status: Status, snapshot: Snapshot | None, all_units: bool) -> tuple[str, str, bool]:
    """The text, its colour, and whether the colour fills the banner."""
    if status.alarm:
        return f"ALARM: {status.alarm}", filter_images.RED, True
    if status.state == STARTING:
        return f"WAITING: {status.notice or 'starting'}", filter_images.GREY, False
    if status.state == READY:
        return "READY: press Start", filter_images.BLUE, False
    prefix = {PAUSED: "PAUSED · ", STOPPED: "STOPPED · "}.get(status.state, "")
    if snapshot is None:
        return f"{prefix}NO UNITS YET", filter_images.GREY, False
    if snapshot.on_trials and status.state != STOPPED:
        return f"{prefix}{snapshot.block.upper()}", filter_images.BLUE, False
    if all_units:
        done = snapshot.states.count(CONVERGED)
        everyone = done == len(snapshot.units)
        text = f"{prefix}{done} of {len(snapshot.units)} CONVERGED"
        return text, filter_images.GREEN if everyone else filter_images.AMBER, everyone
    state = snapshot.states[snapshot.unit]
    text = _about_unit(snapshot, state, status.state == STOPPED)
    return prefix + text, filter_images.STATE_COLOURS[state], state != UNDECIDED


def _about_unit(snapshot: Snapshot, state: str, stopped: bool) -> str:
    if snapshot.verdict_s is not None:
        return f"{STATE_WORDS[state].upper()} at {snapshot.verdict_s:.0f} s"
    if state == LOST:
        return "UNIT LOST: it has stopped firing"
    if state == COMPLEX:
        return "COMPLEX CELL, mapped"
    if not snapshot.spikes:
        return "NO SPIKES from this unit"
    if math.isnan(snapshot.needed_s):
        return "UNDECIDED" if stopped else "SEARCHING for a field"
    text = f"{'UNDECIDED' if stopped else 'MAPPING'} · accuracy {snapshot.accuracy:.2f}"
    if stopped or snapshot.needed_s < 1:
        return text
    if snapshot.needed_s < 90:
        return f"{text} · about {snapshot.needed_s:.0f} s more"
    return f"{text} · about {snapshot.needed_s / 60:.0f} min more"


def models(snapshot: Snapshot) -> list[tuple[str, bool]]:
    """How well each model predicts, each with whether it is the best."""
    sure = [r if ok else -math.inf for r, ok in zip(snapshot.r, snapshot.predicts, strict=True)]
    return [
        (f"{name} r {r:.2f}" + " (best)" * (r == max(sure)), r == max(sure))
        if r > -math.inf
        else (f"{name}: no evidence", False)
        for name, r in zip(snapshot.models, sure, strict=True)
    ]


def facts(status: Status, snapshot: Snapshot | None, all_units: bool) -> list[tuple[str, bool]]:
    """The status line's items, each with whether it is a warning."""
    items = [(f"{_clock(status.stimulus_s)} of {_clock(status.duration_s)}", False)]
    if snapshot and all_units:
        items += [(text, False) for text in count_states(snapshot.states)]
    elif snapshot and not snapshot.on_trials:
        items.append((f"{snapshot.spikes:.0f} spikes", False))
        if snapshot.states[snapshot.unit] in (CONVERGED, COMPLEX):
            items.append((f"accuracy {snapshot.accuracy:.2f}", False))
            items += [("it has stopped firing", True)] * snapshot.lost
        if snapshot.true_cosine is not None:
            items.append((f"true cosine {snapshot.true_cosine:.2f}", False))
        if len(snapshot.units) > 1:
            done = snapshot.states.count(CONVERGED)
            items.append((f"{done} of {len(snapshot.units)} converged", False))
    items.append((f"{status.dropped} dropped", status.dropped > 0))
    if status.link and status.state != STOPPED:
        items.append((status.link, not status.link.startswith("link ok")))
    items += [(text, True) for text in status.warnings]
    if status.vsync is False:
        items.append(("no vsync", True))
    if snapshot:
        items += [(text, True) for text in snapshot.problems if not text.startswith("dropped")]
        behind_s = status.stimulus_s - snapshot.time_s - snapshot.left_out_s
        if behind_s > _BEHIND_S and not status.alarm and status.state != STOPPED:
            items.append((f"map is {behind_s:.0f} s behind", True))
    if status.state == STOPPED:
        items.append((status.notice, False))
    return items


def _clock(time_s: float) -> str:
    return "{}:{:02}".format(*divmod(round(time_s), 60))
