"""`rigtool add-spikes`: keeps re-sorted spikes in a session, beside its live ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.files import check_writable
from rigtool.core.limits import check_analysis
from rigtool.core.resorted_spikes import AlignedInterval, ResortedSpikes
from rigtool.io.importing.alignment import Alignment, align, knots_for_offset
from rigtool.io.importing.epochs import Epoch, read_epochs
from rigtool.io.importing.exported import exported_positions
from rigtool.io.importing.from_arrays import silent_remark
from rigtool.io.importing.positions import (
    check_may_be_channels,
    given_positions,
    match_positions,
    position_table,
    with_probe_file,
)
from rigtool.io.readers.lines import read_edges
from rigtool.io.readers.location import Location
from rigtool.io.readers.open_ephys import may_be_recording
from rigtool.io.readers.parts import recording_parts, unread_remarks
from rigtool.io.readers.positions import PositionTable
from rigtool.io.readers.raw import open_raw
from rigtool.io.readers.spikeglx import is_spikeglx
from rigtool.io.readers.spikes import read_spikes, refuse_units_from
from rigtool.io.readers.time_units import check_span
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, check_start
from rigtool.io.readers.vendors import check_vendor_flags, vendor_of
from rigtool.session.reader import SessionReader
from rigtool.session.resorted_files import resorted_path, save_resorted, unused_name
from rigtool.session.sync.code import Times
from rigtool.session.sync.matching import Knots

# A file is taken to cover this many mean intervals beyond its first and last spikes.
_MARGIN_INTERVALS = 10


def add_spikes(
    session: Path,
    spikes: str,
    name: str | None,
    edges: str | None,
    offset_s: float | None,
    options: ReadOptions,
    positions: Path | None = None,
) -> tuple[str, list[str]]:
    """Put a file's spikes on a session's clock, and save them in its folder.

    Args:
        spikes: the file or folder that holds them.
        name: what to call them; by default, after their format.
        edges: a file with the photodiode's edges on their clock, if `spikes` has none.
        offset_s: the session's time at the file's time 0; by default it is found.
        positions: a file with the units' or the channels' positions, in place of the spikes' own.

    Returns:
        The name that they were given, and remarks on how they were read and aligned.
    """
    with SessionReader(session) as reader:
        folder, header = reader.folder, reader.header
        check_writable(resorted_path(folder, unused_name(folder, name, "sorted")), ".npz")
        source = Location.of(spikes)
        given = given_positions(Location.of(positions)) if positions else None
        edges_file = Location.of(edges) if edges else None
        check_vendor_flags(source, edges_file, options)
        with recording_parts() as parts:
            trains = _read_trains(source, edges_file, given, options)
        trains.remarks += unread_remarks(parts)
        if offset_s is None:
            trains = trains.on_acquisition_clock()
        grid = header.geometry.rows, header.geometry.cols
        check_analysis(grid, header.analysis.lags, len(trains.times_s))
        epochs = read_epochs(reader)
    if not epochs:
        raise RigtoolError(f"{folder} recorded nothing, so there is no clock to put spikes on.")
    all_spikes_s = trains.pooled()
    if not len(all_spikes_s):
        raise RigtoolError(f"Every unit in {source} is silent. Is it the right file?")

    if offset_s is None:
        own_clock = bool(header.photodiode and header.photodiode.own_clock)
        by_epoch = [align(epoch, all_spikes_s, trains.lines, own_clock) for epoch in epochs]
    else:
        by_epoch = [*_align_by_offset(epochs, trains, offset_s)]
    alignments = [alignment for alignment in by_epoch if alignment]
    intervals = _covered_intervals(epochs, by_epoch, all_spikes_s, trains.known_s)
    if not intervals:
        raise RigtoolError(_explain_failure(source, epochs, trains, bool(alignments)))

    methods = " and ".join(dict.fromkeys(alignment.method for alignment in alignments))
    resorted = _merge_trains(
        unused_name(folder, name, trains.kind), trains, intervals, f"{source}, aligned by {methods}"
    )
    if not (trains.time_unit_known or any(alignment.confirmed for alignment in alignments)):
        file_s = np.concatenate([interval.knots[:, 1] for interval in intervals])
        check_span(trains, file_s.min(), file_s.max())
    save_resorted(folder, resorted)
    return resorted.name, [
        *trains.remarks,
        f"aligned by {methods}",
        _clock_remark(intervals),
        *_coverage_remarks(resorted, epochs),
    ]


def _read_trains(
    source: Location,
    edges: Location | None,
    positions: PositionTable | Path | None,
    options: ReadOptions,
) -> SpikeTrains:
    """Read or detect the spikes, with any edges and positions given in place of their own."""
    raw = open_raw(source.path, with_probe_file(options, positions), source.name)
    if raw:
        refuse_units_from(source, options)
    opened = raw or read_spikes(source, options, edges.path if edges else None)
    lines = None
    if edges:
        if not may_be_recording(edges.path):
            check_start(opened.found_start_sample, "edges")
        needs_stream = is_spikeglx(edges.path) or vendor_of(edges.path)
        stream = opened.stream or (options.stream if needs_stream else None)
        lines = read_edges(edges, replace(options, stream=stream))
    trains = opened if isinstance(opened, SpikeTrains) else opened.detect()
    if lines is not None:
        trains.lines = lines
    if raw and isinstance(positions, Path):  # The detector has used them.
        positions = None
    check_may_be_channels(trains, positions)
    table = positions or exported_positions(source) or position_table(source.path, trains.positions)
    if table:
        trains.positions, remarks = match_positions(table, list(trains.times_s))
        trains.remarks += remarks
    return trains


def _align_by_offset(epochs: list[Epoch], trains: SpikeTrains, offset_s: float) -> list[Alignment]:
    starts_s, ends_s = np.array([(epoch.start_s, epoch.end_s) for epoch in epochs]).T
    if (starts_s[1:] < ends_s[:-1] - 1).any():
        raise RigtoolError(
            "The acquisition's clock restarted during this session, so no one --offset-s fits it. "
            "Leave that out, and give --edges if the photodiode was recorded."
        )
    check_span(trains, starts_s[0] - offset_s, ends_s[-1] - offset_s)
    method = f"the offset given, {offset_s:g} s"
    rate = max(epochs, key=lambda epoch: epoch.end_s - epoch.start_s).rate
    if rate != 1:
        method += (
            f". The session's clock ran at {rate:.5g} times the true rate, so that is right only "
            "if the file's did too. If not, leave out --offset-s"
        )
    return [Alignment([knots_for_offset(epoch, offset_s)], method) for epoch in epochs]


def _covered_intervals(
    epochs: list[Epoch],
    alignments: list[Alignment | None],
    all_spikes_s: Times,
    known_s: Times | None,
) -> list[AlignedInterval]:
    """Return the times that are both aligned and covered by the file.

    Args:
        known_s: (intervals, 2), what the file covers, if it says. Otherwise its spikes tell.
    """
    if known_s is None:
        margin_s = np.inf
        if len(all_spikes_s) > 1:
            margin_s = _MARGIN_INTERVALS * np.ptp(all_spikes_s) / len(all_spikes_s)
        known_s = np.array([[all_spikes_s[0] - margin_s, all_spikes_s[-1] + margin_s]])
    intervals = []
    for epoch, alignment in zip(epochs, alignments, strict=True):
        for knots in alignment.stretches if alignment else ():
            for covered_s in known_s:
                cropped = _crop_to_file(knots, epoch, covered_s)
                if cropped is not None:
                    intervals.append(AlignedInterval(epoch.messages, cropped))
    return intervals


def _crop_to_file(knots: Knots, epoch: Epoch, covered_s: Times) -> Knots | None:
    """Cut knots to a time that the file covers, since outside it there would seem to be silence.

    Returns None if it covers none of them.
    """
    session_s, file_s = knots.T
    start_s, end_s = np.interp(covered_s, file_s, session_s)
    start_s = max(start_s, epoch.start_s - 1)
    end_s = min(end_s, epoch.end_s + 1)
    if end_s <= start_s:
        return None
    kept_s = np.array([start_s, *session_s[(session_s > start_s) & (session_s < end_s)], end_s])
    return np.column_stack([kept_s, np.interp(kept_s, session_s, file_s)])


def _merge_trains(
    name: str, trains: SpikeTrains, intervals: list[AlignedInterval], origin: str
) -> ResortedSpikes:
    """Return all units' spikes as one list, in order of time."""
    units = list(trains.times_s)
    times_s = np.concatenate(list(trains.times_s.values()))
    spikes_by_unit = [len(train) for train in trains.times_s.values()]
    unit_index = np.repeat(np.arange(len(units), dtype=np.int32), spikes_by_unit)
    order = np.argsort(times_s, kind="stable")
    labels = [trains.labels.get(unit, "") for unit in units]
    positions = {unit: place.model_dump() for unit, place in trains.positions.items()}
    return ResortedSpikes(
        name, units, labels, times_s[order], unit_index[order], intervals, origin, positions
    )


