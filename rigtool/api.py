"""The Python API: sessions as arrays, and the live estimators for use in a notebook."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigtool.core.arrays import as_counts, as_frames
from rigtool.core.errors import RigtoolError
from rigtool.core.grid import Grid
from rigtool.core.limits import check_analysis
from rigtool.fitting.fit import Fit
from rigtool.fitting.fitter import fit_session
from rigtool.io.importing.from_arrays import Responses, import_session
from rigtool.io.importing.timeline import make_timeline
from rigtool.io.readers.time_units import check_span
from rigtool.io.readers.trains import SpikeTrains, as_train
from rigtool.mapping.engine.fields import Fields, collect_fields
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.estimation.stopping import AccuracyRule
from rigtool.session.recording import Recording, open_session
from rigtool.settings.analysis import AnalysisSettings, StopSettings
from rigtool.settings.base import validate, with_changes

__all__ = [
    "FieldMapper",
    "Fields",
    "Fit",
    "Recording",
    "create_session",
    "fit_session",
    "open_session",
]


def create_session(
    folder: str | PathLike[str],
    stimulus: ArrayLike,
    *,
    counts: ArrayLike | None = None,
    spike_times_s: Mapping[str, ArrayLike] | None = None,
    frame_rate_hz: float | None = None,
    frame_times_s: ArrayLike | None = None,
    size_deg: float | None = None,
    units: Sequence[str] = (),
) -> list[str]:
    """What `rigtool import` does, for arrays with time first. Returns its remarks.

    Give `counts` or `spike_times_s`, and `frame_rate_hz` or `frame_times_s`. `units` are names
    for the columns of `counts`.
    """
    frames = as_frames(np.asarray(stimulus))
    onsets_s = None if frame_times_s is None else np.asarray(frame_times_s)
    timeline, trains = make_timeline(len(frames), frame_rate_hz, onsets_s), None
    if spike_times_s is not None:
        trains = {str(u): as_train(u, np.asarray(own)) for u, own in spike_times_s.items()}
        remedy = "Convert them to seconds on the frames' clock, and leave out any far from them."
        check_span(
            SpikeTrains("arrays", trains, False), timeline.start_s[0], timeline.end_s[-1], remedy
        )
    counted, names = None if counts is None else np.asarray(counts), list(map(str, units))
    if names and (counted is None or as_counts(counted, len(frames)).shape[1] != len(set(names))):
        raise RigtoolError("units must hold a different name for each column of counts.")
    responses = Responses(counted, trains, names)
    return import_session(Path(folder), frames, timeline, responses, size_deg=size_deg)


class FieldMapper:
    """The live estimator and stop rule, fed with arrays.

    Args:
        accuracy: the target for "converged".
        duration_s: the time limit, which "no_rf" is judged against.
        **analysis: any key of a protocol's [analysis] table, such as lags, estimator or feature.
    """

    def __init__(
        self,
        frame_rate_hz: float,
        *,
        accuracy: float = 0.9,
        duration_s: float = 600.0,
        **analysis: Any,
    ) -> None:
        if not 0 < frame_rate_hz < math.inf:
            raise RigtoolError(f"frame_rate_hz is {frame_rate_hz}. Give a rate above zero.")
        if not duration_s > 0:
            raise RigtoolError(f"duration_s is {duration_s}. Give a time above zero.")
        self._rate_hz = frame_rate_hz
        self._analysis = validate(AnalysisSettings, analysis, "FieldMapper")
        self._rule = AccuracyRule(
            with_changes(StopSettings(), accuracy=accuracy).accuracy, duration_s
        )
        self._mapper: Mapper | None = None

    def update(
        self, stimulus: ArrayLike, counts: ArrayLike, follows: ArrayLike = True
    ) -> "FieldMapper":
        """Learn from more frames.

        Args:
            stimulus: (frames, rows, cols) or (frames, bars), in contrast.
            counts: (frames, units) or (frames,). Extra columns in a later call are new units.
            follows: False if there was a gap before these frames; or (frames,), for each of them.
        """
        frames = as_frames(np.asarray(stimulus))
        counted = as_counts(np.asarray(counts), len(frames))
        if frames.dtype.kind not in "biuf" or not np.isfinite(frames).all():
            raise RigtoolError("The stimulus holds values that are not finite numbers.")
        joined = np.asarray(follows, bool)
        if joined.ndim and joined.shape != (len(frames),):
            raise RigtoolError(f"follows has shape {joined.shape}; it must be ({len(frames)},).")
        if self._mapper is None:
            self._mapper = Mapper(frames.shape[1:], self._rate_hz, self._analysis, self._rule)
        mapper = self._mapper
        if frames.shape[1:] != mapper.layout.shape[2:] or counted.shape[1] < len(mapper.verdicts):
            raise RigtoolError(
                f"These frames are {frames.shape[1:]} with {counted.shape[1]} unit(s), but earlier "
                f"ones were {mapper.layout.shape[2:]} with {len(mapper.verdicts)}. "
                "Use a new FieldMapper for another recording."
            )
        check_analysis(
            frames.shape[1:], mapper.layout.lags, counted.shape[1], mapper.layout.features
        )
        joined = joined.ravel()
        starts = sorted({0, *np.flatnonzero(~joined).tolist()})
        for start, stop in zip(starts, [*starts[1:], len(frames)], strict=True):
            # Copies, because the last few frames wait for a block and the caller may reuse arrays.
            mapper.push(frames[start:stop].copy(), counted[start:stop], bool(joined[start]))
        return self

    def fields(self) -> Fields:
        """The result so far. Units are named 1, 2, ... in the order of their columns."""
        if self._mapper is None:
            raise RigtoolError("There is nothing to map yet. Call update first.")
        self._mapper.finish()
        units = [str(unit + 1) for unit in range(len(self._mapper.verdicts))]
        return collect_fields(self._mapper, units, Grid.in_checks(*self._mapper.layout.shape[2:]))
