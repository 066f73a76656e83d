"""Finding, from the frames alone, which stretches of a stimulus were shown before."""

import math

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]

# A match must be this unlikely by chance. Few distinct frames, as in bars, need a longer match.
_SURPRISE_BITS = 56
_SLOWEST_CHANGE = 0.05
_LONGEST_MATCH = 256
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_CHUNK_VALUES = 1 << 20


def frame_keys(frames: NDArray, sign: float = 1.0) -> Keys:
    """A number for each frame, equal for equal frames in any process."""
    size = frames[0].size
    factors = np.random.default_rng(0).integers(0, 2**63, size, np.uint64) | np.uint64(1)
    keys, step = np.empty(len(frames), np.uint64), max(1, _CHUNK_VALUES // size)
    for start in range(0, len(frames), step):
        values = (sign * frames[start : start + step] + 0.0).astype(np.float32)  # No -0.0.
        bits = values.reshape(len(values), -1).view(np.uint32).astype(np.uint64)
        keys[start : start + step] = (bits ^ (bits >> np.uint64(23))) @ factors
    return keys


def history_keys(keys: Keys, depth: int) -> Keys:
    """A number for each frame taken with the `depth - 1` before it."""
    joined = np.zeros_like(keys)
    for lag in range(min(depth, len(keys))):
        joined[lag:] = (joined[lag:] ^ (joined[lag:] >> np.uint64(29))) * _MIXER
        joined[lag:] += keys[: len(keys) - lag]
    return joined


def find_places(keys: Keys, inverted: Keys, follows: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Each frame's place in the stimulus, counted without its repeats.

    A showing with inverted contrast is a repeat too: it is not new to a model that ignores sign.
    `inverted` holds the keys of the inverted frames. A new stretch too short to be recognised may
    be the end of a repeat that a dropped frame cut off, so its place is -1.
    """
    changes = np.append(0, np.cumsum(keys[1:] != keys[:-1]))
    depth = _match_depth(keys, float(changes[-1]) / len(keys))
    # A still image says nothing of where in the stimulus it is.
    telling = (changes - np.roll(changes, depth - 1) > 0).tolist()
    versions = [(own.tolist(), history_keys(own, depth).tolist()) for own in (keys, inverted)]
    plain, first_seen = versions[0][0], dict[int, int]()
    source = list(range(len(plain)))
    shift, seen_as = 0, plain
    for frame in range(len(plain)):
        if shift and seen_as[frame] != plain[frame - shift]:
            shift = 0
        if not shift and telling[frame]:
            for own, histories in versions:
                if (earlier := first_seen.get(histories[frame])) is not None:
                    shift, seen_as, back = frame - earlier, own, frame - 1
                    while back >= shift and source[back] == back:
                        if own[back] != plain[back - shift]:
                            break
                        source[back], back = back - shift, back - 1
                    break
            first_seen.setdefault(versions[0][1][frame], frame)
        source[frame] = frame - shift
    origin = np.array(source)
    while (origin[origin] != origin).any():
        origin = origin[origin]
    new = origin == np.arange(len(origin))
    stretch = np.cumsum(~follows | (new != np.roll(new, 1)))
    placed = new & (np.bincount(stretch)[stretch] > depth)
    return np.where(placed, np.cumsum(placed) - 1, -1)[origin]


def _match_depth(keys: Keys, changing: float) -> int:
    shares = np.unique(keys, return_counts=True)[1] / len(keys)
    bits = -float(shares @ np.log2(shares)) * max(changing, _SLOWEST_CHANGE)
    return max(4, math.ceil(_SURPRISE_BITS / max(bits, _SURPRISE_BITS / _LONGEST_MATCH)))
