"""Putting re-sorted spikes on a session's clock: by the photodiode, or else by the live spikes."""

from dataclasses import dataclass

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.io.importing.epochs import Epoch
from rigtool.io.readers.trains import DigitalLine
from rigtool.session.sync.code import Times
from rigtool.session.sync.matching import EDGES, Knots, are_found, match_clocks, match_spikes

_BOUNCE_S = 0.001
_AGREEMENT_S = 0.003
_LIKE_RATES = 1.4
_SAME_S, _FEWEST_PULSES = 2e-5, 6


@dataclass(frozen=True)
class Alignment:
    """Attributes:
    how: what it went by, in words.
    confirmed: the live spikes agree, so the new ones' unit of time is right too.
    """

    stretches: list[Knots]
    how: str
    confirmed: bool = False


def align(
    epoch: Epoch, spikes_s: Times, lines: dict[str, DigitalLine], own_clock: bool
) -> Alignment | None:
    """`own_clock` says that the session's photodiode was on another clock than its spikes."""
    lines = {name: line for name, line in lines.items() if not line.other_clock}
    by_edges = (_by_pulses if own_clock else _by_edges)(epoch, lines)
    by_spikes = match_spikes(epoch.live_s, spikes_s)
    if not by_edges:
        return (
            Alignment(by_spikes, "their coincidence with the live spikes", True)
            if by_spikes
            else None
        )
    if not by_spikes:
        return Alignment(by_edges.stretches, f"{by_edges.how}; no live spikes confirm it")
    if abs(apart_s := _apart_s(by_spikes, by_edges.stretches)) > _AGREEMENT_S:
        raise RigtoolError(
            f"Aligned by the photodiode, the new spikes come {abs(apart_s):.4f} s "
            f"{'after' if apart_s > 0 else 'before'} the same spikes live. So the spikes and the "
            "edges do not count from the same moment. If the sorted file began later than the "
            "acquisition, give its first sample with --start-sample N; or set --offset-s."
        )
    return Alignment(by_edges.stretches, f"{by_edges.how}; the live spikes agree", True)


def with_offset(epoch: Epoch, offset_s: float) -> Knots:
    ours = np.array([epoch.start_s - 1, epoch.end_s + 1])
    return np.column_stack([ours, ours - offset_s])


def _by_pulses(epoch: Epoch, lines: dict[str, DigitalLine]) -> Alignment | None:
    """A regular train cannot give an offset. But if it fits to the sample, there is none."""
    ours = np.concatenate([np.empty(0), *(own.times_s for own in epoch.edges)])
    for name, line in lines.items():
        theirs = line.times_s
        both = ours[(ours >= theirs.min(initial=np.inf)) & (ours <= theirs.max(initial=-np.inf))]
        if len(both) >= _FEWEST_PULSES and are_found(both, theirs, _SAME_S).mean() > 0.9:
            return Alignment([with_offset(epoch, 0.0)], f"the photodiode's pulse train in {name}")
    return None


def _by_edges(epoch: Epoch, lines: dict[str, DigitalLine]) -> Alignment | None:
    if not epoch.edges:
        return None
    times_s = np.concatenate([own.times_s for own in epoch.edges])
    rising = np.concatenate([own.rising for own in epoch.edges])
    kept = _steady(times_s)
    # A file may hold both edges of each pulse, or only one of them.
    choices = [times_s[kept], times_s[kept[rising[kept]]], times_s[kept[~rising[kept]]]]
    for name, line in lines.items():
        theirs = line.times_s[_steady(line.times_s)]
        for ours in choices:
            if not 1 / _LIKE_RATES < _interval_s(ours) / _interval_s(theirs) < _LIKE_RATES:
                continue
            if found := match_clocks(ours, theirs, EDGES):
                return Alignment(found, f"the photodiode's edges in {name}")
    return None


def _steady(times_s: Times) -> np.ndarray:
    """The edges that are not bounces, in order of time."""
    order = np.argsort(times_s, kind="stable")
    return order[np.diff(times_s[order], prepend=-np.inf) > _BOUNCE_S]


def _interval_s(times_s: Times) -> float:
    """The mean, but for the longest gaps."""
    intervals_s = np.sort(np.diff(times_s))
    return (
        float(intervals_s[: 1 + int(0.98 * len(intervals_s))].mean())
        if len(times_s) > 1
        else np.nan
    )


def _apart_s(first: list[Knots], second: list[Knots]) -> float:
    """How far the first's other clock is ahead of the second's, where both are known."""
    ours, theirs = np.concatenate([own[1:-1] if len(own) > 2 else own for own in first]).T
    apart_s = np.concatenate(
        [theirs - np.interp(ours, own[:, 0], own[:, 1], np.nan, np.nan) for own in second]
    )
    return float(np.nanmedian(apart_s)) if np.isfinite(apart_s).any() else 0.0
