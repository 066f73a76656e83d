"""Writing a session as Neurodata Without Borders."""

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
from rigtool.io.readers.nwb import COUNTS, PHOTODIODE, STIMULUS, STRETCHES
from rigtool.session.contents import MapFrames
from rigtool.session.sync.frames import spread_evenly

_DURATION = r"P(?=.)(\d+Y)?(\d+M)?(\d+W)?(\d+D)?"
_ROUNDING_S = 1e-7
_ANY_AGE = "P0D/"
_MODES = {
    "run": "a recording",
    "rehearse": "a rehearsal with model neurons",
    "simulate": "a simulation",
    "import": "imported data, whose start time here is that of the import",
}
_MEANINGS = {
    "start_time": "The onset of the first frame, in seconds.",
    "stop_time": "The end of the last frame, in seconds.",
    "stimulus_time": "The onset of the stimulus, after any blank; NaN if it is not known.",
    "block": "The block of the protocol.",
    "stimulus_kind": "The kind of stimulus.",
    "role": "training, regularisation or validation; otherwise it is not analysed.",
    "first_image": "The index of the first image. Repeats in a block share it.",
    "aborted": "Aborted trials are in no analysis.",
    "follows": "Whether it came straight after the stretch before, so that lags may cross.",
    "unit_name": "The unit's name in rigtool.",
    "label": "What the spike sorter, or its user, called the unit.",
    "verdict": "converged, complex, no_rf, lost or undecided.",
    "verdict_s": "Seconds of stimulus before converged or no_rf; NaN for the others.",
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
        if self.age and not re.fullmatch(rf"{_DURATION}(/({_DURATION})?)?", self.age):
            raise RigtoolError(
                f"NWB wants the age as a duration such as P90D or P2Y, not {self.age!r}."
            )


def write_nwb(path: Path, session: ExportData, subject: Subject) -> None:
    from pynwb import NWBHDF5IO

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file = _empty_file(session, subject)
        file.units = _units(session)
        file.trials = _intervals("trials", "Each trial that was shown.", session.trials)
        for number, mapped in enumerate(session.maps):
            if number and len(shown := mapped.frames.stimulus) < max(shown.shape):
                continue  # A moment's trial of a stimulus. NWB wants time to be the longest axis.
            block = f"_{number}_{mapped.frames.scene.block}" * bool(number)
            _add_map(file, session, mapped, block)
        _add_series(file, session)
        with atomic_path(path) as partial, NWBHDF5IO(partial, "w") as opened:
            opened.write(file)


def _empty_file(session: ExportData, subject: Subject) -> Any:
    from pynwb import NWBFile
    from pynwb.file import Subject as NwbSubject

    header, name = session.header, session.folder.resolve().name
    about = (header.protocol or {}).get("description")
    return NWBFile(
        session_description=f"Receptive-field mapping: {_MODES.get(header.mode, header.mode)}.",
        identifier=str(uuid.uuid4()),
        session_id=name,
        session_start_time=datetime.fromisoformat(header.created),
        experiment_description=about or "Visual stimuli, and the spikes that they evoked.",
        keywords=["vision", "receptive field", "extracellular electrophysiology"],
        notes="\n".join(f"{a.name} at {a.line}" for a in session.actions).replace("\0", "") or None,
        data_collection=json.dumps(header.model_dump()),
        was_generated_by=[["rigtool", __version__]],
        subject=NwbSubject(
            subject_id=subject.name or name,
            species=subject.species,
            sex=subject.sex or "U",
            age=subject.age or _ANY_AGE,
            description="Model neurons."
            if header.mode in ("simulate", "rehearse")
            else "The animal.",
        ),
    )


def _units(session: ExportData) -> Any:
    from pynwb.misc import Units

    if trains := session.spike_times_s:
        about = f"Spikes {session.spikes}. The resolution is the least interval between any two."
        intervals_s = np.diff(np.sort(np.concatenate(trains)))
        resolution = float(
            intervals_s[intervals_s > _ROUNDING_S].min(initial=1 / session.header.frame_rate_hz)
        )
    else:
        frames = session.maps[0].frames
        trains, resolution = [_spread(own, frames) for own in frames.counts.T], 1 / frames.rate_hz
        about = "Only counts are known: these times are spread evenly over each spike's frame."
    columns: dict[str, Any] = {"unit_name": session.units}
    columns |= {"label": session.labels} if any(session.labels) else {}
    if session.maps:
        main = session.maps[0]
        columns |= {"verdict": main.states, "accuracy": main.fields.accuracy}
    return Units(
        name="units",
        description=about,
        resolution=resolution,
        id=np.arange(len(trains)),
        columns=[*_ragged("spike_times", "In seconds.", trains), *_columns(columns)],
    )


def _spread(counts: NDArray, frames: MapFrames) -> Floats:
    whole = np.diff(np.rint(np.cumsum(counts, dtype=float)), prepend=0).astype(int)
    frame, share = spread_evenly(whole)
    return frames.onset_s[frame] + share * (frames.end_s - frames.onset_s)[frame]


def _add_map(file: Any, session: ExportData, mapped: ExportedMap, suffix: str) -> None:
    from hdmf.common import DynamicTable
    from pynwb.image import ImageSeries

    frames, fields, header = mapped.frames, mapped.fields, session.header
    settings = {
        "rigtool": __version__,
        "geometry": frames.scene.geometry,
        "frame_rate_hz": frames.rate_hz,
        "limit_s": frames.scene.limit_s,
        **header.model_dump(include={"analysis", "stop"}),
    }
    series = ImageSeries(
        name=STIMULUS + suffix,
        description="(frames, rows, cols) as analysed, from -1 (black) to 1; row 0 is the top.",
        comments=json.dumps(settings),
        data=_compressed(frames.stimulus),
        unit="contrast",
        timestamps=_compressed(frames.onset_s),
    )
    file.add_stimulus(series)
    changes = np.append(True, frames.role[1:] != frames.role[:-1])
    first = np.flatnonzero(changes | ~frames.follows)
    stretches = {
        "start_time": frames.onset_s[first],
        "stop_time": frames.end_s[np.append(first[1:], 0) - 1],
        "role": np.where(frames.role[first] == "", "none", frames.role[first]),
        "follows": frames.follows[first],
    }
    about = f"Runs of frames of {series.name}, with no gap and one role."
    file.add_time_intervals(_intervals(series.name + STRETCHES, about, stretches))

    columns = {
        "unit_name": session.units,
        "verdict": mapped.states,
        **{name: getattr(fields, name) for name in ("verdict_s", "accuracy", "rf")},
        "lag_s": np.tile(fields.lag_s, (len(session.units), 1)),
        **dict(zip(fields.measure.tolist(), fields.tuning.T, strict=True)),
    }
    if "ecephys" not in file.processing:
        file.create_processing_module("ecephys", "What rigtool made of the spikes.")
    file.processing["ecephys"].add(
        DynamicTable(
            name=f"receptive_fields{suffix}",
            description=f"A row for each unit: its field for {fields.feature[0]}, from "
            f"{series.name}, and that field's tuning.",
            id=np.arange(len(session.units)),
            columns=_columns(columns),
        )
    )


def _add_series(file: Any, session: ExportData) -> None:
    from pynwb import TimeSeries

    times_s, rising = session.edges
    kept = np.diff(times_s, prepend=-np.inf) > 0
    if kept.any():
        file.add_acquisition(
            TimeSeries(
                name=PHOTODIODE,
                description="The photodiode's line after each of its edges: 1 high, 0 low.",
                data=_compressed(rising[kept].astype(np.int8)),
                timestamps=_compressed(times_s[kept]),
                unit="level",
                continuity="step",
            )
        )
    if session.spike_times_s is None:
        file.processing["ecephys"].add(
            TimeSeries(
                name=COUNTS,
                description="(frames, units): the spikes in each frame of the stimulus.",
                data=_compressed(session.maps[0].frames.counts),
                timestamps=file.stimulus[STIMULUS],
                unit="spikes",
            )
        )


def _intervals(name: str, description: str, table: dict[str, NDArray]) -> Any:
    from pynwb.epoch import TimeIntervals

    ids = np.arange(len(table["start_time"]))
    return TimeIntervals(name=name, description=description, id=ids, columns=_columns(table))


def _columns(table: dict[str, Any]) -> list[Any]:
    from hdmf.common import VectorData

    return [
        VectorData(
            name=name,
            description=_MEANINGS.get(
                name, f"{name}, as in rigtool's manual; NaN if there is none."
            ),
            data=own.tolist()
            if own.dtype.kind == "U"
            else _compressed(own)
            if own.ndim > 2
            else own,
        )
        for name, own in zip(table, map(np.asarray, table.values()), strict=True)
    ]


def _ragged(name: str, description: str, rows: list[Floats]) -> list[Any]:
    from hdmf.common import VectorData, VectorIndex

    flat = VectorData(name=name, description=description, data=np.concatenate(rows))
    ends = np.cumsum([len(row) for row in rows]).astype(np.uint64)
    return [flat, VectorIndex(name=f"{name}_index", data=ends, target=flat)]


def _compressed(values: NDArray) -> Any:
    """In chunks of whole frames, of about a megabyte."""
    from pynwb import H5DataIO

    rows = min(len(values), max(1, (1 << 20) // values[0].nbytes))
    return H5DataIO(
        values, compression="gzip", compression_opts=2, chunks=(rows, *values.shape[1:])
    )
