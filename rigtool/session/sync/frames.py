"""Cutting the display's flips into frames of equal length."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import Flip

# An image that stays up this much longer than it should is no dropped flip: the display has frozen.
_FROZEN_AFTER_S = 1.0


def is_freeze(between_flips_s: float, frame_s: float) -> bool:
    """Return whether a time with no flip is too long for the image on the screen to be of use."""
    return between_flips_s > frame_s + _FROZEN_AFTER_S


@dataclass(frozen=True)
class ShownFrame:
    """What the screen showed during one frame, with times on this computer's clock.

    Attributes:
        pixels: (rows, cols), the mean over the frame. None if the screen was grey throughout, or
            if two trials share the frame.
        follows: whether this frame began where the previous one ended.
        refresh: the number of its first refresh.
        trial, step: those of the last flip in it.
        frozen: the display stood still during it.
    """

    start_s: float
    end_s: float
    pixels: NDArray[np.float32] | None
    follows: bool
    refresh: int
    trial: int = 0
    step: int = 0
    frozen: bool = False

    @property
    def duration_s(self) -> float:
        """Its length."""
        return self.end_s - self.start_s


class FrameCutter:
    """Cuts a stream of flips into frames of `hold` refreshes.

    A frame starts at a refresh whose number is a multiple of `hold`. Normally one image fills one
    frame. After a dropped flip the last image stayed up, so it fills the next frame too, or the
    share of it for which it was seen.

    Attributes:
        lost_flips: how many flips were shown but never arrived here.
    """

    def __init__(self, hold: int) -> None:
        self._hold = hold
        self._last_flip: Flip | None = None
        # The unfinished frame: its start, and the flip on screen at each of its refreshes so far.
        self._start_s = 0.0
        self._on_screen: list[Flip] = []
        self._follows = False
        self.lost_flips = 0

    def push(self, flip: Flip) -> list[ShownFrame]:
        """Take the next flip, and return the frames that it brings to an end."""
        previous = self._last_flip
        self._last_flip = flip
        if previous is None or flip.seq != previous.seq + 1 or flip.refresh <= previous.refresh:
            if previous is not None:
                self.lost_flips += max(0, flip.seq - previous.seq - 1)
            self._on_screen = []
            self._follows = False
            return []

        period_s = (flip.time_s - previous.time_s) / (flip.refresh - previous.refresh)
        frozen = is_freeze(flip.time_s - previous.time_s, self._hold * period_s)
        finished = []
        for refresh in range(previous.refresh, flip.refresh):
            time_s = previous.time_s + (refresh - previous.refresh) * period_s
            if refresh % self._hold == 0:
                self._start_s = time_s
            elif not self._on_screen:
                continue  # The start of this frame was missed.
            self._on_screen.append(previous)
            if len(self._on_screen) == self._hold:
                finished.append(
                    ShownFrame(
                        start_s=self._start_s,
                        end_s=time_s + period_s,
                        pixels=_mean_image(self._on_screen),
                        follows=self._follows,
                        refresh=refresh + 1 - self._hold,
                        trial=previous.trial,
                        step=previous.step,
                        frozen=frozen,
                    )
                )
                self._on_screen = []
                self._follows = True
        return finished


def _mean_image(flips: list[Flip]) -> NDArray[np.float32] | None:
    """Return the mean of the flips' images; None if all are grey, or if they span two trials."""
    if all(flip is flips[0] for flip in flips):
        return flips[0].frame
    images = [flip.frame for flip in flips if flip.frame is not None]
    if not images or flips[0].trial != flips[-1].trial:
        return None
    return (np.stack(images).sum(axis=0) / len(flips)).astype(np.float32)


def spread_evenly(counts: NDArray) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Space each frame's spikes evenly within it, for when only their counts are known.

    Spike k of the n in a frame, counted from 0, is put (k + 0.5) / n of the way through it.

    Args:
        counts: (frames,), integers.

    Returns:
        Each spike's frame, (spikes,), and its share of the way through that frame, (spikes,).
    """
    frame = np.repeat(np.arange(len(counts)), counts)
    rank_in_frame = np.arange(len(frame)) - np.searchsorted(frame, frame)
    return frame, (rank_in_frame + 0.5) / counts[frame]
