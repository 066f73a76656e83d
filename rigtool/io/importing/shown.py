"""Reads a stimulus and its timing, and works out what was on the screen when."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, as_frames
from rigtool.core.errors import RigtoolError
from rigtool.io.importing import axes
from rigtool.io.importing.exported import with_mat_export_info
from rigtool.io.importing.gaps import fill_with_grey, find_gaps
from rigtool.io.importing.image_order import UNKNOWN, as_order, find_order, images_needed
from rigtool.io.importing.request import ImportRequest
from rigtool.io.importing.timeline import Timeline, exported_timeline, make_timeline
from rigtool.io.readers import nwb_stimuli
from rigtool.io.readers.lines import read_frame_times
from rigtool.io.readers.location import Location
from rigtool.io.readers.movies import read_movie, unpack_bits
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.picture_files import GridRequest
from rigtool.io.readers.presentations import (
    Column,
    Presentations,
    names_an_image,
    orders_beside_counts,
    read_order,
)
from rigtool.io.readers.stimulus_file import StimulusFile
from rigtool.io.readers.trains import ReadOptions
from stimuli.levels import Levels

_NO_ORDER = "none"
# A video's own rate is mentioned if it differs from the import's by more than this share.
_RATE_TOLERANCE = 0.02


@dataclass(frozen=True)
class ShownStimulus:
    """A stimulus' images, and when each was shown.

    Attributes:
        frames: (images, rows, cols).
        order: (presentations,), as `plan_session` takes it.
        timeline: its images are those presentations.
        kept: for each presentation in the files, whether it is among them.
        has_exported_timing: the timeline is that of a map that rigtool exported.
    """

    movie: StimulusFile
    frames: NDArray
    order: NDArray[np.intp]
    timeline: Timeline
    kept: NDArray[np.bool_]
    has_exported_timing: bool
    remarks: list[str]

    def counts_of_kept(self, counts: NDArray, time_axis: str | None) -> NDArray:
        """Return counts with time first, without the rows of presentations that are left out."""
        counts = axes.counts_by_frame(counts, len(self.kept), time_axis)
        return counts[self.kept] if counts.shape[:1] == self.kept.shape else counts


def read_shown_stimulus(
    files: dict[str, Location],
    request: ImportRequest,
    options: ReadOptions,
    rate_hz: float | None,
    counts: NDArray | None,
    spikes_s: Floats | None,
) -> ShownStimulus:
    """Read the stimulus and any frame times, and fit them to each other and to the responses.

    Args:
        files: by role.
        rate_hz: the frame rate, if there are no frame times.
        counts, spikes_s: the counts as they are stored, or all the spike times, if they are known.
    """
    stimulus_file = files["stimulus"]
    shape = (request.grid[0], request.grid[1]) if request.grid else None
    grid = GridRequest(shape, request.transpose)
    movie = with_mat_export_info(read_movie(stimulus_file, grid), stimulus_file)
    exported = movie.exported if files.get("frame_times") == stimulus_file else None
    if request.levels:
        movie = replace(movie, levels=Levels(*request.levels))
    movie = unpack_bits(movie, request.packed)

    certain = _given_order(request, movie)
    counts_shape = () if counts is None else counts.shape
    shown = None
    if "frame_times" in files and not exported:
        lengths = (
            [len(certain.values)] if certain else axes.possible_lengths(movie, request.time_axis)
        )
        shown = _read_timing(files, request, options, lengths, counts_shape)
    columns: list[Column] = []
    if not (certain or movie.exported or request.image_order):
        certain, columns = _order_columns(files, movie, shown, counts_shape)

    allowed = set(counts_shape)
    if shown:
        by_times = {len(shown.onset_s), len(shown.onset_s) - 1}
        allowed = (allowed & by_times) or by_times
    evidence = axes.TimeEvidence(
        frozenset(() if certain else allowed),
        counts_shape,
        images_needed([certain] if certain else columns, movie.names, bool(certain)),
        None if spikes_s is None or not rate_hz else spikes_s * rate_hz,
    )
    movie = axes.arrange_axes(movie, evidence, request.time_axis, grid, request.pixel_order)
    frames = as_frames(movie.frames)
    if request.transpose:
        frames = frames.swapaxes(1, 2)

    remarks = list(movie.remarks)
    order = np.arange(len(frames))
    if column := certain or find_order(columns, movie, len(shown.onset_s) if shown else None):
        order, order_remarks = as_order(column, movie, request.first_image)
        remarks += order_remarks
        _check_rows(column, shown, bool(exported))
    elif request.first_image is not None:
        raise RigtoolError("--first-image needs the images' order. Name it with --image-order.")
    if request.gaps in ("skip", "grey") and not (shown and shown.stop):
        raise RigtoolError("--gaps needs stop times, in a column beside the --frame-times.")
    if request.gaps == "grey" and counts is not None:
        raise RigtoolError("--counts has no counts for the gaps. Give --spikes, or no --gaps grey.")

    kept = order != UNKNOWN
    if exported:
        timeline = exported_timeline(exported)
        if stimulus_file.suffix == ".nwb":
            note_read(movie.path, movie.part, "frame times, in s")
    elif shown is None and kept.all():
        timeline = make_timeline(len(order), rate_hz, None)
    else:
        shown = shown or Presentations(make_timeline(len(order), rate_hz, None).start_s)
        order, timeline, gap_remarks = _timed(order, shown, request.gaps)
        remarks += gap_remarks
    if movie.rate_hz and abs(movie.rate_hz / timeline.rate_hz - 1) > _RATE_TOLERANCE:
        remarks.append(f"the video's own rate, {movie.rate_hz:.4g} Hz, is not used")
    return ShownStimulus(movie, frames, order, timeline, kept, bool(exported), remarks)


def _given_order(request: ImportRequest, movie: StimulusFile) -> Column | None:
    """Return the order that the user names, or else any that the stimulus' format gives."""
    if not request.image_order:
        return movie.order
    if request.image_order == _NO_ORDER:
        return None
    location = Location.of(request.image_order)
    return (
        nwb_stimuli.read_nwb_order(location) if location.suffix == ".nwb" else read_order(location)
    )


