"""Writes a session as a Neurodata Without Borders (NWB) file.

pynwb is slow to import, so each function imports what it needs of it.
"""

import json
import re
import uuid
import warnings
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.errors import RigtoolError
from rigtool.core.files import atomic_path
from rigtool.core.version import __version__
from rigtool.io.export.collect import ExportData, ExportedMap
from rigtool.io.export.nwb_electrodes import add_electrodes
from rigtool.io.readers.nwb import COUNTS, KNOWN_FROM, PHOTODIODE, STIMULUS, STRETCHES
from rigtool.session.contents import MapFrames
from rigtool.session.sync.frames import spread_evenly

_ISO_DURATION = r"P(?=.)(\d+Y)?(\d+M)?(\d+W)?(\d+D)?"
_ANY_AGE = "P0D/"  # The range from birth on.
_SAME_TIME_S = 1e-7  # Spike times that are closer than this differ only by rounding.
_CHUNK_BYTES = 1 << 20
_MODE_DESCRIPTIONS = {
    "run": "a recording",
    "rehearse": "a rehearsal with model neurons",
    "simulate": "a simulation",
    "import": "imported data, whose start time here is that of the import",
}
_COLUMN_DESCRIPTIONS = {
    "start_time": "The onset of the first frame, in seconds.",
    "stop_time": "The end of the last frame, in seconds.",
    "stimulus_time": "The onset of the stimulus, after any blank; NaN if it is not known.",
    "block": "The block of the protocol.",
    "stimulus_kind": "The kind of stimulus.",
    "role": "training, regularisation or validation; otherwise it is not analysed.",
    "first_image": "The index of the first image. Repeats in a block share it.",
    "aborted": "Aborted trials are in no analysis.",
    "partial": "It was cut short, or has a gap. Do not take it for a whole repeat.",
    "observed_share": "The share of its frames, blank included, that were shown and have counts.",
    "follows": "Whether it came straight after the stretch before, so that lags may cross.",
    "unit_name": "The unit's name in rigtool.",
    "label": "What the spike sorter, or its user, called the unit.",
    KNOWN_FROM: "The unit's spikes were counted in frames that begin at or after this time, in "
    "seconds. It is -inf for a unit that was there from the start.",
    "verdict": "converged, complex, no_rf, lost, cut_off, late, early or undecided.",
    "verdict_s": "Seconds of stimulus before converged or no_rf; NaN for the others.",
    "mostly_nonlinear": "It converged in luminance, but another model explains over twice as much.",
    "located_s": "Seconds of stimulus before its field's place was known; NaN if it never was.",
    "mapped_s": "Seconds of stimulus before it converged, or was mapped as a complex cell; or NaN.",
    "envelope": "(rows, cols), where it responds, with a peak of 1; zeros unless it is located.",
    "subfields": "(2, rows, cols), the energy model's ON and OFF subfields, on one scale.",
    "overlap": "The cosine between the excitatory parts of the ON and OFF subfields; or NaN.",
    "check_centres": "(2, rows, cols), each check's x and y, in the unit of the field's centre.",
    "x_deg": "The azimuth of the centre, in degrees to the right.",
    "y_deg": "The elevation of the centre, in degrees upward.",
    "overlap_se": "The standard error of the overlap.",
    "x_um": "The unit's position across its probe, in micrometres; NaN if it is not known.",
    "y_um": "The unit's position along its probe, in micrometres; NaN if it is not known.",
    "shank": "The shank that recorded the unit, if one was named.",
    "probe": "The probe that recorded the unit, if one was named.",
    "accuracy": "The expected cosine between the receptive field and the true linear filter.",
    "rf": "(lags, rows, cols), in spikes per frame per unit of the feature; row 0 is the top.",
    "lag_s": "Lag k weights the frame shown k frames before the frame with the spike.",
}


@dataclass(frozen=True)
class Subject:
    """What archives ask about the animal. Whatever is not given is written as unknown."""

    name: str | None = None
    species: str | None = None
    sex: str | None = None
    age: str | None = None

    def __post_init__(self) -> None:
        if self.age and not re.fullmatch(rf"{_ISO_DURATION}(/({_ISO_DURATION})?)?", self.age):
            raise RigtoolError(
                f"NWB wants the age as a duration such as P90D or P2Y, not {self.age!r}."
            )


def write_nwb(path: Path, session: ExportData, subject: Subject) -> None:
    """Write the session's units, trials and maps, laid out as docs/sessions.md describes."""
    from pynwb import NWBHDF5IO

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file = _empty_file(session, subject)
        file.units = _units_table(file, session)
        file.trials = _intervals_table("trials", "Each trial that was shown.", session.trials)
        for number, exported_map in enumerate(session.maps):
            frames = exported_map.frames
            suffix = f"_{number}_{frames.scene.block}" if number else ""
            # NWB wants time to be the longest axis, so a stimulus that was tried for only a
            # moment is left out, unless it is the main map's.
            if number == 0 or len(frames.stimulus) >= max(frames.stimulus.shape):
                _add_stimulus(file, session, frames, suffix)
                _add_fields(file, session, exported_map, suffix)
        _add_photodiode(file, session)
        if session.spike_times_s is None:
            _add_counts(file, session)
        with atomic_path(path) as partial, NWBHDF5IO(partial, "w") as writer:
            writer.write(file)


