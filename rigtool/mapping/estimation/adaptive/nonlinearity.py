"""Fitting a unit's output nonlinearity as frames arrive, and taking it off the counts."""

import numpy as np
from numba import njit

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.kernels import invert_positive

TERM_COUNT = 5
_LINEAR_TERM_COUNT = 2
# Every term has a ridge penalty of 1. The curved ones have this much more.
_CURVED_RIDGE = 3.0


@njit(cache=True)
def subtract_nonlinearity(
    counts: Floats, drive: Floats, normal_equations: Floats, max_drive: float
) -> float:
    """Subtract the curved part of the response to `drive` from `counts`, in place.

    That part is noise to a linear filter, and under a natural stimulus it is bias too. Two ridge
    regressions of count on drive d are solved from earlier frames only:

        curve(d) = a @ (1, d, |d|, d**2, d * |d|)
        line(d) = b @ (1, d)
        counts -= curve(d) - line(d),  with d clipped to +-max_drive

    Args:
        counts: (frames,), centred.
        drive: (frames,), the linear prediction over its standard deviation.
        normal_equations: (TERM_COUNT, TERM_COUNT + 1), the sum of outer(terms, terms), with that
            of terms * count as a last column. These frames are added to it, with their counts as
            they came.
        max_drive: the largest |drive| of earlier frames, beyond which nothing is extrapolated.

    Returns:
        `max_drive` for the next call.
    """
    moments = normal_equations[:, :TERM_COUNT] + np.eye(TERM_COUNT)
    cross = normal_equations[:, TERM_COUNT].copy()
    linear = _LINEAR_TERM_COUNT
    for term in range(linear, TERM_COUNT):
        moments[term, term] += _CURVED_RIDGE
    curved_part = invert_positive(moments)[0] @ cross
    curved_part[:linear] -= invert_positive(moments[:linear, :linear].copy())[0] @ cross[:linear]

    next_max_drive = max_drive
    for frame in range(len(counts)):
        terms = _terms(drive[frame])
        for i in range(TERM_COUNT):
            normal_equations[i, TERM_COUNT] += terms[i] * counts[frame]
            for j in range(TERM_COUNT):
                normal_equations[i, j] += terms[i] * terms[j]
        next_max_drive = max(next_max_drive, abs(drive[frame]))
        terms = _terms(min(max_drive, max(-max_drive, drive[frame])))
        for i in range(TERM_COUNT):
            counts[frame] -= curved_part[i] * terms[i]
    return next_max_drive


@njit(cache=True)
def _terms(drive: float) -> tuple[float, float, float, float, float]:
    """Return terms enough to draw a rectifier, a half square, a square or a soft saturation."""
    return 1.0, drive, abs(drive), drive * drive, drive * abs(drive)