def _explain_failure(
    source: Location, epochs: list[Epoch], trains: SpikeTrains, aligned: bool
) -> str:
    """Return why none of the file's time could be placed in the session, and what to do."""
    if aligned:
        return (
            f"The spikes in {source} all lie outside this session. Check their unit of time "
            "(--time-unit, --sample-rate), and where they count from (--start-sample)."
        )
    remedy = ""
    if not any(epoch.edges for epoch in epochs):
        reason = "the session has no photodiode"
    elif trains.lines:
        reason = f"none of its {len(trains.lines)} line(s) shows the photodiode's code"
    else:
        reason = "it comes with no photodiode edges"
        remedy = "give those with --edges; or "
    message = (
        f"Cannot align {source} with the session: {reason}, and its spikes do not coincide with "
        f"the live ones. Is it from another recording? If not, {remedy}give --offset-s, the "
        "session's time at the file's time 0. That is 0 for the same Open Ephys acquisition."
    )
    if not trains.time_unit_known:
        message += " Times not in seconds need --time-unit or --sample-rate."
    return message


def _clock_remark(intervals: list[AlignedInterval]) -> str:
    """Describe the offset and the drift between the clocks, as they are in the first interval."""
    session_s, file_s = intervals[0].knots.T
    drift_ppm = 1e6 * float((file_s[-1] - file_s[0]) / (session_s[-1] - session_s[0]) - 1)
    remark = f"the file's time 0 is {session_s[0] - file_s[0]:.4f} s on the session's clock"
    if abs(drift_ppm) >= 1:
        remark += f", and its clock gains {drift_ppm:.0f} ppm"
    if len(intervals) > 1:
        remark += f"; it is in {len(intervals)} stretches"
    return remark


def _coverage_remarks(resorted: ResortedSpikes, epochs: list[Epoch]) -> list[str]:
    """Say how much of the session the spikes cover, and which of them are not counted."""
    spikes = np.zeros(len(resorted.units), int)
    covered_s = 0.0
    for interval in resorted.stretches:
        unit_index, _ = resorted.within(interval)
        spikes += np.bincount(unit_index, minlength=len(spikes))
        epoch = next(epoch for epoch in epochs if epoch.messages == interval.messages)
        covered_s += float(np.ptp(interval.knots[:, 0].clip(epoch.start_s, epoch.end_s)))
    total_s = float(sum(epoch.end_s - epoch.start_s for epoch in epochs))
    coverage = (
        f"{len(spikes)} unit(s), {spikes.sum()} spikes, over {covered_s:.1f} of the session's "
        f"{total_s:.1f} s"
    )
    if covered_s < total_s - 0.05:
        coverage += "; the rest is left out"
    remarks = [coverage]
    if outside := len(resorted.times_s) - spikes.sum():
        remarks.append(f"{outside} spike(s) fell outside the session and are not counted")
    return remarks + silent_remark(resorted.units, spikes)