def _empty_file(session: ExportData, subject: Subject) -> Any:
    from pynwb import NWBFile
    from pynwb.file import Subject as NwbSubject

    header = session.header
    name = session.folder.resolve().name
    mode = _MODE_DESCRIPTIONS.get(header.mode, header.mode)
    description = (header.protocol or {}).get("description")
    notes = "\n".join(f"{action.name} at {action.line}" for action in session.actions)
    is_simulated = header.mode in ("simulate", "rehearse")
    return NWBFile(
        session_description=f"Receptive-field mapping: {mode}.",
        identifier=str(uuid.uuid4()),
        session_id=name,
        session_start_time=datetime.fromisoformat(header.created),
        experiment_description=description or "Visual stimuli, and the spikes that they evoked.",
        keywords=["vision", "receptive field", "extracellular electrophysiology"],
        notes=notes.replace("\0", "") or None,
        data_collection=json.dumps(header.model_dump()),
        was_generated_by=[["rigtool", __version__]],
        subject=NwbSubject(
            subject_id=subject.name or name,
            species=subject.species,
            sex=subject.sex or "U",
            age=subject.age or _ANY_AGE,
            description="Model neurons." if is_simulated else "The animal.",
        ),
    )


def _units_table(file: Any, session: ExportData) -> Any:
    from pynwb.misc import Units

    if trains := session.spike_times_s:
        description = (
            f"Spikes {session.spikes}. The resolution is the least interval between any two."
        )
        intervals_s = np.diff(np.sort(np.concatenate(trains)))
        frame_s = 1 / session.header.frame_rate_hz
        resolution_s = float(intervals_s[intervals_s > _SAME_TIME_S].min(initial=frame_s))
    else:
        description = (
            "Only counts are known: these times are spread evenly over each spike's frame."
        )
        frames = session.maps[0].frames
        trains = [_times_from_counts(counts, frames) for counts in frames.counts.T]
        resolution_s = 1 / frames.rate_hz
    observed_s = [
        _observed_intervals(times_s, known_from_s, session.counted_s)
        for times_s, known_from_s in zip(trains, session.known_from_s, strict=True)
    ]
    columns: dict[str, Any] = {"unit_name": session.units, **session.position_columns()}
    if any(session.labels):
        columns["label"] = session.labels
    if not np.isneginf(session.known_from_s).all():
        columns[KNOWN_FROM] = session.known_from_s
    if session.maps:
        columns["verdict"] = session.maps[0].states
        columns["mostly_nonlinear"] = session.maps[0].mostly_nonlinear
        for name in ("accuracy", "located_s", "mapped_s"):
            columns[name] = getattr(session.maps[0].fields, name)
    return Units(
        name="units",
        description=description,
        resolution=resolution_s,
        id=np.arange(len(trains)),
        columns=[
            *_ragged_column("spike_times", "In seconds.", trains),
            *_ragged_column(
                "obs_intervals", "From when the unit appeared, in seconds.", observed_s
            ),
            *_columns(columns),
            *add_electrodes(file, [session.header.positions.get(unit) for unit in session.units]),
        ],
    )


def _observed_intervals(
    times_s: Floats, known_from_s: float, counted_s: tuple[float, float]
) -> Floats:
    """Return (1, 2): the start and the end of a unit's known time.

    NWB wants every spike inside, so the interval also reaches any that fell outside the frames.
    A unit that was never known has one of no length, since nwbinspector fails on a row of none.
    """
    start_s, end_s = counted_s
    bounds_s = [np.clip(known_from_s, start_s, end_s), end_s, *times_s[:1], *times_s[-1:]]
    return np.array([[min(bounds_s), max(bounds_s)]])


def _times_from_counts(counts: NDArray, frames: MapFrames) -> Floats:
    """Return spike times that are spread evenly over their frames, from (frames,) counts."""
    # A count that was shared between frames is a fraction. Rounding the running sum loses none.
    whole_counts = np.diff(np.rint(np.cumsum(counts, dtype=float)), prepend=0).astype(int)
    frame, share = spread_evenly(whole_counts)
    return frames.onset_s[frame] + share * (frames.end_s - frames.onset_s)[frame]


