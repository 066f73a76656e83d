"""Puts re-sorted spikes on a session's clock: by the photodiode, or else by the live spikes.

Two clocks are involved: the session's, and that of the file of re-sorted spikes. `Knots` tie them
together, with the session's times in the first column and the file's in the second.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.io.importing.epochs import Epoch
from rigtool.io.readers.trains import DigitalLine
from rigtool.session.sync.code import Times
from rigtool.session.sync.matching import (
    EDGE_RULE,
    Knots,
    has_neighbour,
    match_clocks,
    match_spikes,
)

# An edge that comes this soon after another is a bounce.
_BOUNCE_S = 0.001
# The alignments by the photodiode and by the live spikes may differ by this much.
_MAX_DISAGREEMENT_S = 0.003
# Two lists of edges are compared only if their rates are within this factor.
_MAX_RATE_RATIO = 1.4
# Two pulse trains are one if they overlap for enough pulses, and most fall on the same sample.
_MIN_PULSES = 6
_MIN_SHARE_OF_PULSES = 0.9
_SAME_SAMPLE_S = 2e-5


@dataclass(frozen=True)
class Alignment:
    """How a file's clock is tied to that of one epoch of a session.

    Attributes:
        stretches: the knots of each time over which neither clock jumps.
        method: what it went by, in words.
        confirmed: the live spikes agree, so the file's unit of time is right too.
    """

    stretches: list[Knots]
    method: str
    confirmed: bool = False


def align(
    epoch: Epoch, spikes_s: Times, lines: dict[str, DigitalLine], own_clock: bool
) -> Alignment | None:
    """Tie a file's clock to an epoch's. Return None if nothing in the two matches.

    If the session's sample rate was wrong, the file may have the same wrong one or the true one.

    Args:
        spikes_s: the file's spikes, of all units together, sorted.
        lines: the file's digital lines, by name.
        own_clock: the session's photodiode was on another clock than its spikes.

    Raises:
        RigtoolError: the photodiode and the live spikes contradict each other.
    """
    lines = {name: line for name, line in lines.items() if not line.other_clock}
    alignment = _align_at_one_rate(epoch, spikes_s, lines, own_clock)
    if alignment or epoch.rate == 1:
        return alignment
    alignment = _align_at_one_rate(epoch.in_true_seconds(), spikes_s, lines, own_clock)
    if alignment is None:
        return None
    return replace(alignment, stretches=[knots * [epoch.rate, 1] for knots in alignment.stretches])


def _align_at_one_rate(
    epoch: Epoch, spikes_s: Times, lines: dict[str, DigitalLine], own_clock: bool
) -> Alignment | None:
    """Do as `align` does, for two clocks whose rates differ by no more than crystals do."""
    by_photodiode = _align_by_pulses(epoch, lines) if own_clock else _align_by_edges(epoch, lines)
    by_spikes = match_spikes(epoch.live_spikes_s(), spikes_s)
    if not by_photodiode:
        if not by_spikes:
            return None
        return Alignment(by_spikes, "their coincidence with the live spikes", confirmed=True)
    stretches, method = by_photodiode.stretches, by_photodiode.method
    if not by_spikes:
        return Alignment(stretches, f"{method}; no live spikes confirm it")
    late_s = _disagreement_s(by_spikes, stretches)
    if abs(late_s) > _MAX_DISAGREEMENT_S:
        raise RigtoolError(
            f"Aligned by the photodiode, the new spikes come {abs(late_s):.4f} s "
            f"{'after' if late_s > 0 else 'before'} the same spikes live. So the spikes and the "
            "edges do not count from the same moment. If the sorted file began later than the "
            "acquisition, give its first sample with --start-sample N; or set --offset-s."
        )
    return Alignment(stretches, f"{method}; the live spikes agree", confirmed=True)


def knots_for_offset(epoch: Epoch, offset_s: float) -> Knots:
    """Return knots around a whole epoch, for a file whose time 0 is `offset_s` in the session."""
    session_s = np.array([epoch.start_s - 1, epoch.end_s + 1])
    return np.column_stack([session_s, session_s - offset_s])


def _align_by_pulses(epoch: Epoch, lines: dict[str, DigitalLine]) -> Alignment | None:
    """Look for the session's pulse train, at the very same times, among the file's lines.

    A regular train cannot give an offset. But if it fits to the sample, there is none.
    """
    session_s = np.concatenate([np.empty(0), *(edges.times_s for edges in epoch.edges)])
    for name, line in lines.items():
        first_s = line.times_s.min(initial=np.inf)
        last_s = line.times_s.max(initial=-np.inf)
        overlap_s = session_s[(session_s >= first_s) & (session_s <= last_s)]
        if (
            len(overlap_s) >= _MIN_PULSES
            and has_neighbour(overlap_s, line.times_s, _SAME_SAMPLE_S).mean() > _MIN_SHARE_OF_PULSES
        ):
            method = f"the photodiode's pulse train in {name}"
            return Alignment([knots_for_offset(epoch, 0.0)], method)
    return None


def _align_by_edges(epoch: Epoch, lines: dict[str, DigitalLine]) -> Alignment | None:
    """Look for the photodiode's random code, at any offset, among the file's lines."""
    if not epoch.edges:
        return None
    times_s = np.concatenate([edges.times_s for edges in epoch.edges])
    rising = np.concatenate([edges.rising for edges in epoch.edges])
    kept = _without_bounces(times_s)
    times_s, rising = times_s[kept], rising[kept]
    for name, line in lines.items():
        file_s = line.times_s[_without_bounces(line.times_s)]
        # A file may hold both edges of each pulse, or only one of them.
        for session_s in (times_s, times_s[rising], times_s[~rising]):
            ratio = _usual_interval_s(session_s) / _usual_interval_s(file_s)
            if not 1 / _MAX_RATE_RATIO < ratio < _MAX_RATE_RATIO:
                continue
            if stretches := match_clocks(session_s, file_s, EDGE_RULE):
                return Alignment(stretches, f"the photodiode's edges in {name}")
    return None


def _without_bounces(times_s: Times) -> NDArray[np.intp]:
    """Return the indices of the edges that are not bounces, in order of time."""
    order = np.argsort(times_s, kind="stable")
    return order[np.diff(times_s[order], prepend=-np.inf) > _BOUNCE_S]


def _usual_interval_s(times_s: Times) -> float:
    """Return the mean interval, leaving out the longest 2%; NaN if there is none."""
    if len(times_s) < 2:
        return np.nan
    intervals_s = np.sort(np.diff(times_s))
    return float(intervals_s[: 1 + int(0.98 * len(intervals_s))].mean())


def _disagreement_s(first: list[Knots], second: list[Knots]) -> float:
    """Return how much later in the file `first` puts a moment of the session than `second` does.

    It is the median over the time that both cover, and 0 if there is none.
    """
    # A stretch's two end knots are extrapolated, so they are used only if it has no others.
    inner_knots = [knots[1:-1] if len(knots) > 2 else knots for knots in first]
    session_s, file_s = np.concatenate(inner_knots).T
    differences_s = np.concatenate(
        [
            file_s - np.interp(session_s, knots[:, 0], knots[:, 1], left=np.nan, right=np.nan)
            for knots in second
        ]
    )
    return float(np.nanmedian(differences_s)) if np.isfinite(differences_s).any() else 0.0
