"""Cutting the display's flips into frames of equal length."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import Flip


@dataclass(frozen=True)
class ShownFrame:
    """What the screen showed during one frame, with times on this computer's clock.

    Attributes:
        pixels: the mean over the frame, (rows, cols); None if the screen was grey throughout.
        follows: whether this frame began where the previous one ended.
        refresh: the number of its first refresh.
        trial, step: those of the last flip in it.
    """

    start_s: float
    end_s: float
    pixels: NDArray[np.float32] | None
    follows: bool
    refresh: int
    trial: int = 0
    step: int = 0


class FrameCutter:
    """A frame is `hold` refreshes, starting at a refresh whose number is a multiple of `hold`.

    Normally one image fills one frame. After a dropped flip the last image stayed up, so it
    fills the next frame too, or that share of it which it was seen for.
    """

    def __init__(self, hold: int) -> None:
        self._hold = hold
        self._last: Flip | None = None
        self._start_s = 0.0
        self._parts: list[Flip] = []
        self._follows = False
        self.lost_flips = 0

    def push(self, flip: Flip) -> list[ShownFrame]:
        """The frames that this flip brings to an end."""
        last, self._last = self._last, flip
        if last is None or flip.seq != last.seq + 1 or flip.refresh <= last.refresh:
            if last is not None:
                self.lost_flips += max(0, flip.seq - last.seq - 1)
            self._parts, self._follows = [], False
            return []
        period_s = (flip.time_s - last.time_s) / (flip.refresh - last.refresh)
        finished = []
        for refresh in range(last.refresh, flip.refresh):
            time_s = last.time_s + (refresh - last.refresh) * period_s
            if refresh % self._hold == 0:
                self._start_s = time_s
            elif not self._parts:
                continue
            self._parts.append(last)
            if len(self._parts) == self._hold:
                pixels = _mean(self._parts)
                first, end_s = refresh + 1 - self._hold, time_s + period_s
                where = (first, last.trial, last.step)
                finished.append(ShownFrame(self._start_s, end_s, pixels, self._follows, *where))
                self._parts, self._follows = [], True
        return finished


def _mean(flips: list[Flip]) -> NDArray[np.float32] | None:
    """None for grey; and for a frame that two trials share, which is neither's."""
    if all(flip is flips[0] for flip in flips):
        return flips[0].frame
    images = [flip.frame for flip in flips if flip.frame is not None]
    if not images or flips[0].trial != flips[-1].trial:
        return None
    return (np.stack(images).sum(axis=0) / len(flips)).astype(np.float32)


def spread_evenly(counts: NDArray) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """From whole counts to each spike's frame, and a share of the way through it."""
    frame = np.repeat(np.arange(len(counts)), counts)
    nth = np.arange(len(frame)) - np.searchsorted(frame, frame)
    return frame, (nth + 0.5) / counts[frame]
