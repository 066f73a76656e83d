"""`rigtool import`: reads each of the files, and fits them together into a session."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.io.importing.axes import without_single_count_axes
from rigtool.io.importing.exported import exported_positions, with_late_units
from rigtool.io.importing.from_arrays import PlannedSession, Responses, plan_session
from rigtool.io.importing.positions import (
    check_may_be_channels,
    given_positions,
    position_table,
    with_probe_file,
)
from rigtool.io.importing.request import ImportRequest
from rigtool.io.importing.shown import read_shown_stimulus
from rigtool.io.importing.timeline import known_frames
from rigtool.io.readers.arrays import ARRAY_SUFFIXES, ArrayFile
from rigtool.io.readers.counts import blaming_first_row, read_counts
from rigtool.io.readers.lines import holds_frame_times
from rigtool.io.readers.location import TEXT_SUFFIXES, Location
from rigtool.io.readers.nwb import ExportedStimulusInfo
from rigtool.io.readers.open_ephys import may_be_recording
from rigtool.io.readers.parts import note_read, parts_lines, recording_parts, unread_remarks
from rigtool.io.readers.raw import open_raw
from rigtool.io.readers.siblings import group_of
from rigtool.io.readers.spikes import holds_counts, read_spikes, refuse_units_from
from rigtool.io.readers.time_units import check_span
from rigtool.io.readers.trains import ReadOptions, check_start, list_names
from rigtool.io.readers.vendors import check_vendor_flags
from rigtool.session.store import check_folder_is_empty
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.base import validate, with_changes

# The keys of the header that are taken over from a file that rigtool exported.
_EXPORTED_SETTINGS = ("geometry", "limit_s", "analysis", "stop")
_MAX_LEVEL = 1e300


def import_files(
    out: Path | None, request: ImportRequest, options: ReadOptions, analysis: dict[str, Any]
) -> list[str]:
    """Make a session in `out`, and return remarks on how the files were read.

    A dry run writes nothing, and begins its remarks with how each part of each file is read.

    Args:
        analysis: changes to the analysis' settings.
    """
    # Refuse bad flags before reading what may be large files.
    if out:
        check_folder_is_empty(out)
    with_changes(AnalysisSettings(), **analysis)
    if request.levels and not -_MAX_LEVEL < request.levels[0] != request.levels[1] < _MAX_LEVEL:
        raise RigtoolError("--levels takes two different numbers: black's, then white's.")

    with recording_parts() as parts:
        files = _locate_files(request)
        session, remarks = _plan(files, request, options, analysis)
        for role, file in files.items():  # A file with no parts of its own is read whole.
            if not any(parts.get(file.path, {}).values()):
                note_read(file.path, "", f"the {role.replace('_', ' ')}")
    if request.dry_run or not out:
        return [*parts_lines(parts), *remarks]
    session.write(out)
    return [*remarks, *unread_remarks(parts)]


def _plan(
    files: dict[str, Location],
    request: ImportRequest,
    options: ReadOptions,
    analysis: dict[str, Any],
) -> tuple[PlannedSession, list[str]]:
    """Read the files and fit them together. Return the session, and remarks for the user."""
    response_file = files.get("counts") or files["spikes"]
    positions = given_positions(files["positions"]) if "positions" in files else None
    stimulus_file = files["stimulus"]
    rate_hz = request.frame_rate
    is_one_nwb_file = stimulus_file.suffix == ".nwb" and files.get("spikes") == Location(
        stimulus_file.path
    )
    if rate_hz and is_one_nwb_file:  # Its frames need not start at 0, as a rate would have them.
        files["frame_times"] = stimulus_file
        rate_hz = None

    check_vendor_flags(files.get("spikes"), files.get("frame_times"), options)
    responses = Responses()
    trains = raw = counted = None
    if "counts" in files:
        if options.detection:
            raise RigtoolError(
                "The flags for detection need raw voltage as --spikes, not --counts."
            )
        counted = read_counts(files["counts"], options)
        responses = Responses(without_single_count_axes(counted.values), names=counted.names)
    elif raw := open_raw(
        response_file.path, with_probe_file(options, positions), response_file.name
    ):
        refuse_units_from(response_file, options)
        _check_start(files, raw.found_start_sample)
        options = replace(options, stream=raw.stream)
    else:
        timing_path = files["frame_times"].path if "frame_times" in files else None
        trains = read_spikes(response_file, options, timing_path)
        check_may_be_channels(trains, positions)
        _check_start(files, trains.found_start_sample)
        options = replace(options, stream=trains.stream or options.stream)

    spikes_s = trains.pooled() if trains and rate_hz else None
    with blaming_first_row(counted):
        shown = read_shown_stimulus(files, request, options, rate_hz, responses.counts, spikes_s)
    movie, timeline = shown.movie, shown.timeline
    if counted:
        counted.check_first_row(len(shown.kept))
    if responses.counts is not None:
        counts = responses.counts
        is_exported = bool(movie.exported) and response_file.path == stimulus_file.path
        has_headings = response_file.suffix in TEXT_SUFFIXES and bool(responses.names)
        time_axis = request.counts_time_axis
        if is_exported or has_headings or response_file.suffix == ".nwb":  # Time is first in these.
            time_axis = time_axis or ("first" if len(set(counts.shape)) == 1 else None)
        responses = replace(responses, counts=shown.counts_of_kept(counts, time_axis))
    if raw:  # This is slow, so it waits until all the other files have been accepted.
        trains = raw.outline(options.start_sample) if request.dry_run else raw.detect()
        positions = None if isinstance(positions, Path) else positions
    if trains:
        responses = Responses(times_s=trains.times_s, labels=trains.labels)
        if trains.known_s is not None:
            all_frames, timeline = len(timeline.image), known_frames(timeline, trains.known_s)
            if unknown := all_frames - len(timeline.image):
                trains.remarks.append(f"{unknown} frame(s) without voltage are left out")
        if shown.has_exported_timing and response_file.path == stimulus_file.path:
            trains.time_unit_known = (
                True  # An export's times are seconds, however short its map is.
            )
        check_span(trains, timeline.start_s[0], timeline.end_s[-1])
    positions = positions or exported_positions(response_file)
    if trains and not positions:
        positions = position_table(response_file.path, trains.positions)
    responses = replace(responses, positions=positions)

    session = plan_session(
        shown.frames,
        timeline,
        with_late_units(responses, response_file, timeline),
        order=shown.order,
        levels=movie.levels,
        size_deg=request.size_deg,
        settings=_header_settings(files, None if request.transpose else movie.exported, analysis),
    )
    read = trains or counted
    remarks = [*shown.remarks, *(read.remarks if read else []), session.stimulus_remark]
    if not (raw and request.dry_run):  # Otherwise no spikes have been detected.
        remarks += session.remarks
        if request.dry_run:
            by_unit = [f"{unit} ({spikes})" for unit, spikes in session.spikes.items()]
            remarks.append(f"units, with their spikes: {list_names(by_unit)}")
    if rate_hz != request.frame_rate:
        remarks.append("the file's own frame times are used")
    return session, remarks


def _locate_files(request: ImportRequest) -> dict[str, Location]:
    """Return the files by role: stimulus, counts or spikes, and any frame_times or positions."""
    files = {}
    for role in ("stimulus", "counts", "spikes", "frame_times", "positions"):
        if argument := getattr(request, role):
            files[role] = Location.of(argument)
    lacks_responses = not (request.counts or request.spikes)
    lacks_timing = not (request.frame_rate or request.frame_times)
    given = None if request.file is None else Location.of(request.file)
    stimulus = files.get("stimulus") or given
    for role in {"counts", "spikes", "frame_times"} & set(files):
        if stimulus and files[role] == Location(stimulus.path):
            files[role] = _with_stimulus(stimulus, role.replace("_", "-"))
    if given is None:
        is_lacking = {
            "--stimulus": "stimulus" not in files,
            "--counts or --spikes": lacks_responses,
            "--frame-rate or --frame-times": lacks_timing,
        }
        if missing := [flags for flags, lacking in is_lacking.items() if lacking]:
            raise RigtoolError(f"Give {'; and '.join(missing)}. Or give one FILE that holds all.")
        return files

    whole_file = Location(given.path)  # Without any name, which is that of the stimulus.
    files.setdefault("stimulus", given)
    if lacks_responses:
        role = "counts" if holds_counts(whole_file) else "spikes"
        files[role] = _with_stimulus(given, role)
    if lacks_timing:
        if not holds_frame_times(given):
            raise RigtoolError(f"{given} has no frame times. Give --frame-rate or --frame-times.")
        files["frame_times"] = (
            given if given.suffix == ".nwb" else _with_stimulus(given, "frame-times")
        )
    return files


def _with_stimulus(stimulus: Location, role: str) -> Location:
    """Return where a stimulus' file has the array for a role, which is never another run's."""
    whole_file = Location(stimulus.path)
    if stimulus.suffix not in ARRAY_SUFFIXES or not stimulus.name:
        return whole_file
    file = ArrayFile(stimulus)
    group, names = group_of(file.require_name("stimulus")), file.names_for(role)
    own = [name for name in names if group_of(name) == group]
    if len(own) == 1 < len(names):
        return Location(file.path, own[0])
    # A group that has what the stimulus' group has too is that of another run.
    other_groups: set[str] = set()
    for shared_role in ("stimulus", "spikes", "counts", "frame-times"):
        if group in (groups := set(map(group_of, file.names_for(shared_role)))):
            other_groups |= groups - {group, ""}
    if len(names) == 1 and group and group_of(names[0]) in other_groups:
        raise RigtoolError(
            f"{names[0]} in {file.path} seems to be of another run than {stimulus.name}. If it "
            f"belongs with this one too, add --{role} {file.path}:{names[0]}."
        )
    return whole_file


def _check_start(files: dict[str, Location], found_start_sample: int) -> None:
    if not ("frame_times" in files and may_be_recording(files["frame_times"].path)):
        check_start(found_start_sample, "frames")


def _header_settings(
    files: dict[str, Location], exported: ExportedStimulusInfo | None, analysis: dict[str, Any]
) -> dict[str, Any]:
    """Return keys for the session's header: its source, an export's settings, and `analysis`."""
    settings: dict[str, Any] = {"source": {role: str(file) for role, file in files.items()}}
    if exported:
        settings |= {
            key: value for key, value in exported.settings.items() if key in _EXPORTED_SETTINGS
        }
    recorded = validate(AnalysisSettings, settings.get("analysis", {}), str(files["stimulus"]))
    settings["analysis"] = with_changes(recorded, **analysis).model_dump()
    return settings
