"""Dividing a recording, by stimulus, into training, regularisation and validation data."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.errors import TooLittleData
from rigtool.fitting.repeats import Keys, find_positions, frame_keys, history_keys
from rigtool.settings.block import ROLES

TRAINING, REGULARISATION, VALIDATION = range(3)  # Indices into ROLES.
NO_ROLE = -1

# The stimulus is cut into 20 parts, so that each set holds early and late frames alike.
_PARTS = 20
_PARTS_BY_ROLE = {VALIDATION: (3, 10, 16), REGULARISATION: (6, 13, 18)}
# Frames are taken to be a frozen stretch, meant for validation, if they were shown this many times
# as often as the median frame. There must be enough of them, and not too large a share.
_FROZEN_PRESENTATIONS = 3
_MIN_FROZEN_FRAMES = 200
_MAX_FROZEN_SHARE = 0.4
_MIN_SAMPLES = {TRAINING: 200, REGULARISATION: 40, VALIDATION: 40}


@dataclass(frozen=True)
class Split:
    """A recording's distinct samples, and the set that each belongs to.

    A *sample* is a frame with its whole history, however often it was presented. No frame, nor any
    repeat of it, is in the history of samples from two sets.

    Attributes:
        frame_index: (samples,), the frame at which each was first presented, in rising order.
        role: (samples,), an index into `ROLES`; `NO_ROLE` for one whose history crosses two sets.
        key: (samples,), a hash that is the same for the same history, or its negative, in any
            recording.
        sample: (frames,), the sample that each frame presents; -1 for a frame whose count is not
            used, such as one just after a gap.
        presentations: (samples,), how often each was presented.
    """

    frame_index: NDArray[np.intp]
    role: NDArray[np.intp]
    key: Keys
    sample: NDArray[np.intp]
    presentations: NDArray[np.intp]

    def mean_counts(self, counts: NDArray) -> Floats:
        """Average one unit's (frames,) counts over each sample's presentations, to (samples,)."""
        used = self.sample >= 0
        totals = np.bincount(self.sample[used], counts[used], len(self.frame_index))
        return totals / self.presentations

    def repeat_counts(
        self, counts: NDArray, chosen: NDArray[np.bool_]
    ) -> tuple[NDArray[np.bool_], Floats]:
        """Arrange one unit's counts by repeat, for as many repeats as the median sample has.

        Args:
            counts: (frames,).
            chosen: (samples,), True for the samples that are wanted.

        Returns:
            A (chosen samples,) mask of those that have so many repeats, and their counts as
            (repeats, samples).
        """
        presentations = self.presentations
        repeats = int(np.quantile(presentations[chosen], 0.5, method="lower"))
        complete = presentations[chosen] >= repeats
        frames_by_sample = np.argsort(self.sample, kind="stable")[(self.sample < 0).sum() :]
        starts = (np.cumsum(presentations) - presentations)[chosen][complete]
        frames = frames_by_sample[starts + np.arange(repeats)[:, np.newaxis]]
        return complete, counts[frames].astype(np.float64)


@dataclass(frozen=True)
class FrameLabels:
    """What each frame of a recording is, from which any part of it can be split cheaply.

    All the arrays are (frames,).

    Attributes:
        position: where the frame is in the stimulus, as `find_positions` gives it.
        protocol_role: an index into `ROLES`; `NO_ROLE` for a frame that is only history.
        is_sample: whether the frame has a role, and a whole history with no gap in it.
        history: a hash of the frame with its history.
        unsigned_history: the same, but equal for a history and its negative.
    """

    lags: int
    position: NDArray[np.intp]
    protocol_role: NDArray[np.intp]
    is_sample: NDArray[np.bool_]
    history: Keys
    unsigned_history: Keys

    def split(self, usable: NDArray[np.bool_] | None = None) -> Split:
        """Find the samples, and divide them into the three sets.

        Args:
            usable: (frames,), True where the count may be used; by default everywhere. The sets are
                shared out among those frames alone. The others can still be their history.

        Raises:
            TooLittleData: a set would be too small.
        """
        lags, frames = self.lags, len(self.position)
        if usable is None:
            usable = np.ones(frames, bool)
        in_usable_history = sliding_window_view(np.pad(usable, (0, lags - 1)), lags).any(axis=1)
        placed = in_usable_history & (self.position >= 0)
        role = np.full(frames, NO_ROLE)
        if placed.any():
            role[placed] = _assign_roles(self.position[placed], self.protocol_role[placed])

        presented = np.flatnonzero(self.is_sample & usable)
        # With the position added, a history that recurs by chance is not taken for a repeat.
        _, first, inverse, presentations = np.unique(
            self.history[presented] + self.position[presented].astype(np.uint64),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        order = np.argsort(first)
        frame_index = presented[first[order]]
        sample = np.full(frames, -1)
        sample[presented] = np.argsort(order)[inverse]

        # A blank, or an onset that is never analysed, may be the history of any set.
        same_role = sliding_window_view(role, lags) == role[lags - 1 :, np.newaxis]
        only_history = sliding_window_view(self.protocol_role == NO_ROLE, lags)
        in_one_set = (same_role | only_history).all(axis=1)[frame_index - lags + 1]
        sample_role = np.where(in_one_set, role[frame_index], NO_ROLE)
        for index, min_samples in _MIN_SAMPLES.items():
            if (count := int((sample_role == index).sum())) < min_samples:
                raise _too_short(f"{count} distinct frames for {ROLES[index]}, with {lags} lags")
        key = self.unsigned_history[frame_index]
        return Split(frame_index, sample_role, key, sample, presentations[order])


def label_frames(
    frames: NDArray, follows: NDArray[np.bool_], lags: int, role_names: NDArray | None = None
) -> FrameLabels:
    """Hash a recording's frames and find their repeats, which is the costly part of splitting it.

    Args:
        frames: (frames, rows, cols).
        follows: (frames,), False for the first frame after a gap.
        role_names: (frames,), the role that the protocol gave each frame; "" if it is only history.
            By default, all are for training, and the other two sets are taken from them.

    Raises:
        TooLittleData: there are too few frames for three sets.
    """
    if len(frames) < lags + sum(_MIN_SAMPLES.values()):
        raise _too_short(f"{len(frames)} frames")
    keys = frame_keys(frames)
    inverted = frame_keys(frames, -1.0)
    protocol_role = np.full(len(frames), TRAINING)
    if role_names is not None:
        has_role = [role_names == name for name in ROLES]
        protocol_role = np.select(has_role, range(len(ROLES)), NO_ROLE)
    gaps = np.cumsum(~follows)
    has_history = np.zeros(len(frames), bool)
    has_history[lags - 1 :] = gaps[lags - 1 :] == gaps[: len(frames) - lags + 1]
    history = history_keys(keys, lags)
    return FrameLabels(
        lags=lags,
        position=find_positions(keys, inverted, follows),
        protocol_role=protocol_role,
        is_sample=has_history & (protocol_role != NO_ROLE),
        history=history,
        unsigned_history=np.minimum(history, history_keys(inverted, lags)),
    )


def _assign_roles(position: NDArray[np.intp], protocol_role: NDArray) -> NDArray[np.intp]:
    """Give each frame a role, so that all the frames at one position in the stimulus share it.

    A position that the protocol showed in two roles takes the later of `ROLES`. If the protocol has
    no validation set, a frozen stretch serves. A set that is still missing takes fixed parts of the
    training set. The arguments and the result are (frames,).
    """
    _, inverse, presentations = np.unique(position, return_inverse=True, return_counts=True)
    role = np.full(len(presentations), NO_ROLE)
    np.maximum.at(role, inverse, protocol_role)
    if not (role == VALIDATION).any():
        often_shown = presentations >= _FROZEN_PRESENTATIONS * np.median(presentations)
        frozen = often_shown & (role == TRAINING)
        if _MIN_FROZEN_FRAMES <= frozen.sum() <= _MAX_FROZEN_SHARE * len(role):
            role[frozen] = VALIDATION
    training = np.flatnonzero(role == TRAINING)
    part = np.arange(len(training)) * _PARTS // max(1, len(training))
    for index, parts in _PARTS_BY_ROLE.items():
        if not (role == index).any():
            role[training[np.isin(part, parts)]] = index
    return role[inverse]


def _too_short(amount: str) -> TooLittleData:
    return TooLittleData(
        f"The recording is too short to fit and to test a model: it has {amount}. "
        "Record more of a stimulus that does not repeat, or use fewer lags."
    )
