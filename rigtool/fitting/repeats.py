"""Finding, from the frames alone, which stretches of a stimulus were shown before."""

import math

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]
"""Hashes, one for each frame."""

# A match must be this unlikely by chance. Few distinct frames, as in bars, need a longer match.
_MATCH_BITS = 56
_MAX_MATCH_FRAMES = 256
_MIN_CHANGE_RATE = 0.05  # However slow the stimulus, this share of frames is counted as new.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_CHUNK_VALUES = 1 << 20  # The stimulus is read about this many values at a time.


def frame_keys(frames: NDArray, sign: float = 1.0) -> Keys:
    """Return a hash of each frame times `sign`, which is equal for equal frames in any process."""
    size = frames[0].size
    factors = np.random.default_rng(0).integers(0, 2**63, size, np.uint64) | np.uint64(1)
    keys = np.empty(len(frames), np.uint64)
    step = max(1, _CHUNK_VALUES // size)
    for start in range(0, len(frames), step):
        values = (sign * frames[start : start + step] + 0.0).astype(np.float32)  # No -0.0.
        bits = values.reshape(len(values), -1).view(np.uint32).astype(np.uint64)
        keys[start : start + step] = (bits ^ (bits >> np.uint64(23))) @ factors
    return keys


def history_keys(keys: Keys, depth: int) -> Keys:
    """Return a hash of each frame's key together with the `depth - 1` keys before it."""
    joined = np.zeros_like(keys)
    for lag in range(min(depth, len(keys))):
        joined[lag:] = (joined[lag:] ^ (joined[lag:] >> np.uint64(29))) * _HASH_MULTIPLIER
        joined[lag:] += keys[: len(keys) - lag]
    return joined


def find_positions(keys: Keys, inverted: Keys, follows: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return each frame's position in the stimulus, counted without its repeats.

    A presentation with inverted contrast is a repeat too: it is not new to a model that ignores
    sign. A new stretch too short to be recognised may be the end of a repeat that a dropped frame
    cut off, so its position is -1.

    Args:
        keys, inverted: (frames,), the keys of the frames and of their negatives.
        follows: (frames,), False for the first frame after a gap.

    Returns:
        (frames,).
    """
    changes = np.append(0, np.cumsum(keys[1:] != keys[:-1]))
    depth = _match_depth(keys, change_rate=float(changes[-1]) / len(keys))
    # A still image says nothing of where in the stimulus it is.
    is_moving = changes - np.roll(changes, depth - 1) > 0
    origin = _earlier_presentations(keys, inverted, is_moving.tolist(), depth)
    while (origin[origin] != origin).any():  # Follow repeats of repeats back to the first.
        origin = origin[origin]
    is_new = origin == np.arange(len(origin))
    stretch = np.cumsum(~follows | (is_new != np.roll(is_new, 1)))
    has_position = is_new & (np.bincount(stretch)[stretch] > depth)
    return np.where(has_position, np.cumsum(has_position) - 1, -1)[origin]


def _earlier_presentations(
    keys: Keys, inverted: Keys, is_moving: list[bool], depth: int
) -> NDArray[np.intp]:
    """Return, for each frame, an earlier frame that it repeats, or else its own index.

    A repeat is recognised once `depth` frames match an earlier run. It is then traced back to its
    beginning, and followed for as long as the frames go on matching.
    """
    plain_keys = keys.tolist()
    plain_histories = history_keys(keys, depth).tolist()
    polarities = [
        (plain_keys, plain_histories),
        (inverted.tolist(), history_keys(inverted, depth).tolist()),
    ]
    first_frame_of_history: dict[int, int] = {}
    source = list(range(len(keys)))
    delay = 0  # How many frames ago the present repeat was shown; 0 outside a repeat.
    repeat_keys = plain_keys  # The keys in the present repeat's polarity.
    for frame in range(len(keys)):
        if delay and repeat_keys[frame] != plain_keys[frame - delay]:
            delay = 0
        if not delay and is_moving[frame]:
            for polarity_keys, histories in polarities:
                earlier = first_frame_of_history.get(histories[frame])
                if earlier is None:
                    continue
                delay = frame - earlier
                repeat_keys = polarity_keys
                for back in range(frame - 1, delay - 1, -1):
                    if source[back] != back or repeat_keys[back] != plain_keys[back - delay]:
                        break
                    source[back] = back - delay
                break
            first_frame_of_history.setdefault(plain_histories[frame], frame)
        source[frame] = frame - delay
    return np.array(source)


def _match_depth(keys: Keys, change_rate: float) -> int:
    """Return how many frames must match for `_MATCH_BITS`, given the frames' entropy.

    `change_rate` is the share of frames that differ from the one before.
    """
    shares = np.unique(keys, return_counts=True)[1] / len(keys)
    bits_per_frame = -float(shares @ np.log2(shares)) * max(change_rate, _MIN_CHANGE_RATE)
    return max(4, math.ceil(_MATCH_BITS / max(bits_per_frame, _MATCH_BITS / _MAX_MATCH_FRAMES)))
