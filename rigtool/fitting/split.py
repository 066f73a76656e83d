"""Dividing a recording, by stimulus, into training, regularisation and validation data."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.errors import TooLittleData
from rigtool.fitting.repeats import Keys, find_places, frame_keys, history_keys
from rigtool.settings.block import ROLES

TRAINING, REGULARISATION, VALIDATION = range(3)
NO_ROLE = -1

# The stimulus is cut into 20 parts, so that each set holds early and late frames alike.
_PARTS = 20
_PARTS_OF = {VALIDATION: (3, 10, 16), REGULARISATION: (6, 13, 18)}
# A stretch is taken to be meant for validation if it was shown this many times as often as most.
_FROZEN_SHOWINGS = 3
_FEWEST_FROZEN_FRAMES, _LARGEST_FROZEN_SHARE = 200, 0.4
_FEWEST_SAMPLES = {TRAINING: 200, REGULARISATION: 40, VALIDATION: 40}


@dataclass(frozen=True)
class Split:
    """A recording's distinct *samples*: frames with their whole history, however often shown.

    No frame, nor any showing of it, is in the history of samples from two sets.

    Attributes:
        at: (samples,), the frame at which each was first shown, in order.
        role: (samples,), an index into ROLES; NO_ROLE for one whose history crosses two sets.
        key: (samples,), the same for the same history, or its inverse, in any recording.
        sample: (frames,), the sample that each frame is a showing of; -1 just after a gap.
        showings: (samples,).
    """

    at: NDArray[np.intp]
    role: NDArray[np.intp]
    key: Keys
    sample: NDArray[np.intp]
    trial_responses: NDArray[np.intp]

    def mean(self, counts: NDArray) -> Floats:
        """One unit's (frames,) counts, averaged over each sample's showings."""
        used = self.sample >= 0
        return np.bincount(self.sample[used], counts[used], len(self.at)) / self.trial_responses

    def trials(
        self, counts: NDArray, chosen: NDArray[np.bool_]
    ) -> tuple[NDArray[np.bool_], Floats]:
        """Those of the chosen samples that were shown as often as half of them were, as a mask
        on the chosen, and their counts as (showings, samples)."""
        repeats = int(np.quantile(self.trial_responses[chosen], 0.5, method="lower"))
        full = self.trial_responses[chosen] >= repeats
        frames = np.argsort(self.sample, kind="stable")[(self.sample < 0).sum() :]
        first = (np.cumsum(self.trial_responses) - self.trial_responses)[chosen][full]
        return full, counts[frames[first + np.arange(repeats)[:, np.newaxis]]].astype(np.float64)


def split_recording(
    frames: NDArray, follows: NDArray[np.bool_], lags: int, recorded: NDArray | None = None
) -> Split:
    """`recorded` names the role that the protocol gave each frame; "" if it is only history."""
    if len(frames) < lags + sum(_FEWEST_SAMPLES.values()):
        raise _too_short(f"{len(frames)} frames")
    keys, inverted = frame_keys(frames), frame_keys(frames, -1.0)
    place = find_places(keys, inverted, follows)
    given = np.zeros(len(frames), int)
    if recorded is not None:
        given = np.select([recorded == name for name in ROLES], range(len(ROLES)), NO_ROLE)
    known, role = place >= 0, np.full(len(frames), NO_ROLE)
    if known.any():
        role[known] = _roles_of_places(place[known], given[known])[place[known]]

    ends = np.arange(lags - 1, len(frames))
    gaps = np.cumsum(~follows)
    ends = ends[gaps[ends] == gaps[ends - lags + 1]]
    ends = ends[given[ends] != NO_ROLE]
    history = history_keys(keys, lags)
    _, first, which, trial_responses = np.unique(
        history[ends] + place[ends].astype(np.uint64),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    order = np.argsort(first)
    at, sample = ends[first[order]], np.full(len(frames), -1)
    sample[ends] = np.argsort(order)[which]

    # A blank, or an onset that is never analysed, may be the history of any set.
    agrees = sliding_window_view(role, lags) == role[lags - 1 :, np.newaxis]
    unmixed = (agrees | sliding_window_view(given == NO_ROLE, lags)).all(axis=1)[at - lags + 1]
    key = np.minimum(history, history_keys(inverted, lags))[at]
    split = Split(at, np.where(unmixed, role[at], NO_ROLE), key, sample, trial_responses[order])
    for index, fewest in _FEWEST_SAMPLES.items():
        if (count := int((split.role == index).sum())) < fewest:
            raise _too_short(f"{count} distinct frames for {ROLES[index]}, with {lags} lags")
    return split


def _roles_of_places(place: NDArray[np.intp], given: NDArray) -> NDArray[np.intp]:
    """A place that the protocol showed in two roles takes the later one."""
    role = np.full(place.max() + 1, NO_ROLE)
    np.maximum.at(role, place, given)
    if not (role == VALIDATION).any():
        trial_responses = np.bincount(place)
        frozen = (trial_responses >= _FROZEN_SHOWINGS * np.median(trial_responses)) & (
            role == TRAINING
        )
        if _FEWEST_FROZEN_FRAMES <= frozen.sum() <= _LARGEST_FROZEN_SHARE * len(role):
            role[frozen] = VALIDATION
    free = np.flatnonzero(role == TRAINING)
    part = np.arange(len(free)) * _PARTS // max(1, len(free))
    for missing in [index for index in _PARTS_OF if not (role == index).any()]:
        role[free[np.isin(part, _PARTS_OF[missing])]] = missing
    return role


def _too_short(found: str) -> TooLittleData:
    return TooLittleData(
        f"The recording is too short to fit and to test a model: it has {found}. "
        "Record more of a stimulus that does not repeat, or use fewer lags."
    )
