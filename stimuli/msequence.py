"""M-sequence bars (Lau, Stanley & Dan 2002): each bar follows a shift of one binary sequence."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from stimuli.base import Image, Stimulus, generator, quantise

PERIOD = 2**15 - 1

# x^15 + x^12 + x^9 + x^8 + x^7 + x^5 + 1. The product of two shifts of an m-sequence is a third
# shift, so a cell's second-order terms show up somewhere in its linear map. With 16 bars this
# polynomial puts the product of near neighbours (up to 4 bars and 8 frames apart) over 100 frames
# from any bar. The usual x^15 + x + 1 would put one within 15 frames.
_POLYNOMIAL = 0x93A1


@cache
def m_sequence() -> NDArray[np.int8]:
    """Return one period of the sequence, as -1 and 1, from a linear-feedback shift register."""
    bits = np.empty(PERIOD, np.int8)
    state = 1
    for step in range(PERIOD):
        bits[step] = state & 1
        state <<= 1
        if state > PERIOD:
            state ^= _POLYNOMIAL
    return (2 * bits - 1).astype(np.int8)


class MSequenceBars(Stimulus):
    """One row of bars that all follow one m-sequence, at evenly spaced shifts.

    The seed picks where the sequence starts. The bars are vertical here: the display rotates the
    whole row to the orientation that was asked for.
    """

    def __init__(self, bars: int, seed: int, contrast: float = 1.0) -> None:
        super().__init__((1, bars))
        start = int(generator(seed, 0).integers(PERIOD))
        self._shifts = start + np.arange(bars) * ((PERIOD + 1) // bars)
        self._levels = quantise(m_sequence() * float(contrast))

    def image(self, index: int) -> Image:
        """Return each bar's level at this step of the sequence, as (1, bars)."""
        return self._levels[(self._shifts + index) % PERIOD][np.newaxis]
