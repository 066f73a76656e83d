"""The Python API: sessions as arrays, and the live estimators for use in a notebook."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigtool.analysis.tuning import Grid
from rigtool.engine.engine import make_aligner
from rigtool.engine.mapper import Mapper
from rigtool.errors import RigtoolError
from rigtool.estimation.base import Floats
from rigtool.estimation.stopping import AccuracyRule
from rigtool.events import Binned, Spikes, SpikeTimes
from rigtool.results.fields import Fields, collect_fields
from rigtool.session.importing import as_counts, as_frames, import_session
from rigtool.session.store import SessionReader
from rigtool.settings.analysis import Analysis, Stop
from rigtool.settings.base import changed, validate

__all__ = ["FieldMapper", "Fields", "Recording", "create_session", "open_session"]


@dataclass(frozen=True)
class Recording:
    """A session's frames and spikes, exactly as the estimator is given them.

    Attributes:
        stimulus: (frames, rows, cols), in contrast from -1 to 1, row 0 at the top.
        counts: (frames, units).
        unit: (units,) names.
        onset_s: (frames,), on the acquisition clock.
        follows: (frames,), False for the first frame and for each one after a gap.
        spike_times_s: each unit's sorted times on the same clock; empty if counts were imported.
        notes: (seconds of stimulus shown, text).
        header: settings, geometry and software versions, as in docs/sessions.md.
    """

    stimulus: NDArray[np.float32]
    counts: NDArray[np.float32]
    unit: NDArray[np.str_]
    onset_s: Floats
    follows: NDArray[np.bool_]
    frame_rate_hz: float
    spike_times_s: dict[str, Floats]
    notes: list[tuple[float, str]]
    header: dict[str, Any]


def open_session(folder: str | PathLike[str]) -> Recording:
    """Read a whole session into memory."""
    parts: list[Binned] = []
    trains: dict[str, list[float]] = {}
    with SessionReader(Path(folder)) as reader:
        header, aligner = reader.header, make_aligner(reader.header)
        for event in reader.events():
            parts += aligner.push(event)
            if isinstance(event, SpikeTimes):
                trains[event.unit] = event.times_s.tolist()
            elif isinstance(event, Spikes):
                named = [trains.setdefault(unit, []) for unit in event.units]
                for unit, time_s in zip(event.unit_index, event.times_s.tolist(), strict=True):
                    named[unit].append(time_s)
        notes = [(a.stimulus_s, a.text) for a in reader.actions() if a.name == "note"]

    units, frames = parts[-1].units if parts else [], sum(len(part.frames) for part in parts)
    stimulus = np.empty((frames, header.geometry.rows, header.geometry.cols), np.float32)
    counts = np.zeros((frames, len(units)), np.float32)
    onset_s, follows, start = np.empty(frames), np.ones(frames, bool), 0
    for part in parts:
        rows = slice(start, start + len(part.frames))
        stimulus[rows], onset_s[rows], follows[start] = part.frames, part.onset_s, part.follows
        counts[rows, : part.counts.shape[1]] = part.counts
        start = rows.stop
    return Recording(
        stimulus=stimulus,
        counts=counts,
        unit=np.array(units, dtype=str),
        onset_s=onset_s,
        follows=follows,
        frame_rate_hz=header.frame_rate_hz,
        spike_times_s={unit: np.sort(times_s) for unit, times_s in trains.items()},
        notes=notes,
        header=header.model_dump(),
    )


def create_session(
    folder: str | PathLike[str],
    stimulus: ArrayLike,
    *,
    counts: ArrayLike | None = None,
    spike_times_s: Mapping[str, ArrayLike] | None = None,
    frame_rate_hz: float | None = None,
    frame_times_s: ArrayLike | None = None,
    size_deg: float | None = None,
) -> list[str]:
    """What `rigtool import` does, for arrays with time first. Returns its remarks.

    Give `counts` or `spike_times_s`, and `frame_rate_hz` or `frame_times_s`.
    """
    trains = None if spike_times_s is None else {u: np.asarray(t) for u, t in spike_times_s.items()}
    return import_session(
        Path(folder),
        np.asarray(stimulus),
        None if counts is None else np.asarray(counts),
        trains,
        frame_rate_hz,
        None if frame_times_s is None else np.asarray(frame_times_s),
        size_deg,
    )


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
        self._analysis = validate(Analysis, analysis, "FieldMapper")
        self._rule = AccuracyRule(changed(Stop(), accuracy=accuracy).accuracy, duration_s)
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
