"""Finds the time axis of a stimulus and of counts, by their agreement with the other files."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.limits import check_array
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.picture_files import LUMA, GridRequest, reduce_pictures
from rigtool.io.readers.stimulus_file import StimulusFile

Shape = tuple[int, ...]

# Spikes show how long the stimulus lasted only if there are this many.
_MIN_SPIKES_FOR_SPAN = 20
# Ratios between an axis' length and the frames that the spikes span. Within the first the two
# agree, within the second they may, and beyond the third they do not.
_SAME_SPAN, _NEAR_SPAN, _POSSIBLE_SPAN = 1.05, 1.5, 4.0
# Beside an axis this many times as long, another is too short to be a recording.
_FAR_LONGER = 8
# A list of trials' onsets, or a line with a few edges, may match an axis this short by chance.
_MAX_CHANCE_LENGTH = 32
_MAX_USUAL_BARS = 16


@dataclass(frozen=True)
class TimeEvidence:
    """What the other files say of the number of images in the stimulus.

    Attributes:
        lengths: the numbers that the counts and the frame times allow, if each image is one frame.
        counts_shape: that of the counts, if there are any.
        images_indexed: for each column that may give an order, how many images it needs.
        spike_frames: (spikes,), the spike times in frames, if only a frame rate is known.
    """

    lengths: frozenset[int] = frozenset()
    counts_shape: Shape = ()
    images_indexed: list[int] = field(default_factory=list)
    spike_frames: NDArray | None = None


def possible_lengths(movie: StimulusFile, time_axis: str | None) -> list[int]:
    """Return the numbers of images that a stimulus may have, the likeliest first."""
    shape = _without_single_axes(movie).shape
    if movie.time_first and not time_axis:
        return list(shape[:1])
    lengths = sorted({shape[axis] for axis in _allowed_axes(shape, time_axis)}, reverse=True)
    return [n for n in lengths if n > _MAX_CHANCE_LENGTH or 2 * n > lengths[0]] or [0]


def arrange_axes(
    movie: StimulusFile,
    evidence: TimeEvidence,
    time_axis: str | None,
    grid: GridRequest,
    pixel_order: str | None,
) -> StimulusFile:
    """Put time first, turn colour to grey, and reshape or average onto any grid.

    Args:
        time_axis: "first", "middle" or "last", if the user has said.
        pixel_order: "rows" or "columns", if the user has said which a flat frame lists in turn.

    Returns:
        The stimulus, as (frames, rows, cols) or (frames, bars) if it can be read as either.
    """
    if movie.is_on_grid:
        if time_axis not in (None, "first"):
            raise RigtoolError(f"Each picture in {movie.path} is a frame. Leave out --time-axis.")
        _check_not_flat(pixel_order)
        first_to_last = f", from {movie.names[0]} to {movie.names[-1]}" if movie.names else ""
        how = f"the stimulus, {len(movie.frames)} pictures{first_to_last}"
        note_read(movie.path, movie.part, how)
        return movie

    if movie.is_from_cells and time_axis != "first":
        _check_cells_are_frames(movie)
    frames, remarks = _without_single_axes(movie), list(movie.remarks)
    how = f"the stimulus, of shape {movie.frames.shape}"
    if frames.ndim > 1 and frames.size:
        axis, remark = _find_time_axis(frames.shape, movie.time_first, evidence, time_axis, grid)
        remarks += [remark] if remark else []
        how += f", with time {_axis_word(axis, frames.shape)}"
        frames = _as_grey(np.moveaxis(frames, axis, 0), axis, remarks)
    note_read(movie.path, movie.part, how)
    if frames.ndim == 1:  # Full-field flicker.
        frames = frames[:, np.newaxis]

    is_flat = frames.ndim == 2 or (frames.ndim == 3 and 1 in frames.shape[1:])
    if grid.shape and is_flat and frames.size and min(grid.shape) > 1:
        default = "columns" if movie.path.suffix.lower() == ".mat" else "rows"
        frames = _unflatten(frames, grid.shape, pixel_order or default, remarks)
        return replace(movie, frames=frames, remarks=remarks)
    _check_not_flat(pixel_order)
    if frames.ndim == 2 and not grid.shape:
        side = math.isqrt(frames.shape[1])
        if side * side == frames.shape[1] > _MAX_USUAL_BARS:
            remarks.append(
                f"each frame is read as {side * side} bars; if it is a flattened picture, add "
                f"--grid {side} {side}"
            )
    if grid.shape and frames.ndim in (2, 3) and frames.size and frames.dtype.kind in "biuf":
        is_column = is_flat and grid.shape == (frames[0].size, 1)
        images = frames.reshape(len(frames), -1, 1 if is_column else frames.shape[-1])
        if images.shape[1:] == grid.for_pixels(*images.shape[1:]):
            return replace(movie, frames=images, remarks=remarks)
        reduced = reduce_pictures(movie.path, len(images), images.__getitem__, grid)
        return replace(
            movie,
            frames=reduced.frames,
            levels=movie.levels or reduced.levels,
            exported=None,
            remarks=remarks + reduced.remarks,
        )
    return replace(movie, frames=frames, remarks=remarks)


def without_single_count_axes(counts: NDArray) -> NDArray:
    """Return counts of a shape such as (frames, 1, units) with at most two axes, if they can be."""
    return counts.squeeze() if counts.ndim > 2 else counts


def counts_by_frame(counts: NDArray, frames: int, time_axis: str | None) -> NDArray:
    """Return a matrix of counts with time first. Any other shape is left for `as_counts` to judge.

    Args:
        time_axis: "first" or "last", if the user or the format has said.
    """
    if counts.ndim != 2:
        return counts
    if time_axis:
        counts = counts.T if time_axis == "last" else counts
        if len(counts) != frames == counts.shape[1]:
            raise RigtoolError(
                f"The stimulus has {frames} frames, but the counts' {time_axis} axis has "
                f"{len(counts)}. Leave out --counts-time-axis."
            )
        return counts
    if counts.shape == (frames, frames) and frames > 1:
        raise RigtoolError(
            f"The counts have shape {counts.shape}, so either axis could be time. Add "
            "--counts-time-axis first if each row is a frame, or --counts-time-axis last if each "
            "row is a unit."
        )
    return counts.T if len(counts) != frames == counts.shape[1] else counts


def _without_single_axes(movie: StimulusFile) -> NDArray:
    """Drop the axes of length 1. A format with time first keeps them in a frame of two axes."""
    frames = movie.frames
    if movie.time_first and frames.ndim <= 3:
        return frames
    if movie.time_first and 1 in frames.shape[1:]:
        return frames.squeeze(frames.shape.index(1, 1))
    return frames.squeeze() if frames.size > 1 else frames.reshape(-1)


def _check_cells_are_frames(movie: StimulusFile) -> None:
    """Refuse a few long cells, since each may be a stretch of the stimulus, and not one frame."""
    cells, *sides = movie.frames.shape
    if max(sides) > max(cells, 2 * min(sides)):
        raise RigtoolError(
            f"In {movie.path}, {movie.part} has {cells} cells of shape {tuple(sides)}. If each is "
            "one frame, give --time-axis first. If each is a stretch of the stimulus, join them "
            "into one array."
        )


def _allowed_axes(shape: Shape, time_axis: str | None) -> list[int]:
    return [axis for axis in range(len(shape)) if time_axis in (None, _axis_word(axis, shape))] or (
        [0] if len(shape) == 1 else []
    )


def _axis_word(axis: int, shape: Shape) -> str:
    return "first" if axis == 0 else "last" if axis == len(shape) - 1 else "middle"


def _find_time_axis(
    shape: Shape, time_first: bool, evidence: TimeEvidence, time_axis: str | None, grid: GridRequest
) -> tuple[int, str]:
    """Return the time axis, and a remark if the other files do not settle it."""
    axes = _allowed_axes(shape, time_axis)
    if not axes:
        raise RigtoolError(
            f"The stimulus has shape {shape}, with no middle axis. Give --time-axis first or last."
        )
    if len(shape) == 2 and grid.shape and min(grid.shape) > 1:  # The other axis fills the grid.
        axes = [axis for axis in axes if shape[1 - axis] == math.prod(grid.shape)] or axes
    if len(axes) == 1:
        return axes[0], ""
    agreeing = _agreeing_axes(shape, axes, evidence)
    if time_first and not time_axis and (0 in agreeing or not evidence.lengths or not agreeing):
        return 0, ""
    if len(agreeing) == 1:
        return agreeing[0], _span_remark(shape, agreeing[0], evidence)
    if not agreeing and (evidence.lengths or evidence.counts_shape or evidence.images_indexed):
        # No axis fits. A later check names the mismatch.
        return max((axes[0], axes[-1]), key=shape.__getitem__), ""
    tied = agreeing or axes
    axis = _only_plausible_axis(shape, tied, evidence)
    if axis is None:
        words = list(dict.fromkeys(_axis_word(axis, shape) for axis in tied))
        remedy = "Say which with " + " or ".join(f"--time-axis {word}" for word in words) + "."
        raise RigtoolError(
            f"The stimulus has shape {shape}, and the other files do not show which axis is time. "
            + (remedy if len(words) > 1 else "Save it with time first.")
        )
    return axis, (
        f"the other files do not show which axis of {shape} is time, so the "
        f"{_axis_word(axis, shape)} is taken; see --time-axis"
    )


def _agreeing_axes(shape: Shape, axes: list[int], evidence: TimeEvidence) -> list[int]:
    """Return the axes whose lengths agree best with the other files."""
    ends = [axis for axis in axes if axis in (0, len(shape) - 1)]
    if matching := [axis for axis in axes if shape[axis] in evidence.lengths]:
        longest = max(shape[axis] for axis in matching)
        # A short axis may match the number of units, while the frames differ by mistake.
        too_short = _FAR_LONGER * longest <= min(max(shape), max(evidence.counts_shape, default=0))
        if too_short and not evidence.images_indexed:
            _refuse_mismatch(shape, matching[0], evidence.counts_shape)
        if _is_short(longest, shape) and not (evidence.counts_shape or evidence.images_indexed):
            raise RigtoolError(
                f"The stimulus has shape {shape}, and the frame times fit only its axis of "
                f"{longest}. If that is time, add --time-axis {_axis_word(matching[0], shape)}. "
                f"Otherwise give an onset for each of the {max(shape)} frames."
            )
        if not too_short:
            return matching
    for needed in evidence.images_indexed:
        if exact := [axis for axis in ends if shape[axis] == needed]:
            return exact
    if evidence.images_indexed:
        return [axis for axis in ends if shape[axis] >= min(evidence.images_indexed) - 1]
    if (misfits := _span_misfits(shape, evidence)) is None:
        return []
    if min(misfits[axis] for axis in axes) > _NEAR_SPAN:
        return []
    same = [axis for axis in axes if misfits[axis] <= _SAME_SPAN]
    agreeing = same or [axis for axis in axes if misfits[axis] <= _POSSIBLE_SPAN]
    if _is_short(max(shape[axis] for axis in agreeing), shape):
        flags = dict.fromkeys(f"--time-axis {_axis_word(axis, shape)}" for axis in agreeing)
        raise RigtoolError(
            f"The stimulus has shape {shape}, but the spikes last only as long as about "
            f"{shape[agreeing[0]]} frames. If that is right, add {' or '.join(flags)}. Otherwise "
            "check the frame rate, and that the spike times are whole and in the right unit."
        )
    return agreeing


def _is_short(length: int, shape: Shape) -> bool:
    """Return whether an axis is so short that it may agree with the other files by chance."""
    return length <= min(_MAX_CHANCE_LENGTH, max(shape) / _FAR_LONGER)


def _span_remark(shape: Shape, axis: int, evidence: TimeEvidence) -> str:
    """Return a remark if the spikes choose a short axis, as they would if they ended early."""
    if evidence.spike_frames is None or evidence.images_indexed or shape[axis] == max(shape):
        return ""
    return (
        f"the spikes last about as long as {shape[axis]} frames, so the {_axis_word(axis, shape)} "
        f"axis of {shape} is taken for time; see --time-axis"
    )


def _refuse_mismatch(shape: Shape, axis: int, counts_shape: Shape) -> None:
    raise RigtoolError(
        f"The stimulus has shape {shape} and the counts {counts_shape}, so they agree only on "
        f"{shape[axis]} frames of {max(counts_shape)} units. If that is right, add --time-axis "
        f"{_axis_word(axis, shape)}. Otherwise give a count for each of the {max(shape)} frames."
    )


def _span_misfits(shape: Shape, evidence: TimeEvidence) -> list[float] | None:
    """Return the ratio, of 1 or more, between each axis' length and the frames that spikes span."""
    spikes = evidence.spike_frames
    if spikes is None or len(spikes) < _MIN_SPIKES_FOR_SPAN or spikes.max() <= 0:
        return None
    span = float(spikes.max())
    return [max(length / span, span / length) for length in shape]


