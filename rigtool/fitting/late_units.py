"""Which frames to use for a unit that appeared in mid-run, whose earlier counts are unknown.

Units that use the same frames share a split, a stimulus covariance and a pass over a large grid,
and those can cost far more than the rest of a fit. Hundreds of units may each appear at a different
frame, so each one's start is moved forward to one of a few fixed points. These depend only on the
recording's length, so a unit's result never depends on which others are fitted with it.
"""

import itertools
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
"""(frames,), True where one unit's count is known."""

# The shares of a recording, counted back from its end, that a late unit may use. The first two are
# for the many units that appear in its first moments. The rest are the powers of the ratio, so no
# unit loses over an eighth of its known frames.
_FIRST_SHARES = (0.99, 0.95)
_SHARE_RATIO = 7 / 8


def usable_frames(mask: Mask) -> Mask:
    """Return the known frames that a unit is fitted to and scored on, as a (frames,) mask.

    A mask that is not simply False and then True is returned as it is.
    """
    frames = len(mask)
    known = np.count_nonzero(mask)
    if known == frames or not mask[frames - known :].all():
        return mask
    shares = itertools.chain(_FIRST_SHARES, (_SHARE_RATIO**power for power in itertools.count(1)))
    lengths = (int(share * frames) for share in shares)
    usable = next(length for length in lengths if length <= known)
    return np.arange(frames) >= frames - usable


def group_by_usable_frames(mask: NDArray[np.bool_], units: Iterable[int]) -> list[list[int]]:
    """Group some columns of a (frames, units) mask, so that each group uses the same frames."""
    groups: dict[bytes, list[int]] = {}
    for unit in units:
        key = np.packbits(usable_frames(mask[:, unit])).tobytes()
        groups.setdefault(key, []).append(unit)
    return list(groups.values())
