"""Reads what rigtool's own exports say beyond frames and spikes, so that they import exactly."""

import json
import logging
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.io.importing.from_arrays import Responses
from rigtool.io.importing.timeline import Timeline
from rigtool.io.readers.arrays import ArrayFile
from rigtool.io.readers.location import Location
from rigtool.io.readers.nwb import (
    POSITION_COLUMNS,
    ExportedStimulusInfo,
)
from rigtool.io.readers.nwb_units import read_nwb_known_from, read_nwb_positions
from rigtool.io.readers.parts import note_read
from rigtool.io.readers.positions import PositionRow, PositionTable
from rigtool.io.readers.stimulus_file import StimulusFile
from rigtool.session.positions import UnitPosition
from stimuli.levels import Levels

logger = logging.getLogger(__name__)

_MAT_FRAME_VARIABLES = ("frame_times_s", "frame_ends_s", "follows", "role")


def with_mat_export_info(movie: StimulusFile, location: Location) -> StimulusFile:
    """Return the stimulus with its settings, gaps and roles, if it is that of an exported .mat.

    Any other stimulus is returned as it is. So is one whose arrays have since been given other
    shapes, because the rest of the file no longer describes it.
    """
    if location.suffix != ".mat":
        return movie
    file = ArrayFile(location)
    is_export = {"map_settings", *_MAT_FRAME_VARIABLES} <= set(file.names)
    if not is_export or file.find_name("stimulus") != "stimulus":
        return movie
    try:
        settings = json.loads(_as_text(file.load("map_settings")))
        grid = settings["geometry"]["rows"], settings["geometry"]["cols"]
    except (ValueError, TypeError, KeyError):
        raise RigtoolError(
            f"map_settings in {location.path} is not as rigtool wrote it. Export the session "
            "again, or remove that variable."
        ) from None
    onset_s, end_s, follows, role = (file.load(name).ravel() for name in _MAT_FRAME_VARIABLES)
    lengths = {len(column) for column in (onset_s, end_s, follows, role)}
    if len(lengths) > 1 or movie.frames.shape != (len(onset_s), *grid):
        logger.debug("%s was exported, but its arrays no longer match in shape", location)
        return movie
    stretches = {  # Each frame is a stretch of its own.
        "start_time": onset_s,
        "stop_time": end_s,
        "follows": follows,
        "role": np.array([_as_text(cell) for cell in role]),
    }
    for name in ("map_settings", *_MAT_FRAME_VARIABLES):
        note_read(location.path, name, "the exported map's settings, times, gaps and roles")
    exported = ExportedStimulusInfo(settings, onset_s, stretches, _mat_blank_trials(file))
    return replace(movie, time_first=True, levels=Levels(-1.0, 1.0), exported=exported)


def with_late_units(responses: Responses, location: Location, timeline: Timeline) -> Responses:
    """Return the responses with each late unit's first known frame, if they are from an export.

    Args:
        location: the file that the responses were read from.
    """
    known_from_s = _read_known_from(location)
    if not known_from_s:
        return responses
    if responses.counts is None:
        first_known = {
            unit: int(np.searchsorted(timeline.start_s, time_s))
            for unit, time_s in known_from_s.items()
        }
        return replace(responses, first_known_frame=first_known)

    # Counts go with images, whatever times those are now given. They are NaN until known.
    counts = responses.counts
    if counts.dtype.kind != "f" or counts.shape[1:] != (len(responses.names),):
        return responses
    unknown = np.logical_and.accumulate(np.isnan(counts), axis=0)
    first_frames = np.searchsorted(timeline.image, unknown.sum(axis=0))
    return replace(
        responses,
        counts=np.where(unknown, 0, counts),
        first_known_frame=dict(zip(responses.names, first_frames.tolist(), strict=True)),
    )


def exported_positions(location: Location) -> PositionTable | None:
    """Return the units' positions, if the file that holds the responses is an export with some."""
    units: list[str] = []
    if location.suffix == ".nwb":
        units, columns = read_nwb_positions(Location(location.path))
    elif location.suffix == ".mat":
        file = ArrayFile(Location(location.path))
        if {"unit", *POSITION_COLUMNS} <= set(file.names):
            units = [_as_text(cell) for cell in file.load("unit").ravel()]
            columns = [file.load(name).ravel() for name in POSITION_COLUMNS]
            for name in POSITION_COLUMNS:
                note_read(location.path, name, "the units' positions")
    if not units:
        return None
    x_um, y_um, *_ = columns
    are_numbers = {x_um.dtype.kind, y_um.dtype.kind} <= set("iuf")
    if not are_numbers or any(len(column) != len(units) for column in columns):
        raise RigtoolError(
            f"{location.path} has {len(units)} unit(s), but {', '.join(POSITION_COLUMNS)} do not "
            "hold a position for each. Cut them alike, remove x_um, or give --positions."
        )
    rows = []
    for line, (unit, x, y, shank, probe) in enumerate(zip(units, *columns, strict=True), 1):
        if np.isfinite([x, y]).all():
            position = UnitPosition(x_um=x, y_um=y, shank=_as_text(shank), probe=_as_text(probe))
            rows.append(PositionRow(line, unit, position))
    return PositionTable(location.path, rows, []) if rows else None


def _mat_blank_trials(file: ArrayFile) -> NDArray:
    """Return when each of an export's blank trials started and stopped, as (trials, 2)."""
    names = [f"trials/{name}" for name in ("start_time", "stop_time", "role")]
    if not set(names) <= set(file.names):
        return np.empty((0, 2))
    for name in names:
        note_read(file.path, name, "which trials were blank")
    trials = zip(*(file.load(name).ravel() for name in names), strict=False)
    blanks_s = [(start, stop) for start, stop, role in trials if _as_text(role) == "blank"]
    return np.reshape(blanks_s, (-1, 2))


def _read_known_from(location: Location) -> dict[str, float]:
    """Return, for each unit of an export that appeared late, the time from which it is known."""
    known_from_s: dict[str, float] = {}
    if location.suffix == ".nwb":
        known_from_s = read_nwb_known_from(Location(location.path))
    elif location.suffix == ".mat":
        file = ArrayFile(Location(location.path))
        if {"unit", "known_from_s"} <= set(file.names):
            units = [_as_text(cell) for cell in file.load("unit").ravel()]
            times_s = file.load("known_from_s").ravel()
            note_read(location.path, "known_from_s", "when each unit appeared")
            if len(units) != len(times_s) or times_s.dtype.kind not in "iuf":
                raise RigtoolError(
                    f"{location.path} has {len(units)} unit(s), but known_from_s does not hold a "
                    "time for each. Cut the two alike, or remove known_from_s."
                )
            known_from_s = dict(zip(units, times_s.tolist(), strict=True))
    return {unit: time_s for unit, time_s in known_from_s.items() if time_s > -math.inf}


def _as_text(cell: NDArray) -> str:
    """Return MATLAB text, which is loaded as an array of one string, or of none if it is empty."""
    return "".join(map(str, np.ravel(cell))).strip()