def _only_plausible_axis(shape: Shape, tied: list[int], evidence: TimeEvidence) -> int | None:
    """Return the one of several axes that gives an ordinary recording, if just one does.

    It is at least twice as long as the others, and nothing speaks for them. Something more must
    speak for it: they are far too short, or it leaves square frames, or it is in the usual place.
    """
    axis = max(tied, key=shape.__getitem__)
    others = [other for other in tied if other != axis]
    ratio = shape[axis] / max(shape[other] for other in others)

    def leaves_square(time: int) -> bool:
        sides = [side for index, side in enumerate(shape) if index != time]
        return len(set(sides)) < len(sides)

    if ratio < 2 or (any(map(leaves_square, others)) and not leaves_square(axis)):
        return None
    misfits = _span_misfits(shape, evidence)
    if ratio >= _FAR_LONGER or (leaves_square(axis) and not evidence.images_indexed):
        return axis
    if evidence.images_indexed or (misfits and misfits[axis] > min(misfits[i] for i in others)):
        return None
    is_usual = axis == 0 and evidence.counts_shape[:1] in ((), shape[:1])
    is_near = misfits is not None and misfits[axis] <= _NEAR_SPAN
    return axis if is_usual or is_near else None


def _as_grey(frames: NDArray, time_axis: int, remarks: list[str]) -> NDArray:
    """Average away the colour axis of time-first frames, if they have one.

    Args:
        time_axis: where time was in the file.
    """
    if frames.ndim != 4 or frames.dtype.kind not in "biuf":
        return frames
    # A first axis of 3, just before time, is as likely to be repeats as colours.
    colour_first = frames.shape[1] == 3 and time_axis != 1
    if colour_first and (frames.shape[3] > 4 or (frames[:9, :1] == frames[:9, 1:]).all()):
        frames = np.moveaxis(frames, 1, 3)
    elif frames.shape[3] == 4 and (frames[..., 3] == frames[0, 0, 0, 3]).all():  # Opaque.
        frames = frames[..., :3]
    if frames.shape[3] != 3:
        return frames
    check_array("The stimulus", frames.shape, 4)
    remarks.append("colour is read as grey")
    return (frames @ LUMA).round(3)  # Rounded, so that white is no more than white.


def _unflatten(frames: NDArray, grid: tuple[int, int], order: str, remarks: list[str]) -> NDArray:
    rows, cols = grid
    if frames[0].size != rows * cols:
        raise RigtoolError(
            f"Each frame is a list of {frames[0].size} values, which do not fill --grid {rows} "
            f"{cols}. Give the rows and columns that were flattened, or leave out --grid for bars."
        )
    taken, other = ("row", "columns") if order == "rows" else ("column", "rows")
    remarks.append(
        f"each list of {rows * cols} values fills the {rows} x {cols} grid {taken} by {taken}; if "
        f"that is wrong, give --pixel-order {other}"
    )
    if order == "rows":
        return frames.reshape(-1, rows, cols)
    return frames.reshape(-1, cols, rows).swapaxes(1, 2)


def _check_not_flat(pixel_order: str | None) -> None:
    if pixel_order:
        raise RigtoolError(
            "--pixel-order is for frames that were flattened, and needs --grid ROWS COLS. To swap "
            "the rows and columns of other frames, give --transpose."
        )