def _add_stimulus(file: Any, session: ExportData, frames: MapFrames, suffix: str) -> None:
    """Add a map's frames, and the table of their stretches: runs with no gap and one role."""
    from pynwb.image import ImageSeries

    series = ImageSeries(
        name=STIMULUS + suffix,
        description="(frames, rows, cols) as analysed, from -1 (black) to 1; row 0 is the top.",
        comments=session.map_settings(frames),
        data=_compressed(frames.stimulus),
        unit="contrast",
        timestamps=_compressed(frames.onset_s),
    )
    file.add_stimulus(series)
    role_changes = np.append(True, frames.role[1:] != frames.role[:-1])
    first = np.flatnonzero(role_changes | ~frames.follows)
    last = np.append(first[1:], len(frames.role)) - 1
    stretches = {
        "start_time": frames.onset_s[first],
        "stop_time": frames.end_s[last],
        "role": np.where(frames.role[first] == "", "none", frames.role[first]),
        "follows": frames.follows[first],
    }
    description = f"Runs of frames of {series.name}, with no gap and one role."
    file.add_time_intervals(_intervals_table(series.name + STRETCHES, description, stretches))


def _add_fields(file: Any, session: ExportData, exported_map: ExportedMap, suffix: str) -> None:
    from hdmf.common import DynamicTable

    fields = exported_map.fields
    columns = {
        "unit_name": session.units,
        "verdict": exported_map.states,
        "verdict_s": fields.verdict_s,
        "mostly_nonlinear": exported_map.mostly_nonlinear,
        "located_s": fields.located_s,
        "mapped_s": fields.mapped_s,
        "accuracy": fields.accuracy,
        "rf": fields.rf,
        "envelope": fields.envelope,
        "subfields": fields.subfields,
        "overlap": fields.overlap,
        "overlap_se": fields.overlap_se,
        "lag_s": np.tile(fields.lag_s, (len(session.units), 1)),
        "check_centres": np.tile(fields.check_centres, (len(session.units), 1, 1, 1)),
        **dict(zip(fields.measure.tolist(), fields.tuning.T, strict=True)),
    }
    if "ecephys" not in file.processing:
        file.create_processing_module("ecephys", "What rigtool made of the spikes.")
    file.processing["ecephys"].add(
        DynamicTable(
            name=f"receptive_fields{suffix}",
            description=f"A row for each unit: its field for {fields.feature[0]}, from "
            f"{STIMULUS}{suffix}, and that field's tuning.",
            id=np.arange(len(session.units)),
            columns=_columns(columns),
        )
    )


def _add_photodiode(file: Any, session: ExportData) -> None:
    from pynwb import TimeSeries

    times_s, rising = session.edges
    distinct = np.diff(times_s, prepend=-np.inf) > 0  # NWB wants time stamps that keep rising.
    if distinct.any():
        file.add_acquisition(
            TimeSeries(
                name=PHOTODIODE,
                description="The photodiode's line after each of its edges: 1 high, 0 low.",
                data=_compressed(rising[distinct].astype(np.int8)),
                timestamps=_compressed(times_s[distinct]),
                unit="level",
                continuity="step",
            )
        )


def _add_counts(file: Any, session: ExportData) -> None:
    from pynwb import TimeSeries

    file.processing["ecephys"].add(
        TimeSeries(
            name=COUNTS,
            description="(frames, units): the spikes in each frame of the stimulus; NaN before a "
            "unit appeared.",
            data=_compressed(session.masked_counts(session.maps[0].frames)),
            timestamps=file.stimulus[STIMULUS],
            unit="spikes",
        )
    )


def _intervals_table(name: str, description: str, table: dict[str, NDArray]) -> Any:
    from pynwb.epoch import TimeIntervals

    ids = np.arange(len(table["start_time"]))
    return TimeIntervals(name=name, description=description, id=ids, columns=_columns(table))


def _columns(table: dict[str, Any]) -> list[Any]:
    from hdmf.common import VectorData

    columns = []
    for name, values in table.items():
        data = np.asarray(values)
        if data.dtype.kind == "U":
            data = data.tolist()
        elif data.ndim > 2:
            data = _compressed(data)
        description = _COLUMN_DESCRIPTIONS.get(
            name, f"{name}, as in rigtool's manual; NaN if there is none."
        )
        columns.append(VectorData(name=name, description=description, data=data))
    return columns


def _ragged_column(name: str, description: str, rows: list[Floats]) -> list[Any]:
    """Return a column whose rows differ in length: all their values, and where each row ends."""
    from hdmf.common import VectorData, VectorIndex

    values = VectorData(name=name, description=description, data=np.concatenate(rows))
    ends = np.cumsum([len(row) for row in rows]).astype(np.uint64)
    return [values, VectorIndex(name=f"{name}_index", data=ends, target=values)]


def _compressed(values: NDArray) -> Any:
    """Mark an array to be compressed, in chunks of whole frames of about a megabyte."""
    from pynwb import H5DataIO

    rows = min(len(values), max(1, _CHUNK_BYTES // values[0].nbytes))
    return H5DataIO(
        values, compression="gzip", compression_opts=2, chunks=(rows, *values.shape[1:])
    )