def _read_timing(
    files: dict[str, Location],
    request: ImportRequest,
    options: ReadOptions,
    lengths: list[int],
    counts_shape: tuple[int, ...],
) -> Presentations:
    location = files["frame_times"]
    if location.suffix == ".nwb":
        own_times = request.image_order == _NO_ORDER
        return nwb_stimuli.read_nwb_presentations(location, files["stimulus"], own_times)
    lengths = [length for length in lengths if length in counts_shape] or lengths
    return read_frame_times(location, lengths, request.frame_time_unit, options)


def _order_columns(
    files: dict[str, Location],
    movie: StimulusFile,
    shown: Presentations | None,
    counts_shape: tuple[int, ...],
) -> tuple[Column | None, list[Column]]:
    """Return any column that is known to give the images' order, and those that may give it."""
    location = files["stimulus"]
    sources = [shown] if shown else []
    has_order = shown and (shown.order or any(names_an_image(c.name) for c in shown.beside))
    if location.suffix == ".nwb" and not (has_order or (shown and shown.stop)):
        sources += filter(None, [nwb_stimuli.read_nwb_template_order(location)])
    rows = (len(shown.onset_s), len(shown.onset_s) - 1) if shown else counts_shape

    def has_each_row(column: Column) -> bool:
        return not rows or len(column.values) in rows

    orders = [source.order for source in sources if source.order and has_each_row(source.order)]
    columns = [*(column for source in sources for column in source.beside), *movie.beside]
    if "counts" in files:
        columns += orders_beside_counts(files["counts"])
    others = {
        (column.path.resolve(), column.name): column for column in columns if has_each_row(column)
    }
    others.pop((movie.path.resolve(), movie.part), None)
    return next(iter(orders), None), list(others.values())


def _check_rows(column: Column, shown: Presentations | None, is_exported: bool) -> None:
    if is_exported:
        raise RigtoolError("An exported stimulus is already in order. Leave out --image-order.")
    if shown and len(shown.onset_s) - len(column.values) not in (0, 1):
        raise RigtoolError(
            f"{column} lists {len(column.values)} presentations, but there are "
            f"{len(shown.onset_s)} frame times. Give an onset for each presentation."
        )


def _timed(
    order: NDArray[np.intp], shown: Presentations, gaps: str | None
) -> tuple[NDArray[np.intp], Timeline, list[str]]:
    """Return the order as shown, with its gaps filled or left out; its timeline; and remarks."""
    onset_s = shown.onset_s
    if len(onset_s) - len(order) not in (0, 1) or (np.diff(onset_s) <= 0).any():
        make_timeline(len(order), None, onset_s)  # It names the fault.
    gap_s, remarks = find_gaps(shown, gaps)
    onset_s, end_s, gap_s = onset_s[: len(order)], onset_s[len(order) :], gap_s[: len(order)]
    if gaps == "grey":
        order, onset_s, gap_s = fill_with_grey(order, onset_s, gap_s)
    kept = order != UNKNOWN
    gap_s[:-1] = np.where(kept[1:], gap_s[:-1], np.fmin(gap_s[:-1], onset_s[1:]))
    timeline = make_timeline(int(kept.sum()), None, np.append(onset_s[kept], end_s), gap_s[kept])
    return order[kept], timeline, remarks
