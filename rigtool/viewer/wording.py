"""What the banner and the status line say. No Qt here."""

from rigtool.bus.messages import PAUSED, READY, STARTING, STOPPED, Status
from rigtool.engine.snapshot import Snapshot
from rigtool.estimation.stopping import CONVERGED, UNDECIDED
from rigtool.results import views
from rigtool.results.summary import VERDICT_WORDS

RED = "#ff4d4d"
_BEHIND_S = 3.0


def banner(status: Status, snapshot: Snapshot | None) -> tuple[str, str, bool]:
    """The text, its colour, and whether the colour fills the banner."""
    if status.alarm:
        return f"ALARM: {status.alarm}", RED, True
    if status.state == STARTING:
        return f"WAITING: {status.notice or 'starting'}", views.GREY, False
    if status.state == READY:
        return "READY: press Start", views.BLUE, False
    prefix = {PAUSED: "PAUSED · ", STOPPED: "STOPPED · "}.get(status.state, "")
    if snapshot is None:
        return f"{prefix}NO UNITS YET", views.GREY, False
    verdict = snapshot.verdicts[snapshot.unit]
    colour = views.VERDICT_COLOURS[verdict]
    if verdict != UNDECIDED:
        return (
            f"{prefix}{VERDICT_WORDS[verdict].upper()} at {snapshot.verdict_s:.0f} s",
            colour,
            True,
        )
    if not snapshot.spikes:
        return f"{prefix}NO SPIKES from this unit", colour, False
    word = "UNDECIDED" if status.state == STOPPED else "MAPPING"
    return f"{prefix}{word} · accuracy {snapshot.latest('accuracy'):.2f}", colour, False


def facts(status: Status, snapshot: Snapshot | None) -> list[tuple[str, bool]]:
    """The status line's items, each with whether it is a warning."""
    items = [(f"{_clock(status.stimulus_s)} of {_clock(status.duration_s)}", False)]
    if snapshot:
        items.append((f"{snapshot.spikes:.0f} spikes", False))
        if snapshot.truth is not None and snapshot.truth.any():
            cosine = views.cosine(snapshot.rf[:, 0], snapshot.truth)
            items.append((f"true cosine {cosine:.2f}", False))
        if len(snapshot.units) > 1:
            done = snapshot.verdicts.count(CONVERGED)
            items.append((f"{done} of {len(snapshot.units)} converged", False))
    items.append((f"{status.dropped} dropped", status.dropped > 0))
    if status.link and status.state != STOPPED:
        items.append((status.link, status.link != "link ok"))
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
