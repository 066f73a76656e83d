"""Works out when each imported image was on the screen."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.io.readers.nwb import ExportedStimulusInfo
from rigtool.settings.block import ROLES

# An interval of up to this many frames is dropped flips. A longer one is a break in the stimulus.
_MAX_FRAMES_PER_IMAGE = 4
_MAX_RATE_HZ = 5000
_ROUNDING_S = 1e-9


@dataclass(frozen=True)
class Timeline:
    """The frames that the screen showed. Each array is (frames,).

    Attributes:
        image: the index into the stimulus; repeated where an image stayed up.
        follows: False for the first frame and after each break.
        role: as a protocol gave it, and "" where the response is not analysed. It is None if
            every frame is for training.
        borders_blank: True for the first frame of each blank trial, and for the first after it.
            It is None unless rigtool exported the stimulus.
    """

    start_s: Floats
    end_s: Floats
    image: NDArray[np.intp]
    follows: NDArray[np.bool_]
    rate_hz: float
    role: NDArray[np.str_] | None = None
    borders_blank: NDArray[np.bool_] | None = None


def make_timeline(
    images: int, rate_hz: float | None, times_s: NDArray | None, gap_s: Floats | None = None
) -> Timeline:
    """Return the timeline of a stimulus, from either its frame rate or its images' times.

    Args:
        images: how many the stimulus has.
        rate_hz: with this, the first image starts at time 0.
        times_s: each image's onset, and perhaps the end of the last.
        gap_s: (images,), the time at which a gap begins after each image; NaN where none does.
    """
    if times_s is None:
        if rate_hz is None or not 0 < rate_hz <= _MAX_RATE_HZ:
            raise RigtoolError(
                f"Give a frame rate of up to {_MAX_RATE_HZ} Hz, or the frames' times."
            )
        edges_s = np.arange(images + 1) / rate_hz
        image = np.arange(images)
        return Timeline(edges_s[:-1], edges_s[1:], image, image > 0, rate_hz)
    if rate_hz is not None:
        raise RigtoolError("Give either a frame rate or the frames' times, and not both.")
    return _measured_timeline(images, finite_numbers(times_s, "The frame times").ravel(), gap_s)


def exported_timeline(exported: ExportedStimulusInfo) -> Timeline:
    """Return the timeline of a map that rigtool exported, with its gaps and its roles."""
    start_s = exported.onset_s
    table = exported.stretches
    stretch = np.searchsorted(table["start_time"], start_s, "right") - 1  # Each frame's.
    opens_stretch = np.diff(stretch, prepend=-1) > 0
    closes_stretch = np.roll(opens_stretch, -1)
    role = table["role"].astype(str)[stretch]
    end_s = np.where(closes_stretch, table["stop_time"][stretch], np.roll(start_s, -1))
    # Between two frames' middles, the count of blank trials' ends rises wherever one lies.
    ends_passed = np.searchsorted(np.sort(exported.blank_trials_s, None), (start_s + end_s) / 2)
    return Timeline(
        start_s=start_s,
        end_s=end_s,
        image=np.arange(len(start_s)),
        follows=~opens_stretch | table["follows"][stretch].astype(bool),
        rate_hz=exported.settings["frame_rate_hz"],
        role=None if (role == ROLES[0]).all() else np.where(np.isin(role, ROLES), role, ""),
        borders_blank=np.diff(ends_passed, prepend=0) > 0,
    )


def known_frames(timeline: Timeline, known_s: Floats) -> Timeline:
    """Return the frames that lie wholly in one of (intervals, 2), in which the spikes are known."""
    interval = np.searchsorted(known_s[:, 0], timeline.start_s + _ROUNDING_S, "right") - 1
    kept = (interval >= 0) & (timeline.end_s - _ROUNDING_S <= known_s[interval, 1])
    if not kept.any():
        raise RigtoolError(
            f"The frames are from {timeline.start_s[0]:.1f} to {timeline.end_s[-1]:.1f} s, but the "
            f"voltage is from {known_s[0, 0]:.1f} to {known_s[-1, 1]:.1f} s, and covers none of "
            "them. Check the frames' times, and where they count from (--start-sample)."
        )
    return Timeline(
        timeline.start_s[kept],
        timeline.end_s[kept],
        timeline.image[kept],
        (timeline.follows & np.append(False, kept[:-1]))[kept],
        timeline.rate_hz,
        None if timeline.role is None else timeline.role[kept],
        None if timeline.borders_blank is None else timeline.borders_blank[kept],
    )


def _measured_timeline(images: int, edges_s: Floats, gap_s: Floats | None) -> Timeline:
    """Take the median interval for a frame, and let each image fill as many as it stayed up for."""
    if len(edges_s) not in (images, images + 1) or len(edges_s) < 2:
        raise RigtoolError(
            f"The stimulus has {images} frames, but there are {len(edges_s)} frame times. "
            "Give each frame's onset, and if you like the end of the last."
        )
    intervals_s = np.diff(edges_s)
    if intervals_s.min() <= 0:
        raise RigtoolError(
            f"Frame time {int(np.argmax(intervals_s <= 0)) + 2} is not later than the one before "
            "it. Give the onsets in the order that the frames were shown."
        )

    # These are (images,).
    until_gap_s = np.full(images, np.nan) if gap_s is None else gap_s - edges_s[:images]
    intervals_s = np.fmin(intervals_s, until_gap_s[: len(intervals_s)])
    period_s = float(np.median(intervals_s))
    precedes_gap = ~np.isnan(until_gap_s)
    duration_s = np.where(precedes_gap, until_gap_s, np.append(intervals_s, period_s)[:images])
    frames_filled = np.rint(duration_s / period_s).clip(1, _MAX_FRAMES_PER_IMAGE + 1).astype(int)
    precedes_break = frames_filled > _MAX_FRAMES_PER_IMAGE
    frames_filled[precedes_break] = 1
    duration_s[precedes_break] = period_s
    first_frame = np.cumsum(frames_filled) - frames_filled

    # These are (frames,).
    image = np.repeat(np.arange(images), frames_filled)
    index_in_image = np.arange(len(image)) - first_frame[image]
    frame_s = (duration_s / frames_filled)[image]
    start_s = edges_s[image] + index_in_image * frame_s
    follows = np.append(False, ~(precedes_break | precedes_gap)[image[:-1]] | (np.diff(image) == 0))
    end_s = np.where(np.roll(follows, -1), np.roll(start_s, -1), start_s + frame_s)
    return Timeline(start_s, end_s, image, follows, 1 / float(frame_s.mean()))
