"""`rigtool add-spikes`: keeping re-sorted spikes in a session, beside its live ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.files import check_writable
from rigtool.core.limits import check_analysis
from rigtool.core.resorted_spikes import AlignedInterval, ResortedSpikes
from rigtool.io.importing.alignment import Alignment, align, with_offset
from rigtool.io.importing.epochs import Epoch, epochs_of
from rigtool.io.importing.from_arrays import silent_remark
from rigtool.io.readers.lines import read_edges
from rigtool.io.readers.location import Location
from rigtool.io.readers.open_ephys import may_be_recording
from rigtool.io.readers.spikes import read_spikes
from rigtool.io.readers.time_units import check_span
from rigtool.io.readers.trains import ReadOptions, SpikeTrains
from rigtool.session.reader import SessionReader
from rigtool.session.resorted_files import free_name, resorted_path, save_resorted
from rigtool.session.sync.code import Times
from rigtool.session.sync.matching import Knots

# A file is taken to reach this many usual intervals beyond its first and last spikes.
_SILENT_INTERVALS = 10


def add_spikes(
    session: Path,
    spikes: str,
    name: str | None,
    edges: str | None,
    offset_s: float | None,
    hints: ReadOptions,
) -> tuple[str, list[str]]:
    """Returns the name that they were given, and remarks on how they were read and aligned."""
    with SessionReader(session) as reader:
        folder, header = reader.folder, reader.header
        check_writable(resorted_path(folder, free_name(folder, name, "sorted")), ".npz")
        source, lines_at = Location.of(spikes), Location.of(edges) if edges else None
        trains = read_spikes(source, hints, lines_at.path if lines_at else None)
        if lines_at and not may_be_recording(lines_at.path):
            trains.check_start("edges")
        if lines_at:
            trains.lines = read_edges(lines_at, replace(hints, stream=trains.stream))
        grid = header.geometry.rows, header.geometry.cols
        check_analysis(grid, header.analysis.lags, len(trains.times_s))
        epochs = epochs_of(reader)
    if not epochs:
        raise RigtoolError(f"{folder} recorded nothing, so there is no clock to put spikes on.")
    if not len(pooled_s := trains.pooled()):
        raise RigtoolError(f"Every unit in {source} is silent. Is it the right file?")

    own_clock = bool(header.photodiode and header.photodiode.own_clock)
    if offset_s is None:
        found = [align(epoch, pooled_s, trains.lines, own_clock) for epoch in epochs]
    else:
        found = [*_by_offset(epochs, trains, offset_s)]
    stretches = [
        AlignedInterval(epoch.messages, knots)
        for epoch, own in zip(epochs, found, strict=True)
        for whole in (own.stretches if own else ())
        if (knots := _cropped(whole, epoch, pooled_s)) is not None
    ]
    if not stretches:
        raise RigtoolError(_why_not(source, epochs, trains, any(found)))
    hows = " and ".join(dict.fromkeys(own.how for own in found if own))
    sorting = _sorting(free_name(folder, name, trains.kind), trains, stretches)
    sorting = replace(sorting, origin=f"{source}, aligned by {hows}")
    if not (trains.settled or any(own and own.confirmed for own in found)):
        theirs = np.concatenate([own.knots[:, 1] for own in stretches])
        check_span(trains, theirs.min(), theirs.max())
    save_resorted(folder, sorting)
    return sorting.name, [*trains.remarks, f"aligned by {hows}", *_remarks(sorting, epochs)]


def _by_offset(epochs: list[Epoch], trains: SpikeTrains, offset_s: float) -> list[Alignment]:
    starts_s, ends_s = np.array([(epoch.start_s, epoch.end_s) for epoch in epochs]).T
    if (starts_s[1:] < ends_s[:-1] - 1).any():
        raise RigtoolError(
            "The acquisition's clock restarted during this session, so no one --offset-s fits it. "
            "Leave that out, and give --edges if the photodiode was recorded."
        )
    check_span(trains, starts_s[0] - offset_s, ends_s[-1] - offset_s)
    how = f"the offset given, {offset_s:g} s"
    return [Alignment([with_offset(epoch, offset_s)], how) for epoch in epochs]


def _cropped(knots: Knots, epoch: Epoch, pooled_s: Times) -> Knots | None:
    """To the time that the file covers. Outside it there would seem to be silence."""
    margin_s = _SILENT_INTERVALS * np.ptp(pooled_s) / len(pooled_s) if len(pooled_s) > 1 else np.inf
    ours, theirs = knots.T
    start_s, end_s = np.interp(pooled_s[[0, -1]] + [-margin_s, margin_s], theirs, ours)
    start_s, end_s = max(start_s, epoch.start_s - 1), min(end_s, epoch.end_s + 1)
    kept = np.array([start_s, *ours[(ours > start_s) & (ours < end_s)], end_s])
    return np.column_stack([kept, np.interp(kept, ours, theirs)]) if end_s > start_s else None


def _sorting(name: str, trains: SpikeTrains, stretches: list[AlignedInterval]) -> ResortedSpikes:
    units, each = list(trains.times_s), list(trains.times_s.values())
    times_s = np.concatenate(each)
    order = np.argsort(times_s, kind="stable")
    index = np.repeat(np.arange(len(units), dtype=np.int32), [len(own) for own in each])
    labels = [trains.labels.get(unit, "") for unit in units]
    return ResortedSpikes(name, units, labels, times_s[order], index[order], stretches, "")


def _why_not(source: Location, epochs: list[Epoch], trains: SpikeTrains, aligned: bool) -> str:
    if aligned:
        return (
            f"The spikes in {source} all lie outside this session. Check their unit of time "
            "(--time-unit, --sample-rate), and where they count from (--start-sample)."
        )
    if not any(epoch.edges for epoch in epochs):
        edges, remedy = "the session has no photodiode", ""
    elif trains.lines:
        edges, remedy = f"none of its {len(trains.lines)} line(s) shows the photodiode's code", ""
    else:
        edges, remedy = "it comes with no photodiode edges", "give those with --edges; or "
    unit = "" if trains.settled else " Times not in seconds need --time-unit or --sample-rate."
    return (
        f"Cannot align {source} with the session: {edges}, and its spikes do not coincide with the "
        f"live ones. Is it from another recording? If not, {remedy}give --offset-s, the session's "
        "time at the file's time 0. That is 0 for the same Open Ephys acquisition." + unit
    )


def _remarks(sorting: ResortedSpikes, epochs: list[Epoch]) -> list[str]:
    spikes, covered_s = np.zeros(len(sorting.units), int), 0.0
    for stretch in sorting.stretches:
        spikes += np.bincount(sorting.within(stretch)[0], minlength=len(spikes))
        epoch = next(own for own in epochs if own.messages == stretch.messages)
        covered_s += float(np.ptp(stretch.knots[:, 0].clip(epoch.start_s, epoch.end_s)))
    (first, *_, last), total_s = (
        sorting.stretches[0].knots,
        float(sum(e.end_s - e.start_s for e in epochs)),
    )
    drift_ppm = 1e6 * float((last[1] - first[1]) / (last[0] - first[0]) - 1)
    remarks = [
        f"the file's time 0 is {first[0] - first[1]:.4f} s on the session's clock"
        + f", and its clock gains {drift_ppm:.0f} ppm" * (abs(drift_ppm) >= 1)
        + f"; it is in {len(sorting.stretches)} stretches" * (len(sorting.stretches) > 1),
        f"{len(spikes)} unit(s), {spikes.sum()} spikes, over {covered_s:.1f} of the session's "
        f"{total_s:.1f} s" + "; the rest is left out" * (covered_s < total_s - 0.05),
    ]
    if outside := len(sorting.times_s) - spikes.sum():
        remarks.append(f"{outside} spike(s) fell outside the session and are not counted")
    return remarks + silent_remark(sorting.units, spikes)
