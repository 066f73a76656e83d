"""What a map says of a survey: which dots work best, where the fields are, and when to stop."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.signal import lfilter

from rigtool.core.arrays import Floats
from rigtool.experiment.advice import DotsResult, SurveyStatus
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.estimation.location.locator import Locator
from rigtool.session.sync.trials import TrialSegment
from stimuli.locally_sparse import Region

# A survey lasts at least the first of these, which gives a second, weaker area time to show. It
# lasts the second if under this share of the units are located, since those few may be mistakes.
_MIN_S, _MIN_IF_FEW_S, _FEW_SHARE = 20.0, 60.0, 0.05
# It ends when the units that are promising, or were located in the last so many seconds or this
# share of its time, are no more than the third number times all that are located.
_RECENT_S, _RECENT_SHARE, _MAX_PENDING_SHARE = 6.0, 0.25, 0.03
# A unit is promising above this log Bayes factor, as this share of silent units are by chance.
_PROMISING_EVIDENCE, _PROMISING_BY_CHANCE = 3.0, 0.02
_MAX_UNITS_COMPARED = 48
_MEAN_S = 1.0  # Counts lose their mean over this long, which takes out a changing gain.


def survey_status(number: int, mapper: Mapper, recent: Sequence[TrialSegment]) -> SurveyStatus:
    """Summarise map `number`, given the latest frames that it has learned from."""
    return SurveyStatus(
        group=number,
        time_s=mapper.progress.time_s,
        located=int(mapper.progress.located.sum()),
        dots=_compare_dots(mapper, recent),
        regions=_responsive_regions(mapper.locator),
        finished=reason_to_end_survey(mapper),
    )


def reason_to_end_survey(mapper: Mapper) -> str:
    """Return why more of the stimulus would locate few more units; "" if it may yet."""
    progress = mapper.progress
    units, located = len(progress.located), int(progress.located.sum())
    is_few = located < max(1, _FEW_SHARE * units)
    if progress.time_s < (_MIN_IF_FEW_S if is_few else _MIN_S):
        return ""
    since_s = progress.time_s - max(_RECENT_S, _RECENT_SHARE * progress.time_s)
    promising = (~progress.located & (mapper.locator.evidence > _PROMISING_EVIDENCE)).sum()
    beyond_chance = max(0, promising - round(_PROMISING_BY_CHANCE * (units - located)))
    if (mapper.located_s > since_s).sum() + beyond_chance > _MAX_PENDING_SHARE * located:
        return ""
    if located == units > 0:
        return "every unit is located"
    if located:
        return f"{located} of {units} units are located, and few others show any response"
    if not progress.spikes.any():
        return "there have been no spikes. Check the source and its thresholds"
    if progress.is_outside.any():
        return "no unit is located, but some respond outside the span. Check the timing"
    return "no unit responds. Check the eye, the screen's position and the probe's depth"


def _responsive_regions(locator: Locator) -> tuple[Region, ...]:
    """Return a rectangle around each cluster of located fields."""
    is_covered = np.zeros(locator.bank.grid, bool)
    for location in filter(None, locator.locations):
        top, left = np.rint(location.centre - location.size).astype(int).clip(0)
        bottom, right = np.rint(location.centre + location.size).astype(int) + 1
        is_covered[top:bottom, left:right] = True
    clusters = ndimage.find_objects(ndimage.label(is_covered)[0])
    return tuple((down.start, down.stop, across.start, across.stop) for down, across in clusters)


def _compare_dots(mapper: Mapper, recent: Sequence[TrialSegment]) -> tuple[DotsResult, ...]:
    """Return how well each size and cover of dots has driven the units that are located.

    The measure is the correlation of a unit's counts with the dots in its field, bright and dark
    alike, at its latency. The evidence for a field grows as the square of that in each frame.
    """
    segments = [segment for segment in recent if "gap_checks" in segment.scene.stimulus]
    if not segments:
        return ()
    kinds: dict[tuple[int, float], int] = {}
    kind_of_segment = [
        kinds.setdefault((table["square_checks"], table["cover"]), len(kinds))
        for table in (segment.scene.stimulus for segment in segments)
    ]
    kind_of_frame = np.repeat(kind_of_segment, [len(each.frame_index) for each in segments])
    drives, counts = _drives_and_counts(mapper, segments)
    results = []
    for (square_checks, cover), kind in kinds.items():
        shown = kind_of_frame == kind
        x, y = (values[shown] - values[shown].mean(axis=0) for values in (drives, counts))
        r = (x * y).sum(axis=0) / (np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0) + 1e-12)
        time_s = shown.sum() / mapper.layout.frame_rate_hz
        mean_r = float(r.mean()) if len(r) else 0.0
        results.append(
            DotsResult(square_checks=square_checks, cover=cover, time_s=time_s, r=mean_r)
        )
    return tuple(results)


def _drives_and_counts(mapper: Mapper, segments: list[TrialSegment]) -> tuple[Floats, Floats]:
    """Return the dots in some located units' fields, and their counts, both (frames, units)."""
    locator = mapper.locator
    located = [(unit, location) for unit, location in enumerate(locator.locations) if location]
    located = located[:: max(1, math.ceil(len(located) / _MAX_UNITS_COMPARED))]
    units = np.array([unit for unit, _ in located], np.intp)
    dots = np.abs(np.concatenate([each.binned.frames for each in segments], dtype=np.float32))
    counts = np.zeros((len(dots), len(units)))
    start = 0
    for segment in segments:
        known = segment.binned.counts[:, units[units < segment.binned.counts.shape[1]]]
        counts[start : start + len(known), : known.shape[1]] = known
        start += len(known)
    mean_frames = math.ceil(_MEAN_S * mapper.layout.frame_rate_hz) | 1
    counts -= ndimage.uniform_filter1d(counts, mean_frames, axis=0)

    places = np.indices(locator.bank.grid).reshape(2, -1, 1)
    centres = np.reshape([location.centre for _, location in located], (-1, 2)).T[:, np.newaxis]
    sizes = np.array([location.size for _, location in located])
    squared = np.square((places - centres) / sizes).sum(axis=0)
    in_field = dots.reshape(len(dots), -1) @ np.exp(-squared.clip(0, 20), dtype=np.float32)
    drives = np.zeros_like(counts)
    for column, (_, location) in enumerate(located):
        course = location.courses @ locator.courses.single
        drives[:, column] = lfilter(course, 1, in_field[:, column])
    return drives, counts
