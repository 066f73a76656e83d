"""When each imported frame was on the screen."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats, finite_numbers
from rigtool.core.errors import RigtoolError
from rigtool.io.readers.nwb import ExportedStimulusInfo
from rigtool.settings.block import ROLES

# An interval of up to this many frames is dropped flips. A longer one is a break in the stimulus.
_LONGEST_HOLD_FRAMES = 4
_FASTEST_HZ = 5000


@dataclass(frozen=True)
class Timeline:
    """The frames that the screen showed, each (frames,).

    Attributes:
        image: the index into the stimulus; repeated where an image stayed up.
        follows: False for the first frame and after each break.
        role: as a protocol gave it, and "" where the response is not analysed; None if none did.
    """

    start_s: Floats
    end_s: Floats
    image: NDArray[np.intp]
    follows: NDArray[np.bool_]
    rate_hz: float
    role: NDArray[np.str_] | None = None


def make_timeline(frames: int, rate_hz: float | None, times_s: NDArray | None) -> Timeline:
    if times_s is None:
        if rate_hz is None or not 0 < rate_hz <= _FASTEST_HZ:
            raise RigtoolError(
                f"Give a frame rate of up to {_FASTEST_HZ} Hz, or the frames' times."
            )
        edges_s, follows = np.arange(frames + 1) / rate_hz, np.arange(frames) > 0
        return Timeline(edges_s[:-1], edges_s[1:], np.arange(frames), follows, rate_hz)
    if rate_hz is not None:
        raise RigtoolError("Give either a frame rate or the frames' times, and not both.")
    edges_s = finite_numbers(times_s, "The frame times").ravel()
    if len(edges_s) not in (frames, frames + 1) or len(edges_s) < 2:
        raise RigtoolError(
            f"The stimulus has {frames} frames, but there are {len(edges_s)} frame times. "
            "Give each frame's onset, and if you like the end of the last."
        )
    lengths_s = np.diff(edges_s)
    if lengths_s.min() <= 0:
        raise RigtoolError(
            f"Frame time {int(np.argmax(lengths_s <= 0)) + 2} is not later than the one before it. "
            "Give the onsets in the order that the frames were shown."
        )
    period_s = float(np.median(lengths_s))
    lengths_s = np.append(lengths_s, period_s)[:frames]
    repeats = np.rint(lengths_s / period_s).clip(1, _LONGEST_HOLD_FRAMES + 1).astype(int)
    broken = repeats > _LONGEST_HOLD_FRAMES
    repeats[broken], lengths_s[broken] = 1, period_s
    image = np.repeat(np.arange(frames), repeats)
    nth = np.arange(len(image)) - (np.cumsum(repeats) - repeats)[image]
    step_s = (lengths_s / repeats)[image]
    start_s, follows = edges_s[image] + nth * step_s, np.append(False, ~broken[image[:-1]])
    end_s = np.where(np.roll(follows, -1), np.roll(start_s, -1), start_s + step_s)
    return Timeline(start_s, end_s, image, follows, 1 / float(step_s.mean()))


def exported_timeline(exported: ExportedStimulusInfo) -> Timeline:
    """Of a session that rigtool exported, which says where its gaps and its roles are."""
    start_s, table = exported.onset_s, exported.stretches
    stretch = np.searchsorted(table["start_time"], start_s, "right") - 1
    first = np.diff(stretch, prepend=-1) > 0
    end_s = np.where(np.roll(first, -1), table["stop_time"][stretch], np.roll(start_s, -1))
    role = table["role"].astype(str)[stretch]
    return Timeline(
        start_s,
        end_s,
        np.arange(len(start_s)),
        ~first | table["follows"][stretch].astype(bool),
        exported.settings["frame_rate_hz"],
        None if (role == ROLES[0]).all() else np.where(np.isin(role, ROLES), role, ""),
    )
