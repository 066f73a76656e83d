"""`rigtool import`: reading each of the files, and fitting them together."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rigtool.core.arrays import as_frames
from rigtool.core.errors import RigtoolError
from rigtool.io.importing.from_arrays import Responses, import_session
from rigtool.io.importing.timeline import exported_timeline, make_timeline
from rigtool.io.readers.lines import holds_frame_times, read_frame_times
from rigtool.io.readers.location import Location
from rigtool.io.readers.movies import arranged, read_movie, unpacked
from rigtool.io.readers.open_ephys import may_be_recording
from rigtool.io.readers.spikes import holds_counts, read_counts, read_spikes
from rigtool.io.readers.time_units import check_span
from rigtool.io.readers.trains import ReadOptions
from rigtool.session.store import check_folder_is_empty
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.base import validate, with_changes
from stimuli.levels import Levels

_KEPT_SETTINGS = ("geometry", "limit_s", "analysis", "stop")


@dataclass(frozen=True)
class ImportRequest:
    """The command's flags, by their names. `file` stands in for any file that is not given."""

    file: str | None
    stimulus: str | None
    counts: str | None
    spikes: str | None
    frame_times: str | None
    frame_rate: float | None
    frame_time_unit: str | None
    time_axis: str | None
    transpose: bool
    packed: bool
    grid: list[int] | None
    levels: list[float] | None
    size_deg: float | None


def import_files(
    out: Path, request: ImportRequest, hints: ReadOptions, analysis: dict[str, Any]
) -> list[str]:
    """Returns remarks on how the files were read. `analysis` holds changes to its settings."""
    check_folder_is_empty(out)
    with_changes(AnalysisSettings(), **analysis)
    if request.levels and not -1e300 < request.levels[0] != request.levels[1] < 1e300:
        raise RigtoolError("--levels takes two different numbers: black's, then white's.")
    files = _located(request)
    shown, rate_hz = files["stimulus"], request.frame_rate
    if rate_hz and shown.suffix == ".nwb" and files.get("spikes") == Location(shown.path):
        files["frame_times"], rate_hz = shown, None  # Its frames need not start at 0.
    grid = (request.grid[0], request.grid[1]) if request.grid else None
    trains = None
    lengths: tuple[int, ...] = ()
    if "counts" in files:
        counts, names = read_counts(files["counts"])
        responses, lengths = Responses(counts, names=names), counts.shape
    else:
        timing = files.get("frame_times")
        trains = read_spikes(files["spikes"], hints, timing.path if timing else None)
        if not (timing and may_be_recording(timing.path)):
            trains.check_start("frames")
        responses = Responses(times_s=trains.times_s, labels=trains.labels)
        hints = replace(hints, stream=trains.stream or hints.stream)

    movie, onsets_s = read_movie(files["stimulus"], grid), None
    exact = movie.exported if files.get("frame_times") == files["stimulus"] else None
    if "frame_times" in files and not exact:
        unit = request.frame_time_unit
        onsets_s = read_frame_times(files["frame_times"], movie.likely_length, unit, hints)
        lengths = lengths or (len(onsets_s), len(onsets_s) - 1)
    movie = replace(movie, levels=Levels(*request.levels)) if request.levels else movie
    movie = arranged(unpacked(movie, request.packed), lengths, request.time_axis, grid)
    frames = as_frames(movie.frames)
    frames = frames.swapaxes(1, 2) if request.transpose else frames
    timeline = exported_timeline(exact) if exact else make_timeline(len(frames), rate_hz, onsets_s)
    if trains:
        check_span(trains, timeline.start_s[0], timeline.end_s[-1])

    settings: dict[str, Any] = {"source": {role: str(own) for role, own in files.items()}}
    if movie.exported and not request.transpose:
        settings |= {k: own for k, own in movie.exported.settings.items() if k in _KEPT_SETTINGS}
    recorded = validate(AnalysisSettings, settings.get("analysis", {}), str(files["stimulus"]))
    settings["analysis"] = with_changes(recorded, **analysis).model_dump()
    remarks = import_session(
        out,
        frames,
        timeline,
        responses,
        levels=movie.levels,
        size_deg=request.size_deg,
        settings=settings,
    )
    remarks += ["the file's own frame times are used"] * (rate_hz != request.frame_rate)
    return [*movie.remarks, *(trains.remarks if trains else ()), *remarks]


def _located(request: ImportRequest) -> dict[str, Location]:
    roles = ("stimulus", "counts", "spikes", "frame_times")
    files = {role: Location.of(own) for role in roles if (own := getattr(request, role))}
    wanted = {
        "--stimulus": "stimulus" not in files,
        "--counts or --spikes": not (request.counts or request.spikes),
        "--frame-rate or --frame-times": not (request.frame_rate or request.frame_times),
    }
    if request.file is None:
        if missing := [flags for flags, lacking in wanted.items() if lacking]:
            raise RigtoolError(f"Give {'; and '.join(missing)}. Or give one FILE that holds all.")
        return files
    whole = Location.of(request.file)
    files.setdefault("stimulus", whole)
    if wanted["--counts or --spikes"]:
        files["counts" if holds_counts(Location(whole.path)) else "spikes"] = Location(whole.path)
    if wanted["--frame-rate or --frame-times"]:
        if not holds_frame_times(whole):
            raise RigtoolError(f"{whole} has no frame times. Give --frame-rate or --frame-times.")
        files["frame_times"] = whole if whole.suffix == ".nwb" else Location(whole.path)
    return files
