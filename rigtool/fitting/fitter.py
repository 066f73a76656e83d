"""Fitting a session: which units, which of them are done already, and where the rest run."""

import time
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError, TooLittleData, suggest_name
from rigtool.fitting.dataset import Dataset
from rigtool.fitting.fit import Fit
from rigtool.fitting.models.registry import candidates
from rigtool.fitting.saved import SavedFits
from rigtool.fitting.split import split_recording
from rigtool.fitting.workers import FitTask, fit_locally, fit_on_cluster
from rigtool.session.header import Header
from rigtool.session.recording import Recording, open_session
from rigtool.session.store import session_folder
from rigtool.settings.base import validate
from rigtool.settings.fit import FitSettings


def fit_session(
    session: Recording | str | PathLike[str],
    model: str,
    *,
    block: str | None = None,
    spikes: str | None = None,
    lags: int | None = None,
    feature: str | None = None,
    units: Sequence[str] | None = None,
    resamplings: int | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """What `rigtool fit` does. Given a folder, it keeps each finished unit there and resumes.

    Args:
        model: a name, several joined by commas to pick the best of, or "best".
        block: whose map to fit, in a folder with several.
        spikes: the name of re-sorted spikes in a folder, to fit in place of the live ones.
        lags, feature: by default, the session's own.
        progress: called with a line of text whenever there is news.
    """
    names, say = candidates(model), progress or (lambda _: None)
    if jobs is not None and jobs < 1:
        raise RigtoolError(f"The number of jobs is {jobs}. Give 1 or more.")
    if isinstance(session, Recording):
        _check_recording(session, block or spikes)
    folder = None if isinstance(session, Recording) else session_folder(Path(session))
    recording = (
        session if isinstance(session, Recording) else open_session(session, block, spikes=spikes)
    )
    header = Header.model_validate(recording.header)
    asked = {"lags": lags, "feature": feature, "resamplings": resamplings}
    table = {"model": ",".join(names), **header.analysis.model_dump(include={"lags", "feature"})}
    table |= {key: value for key, value in asked.items() if value is not None}
    settings = validate(FitSettings, table, "An option is wrong")
    columns = _columns(recording, units)

    split = split_recording(recording.stimulus, recording.follows, settings.lags, recording.role)
    grid, rate_hz = header.geometry.grid, recording.frame_rate_hz
    data = Dataset(recording.stimulus, split, grid, rate_hz, settings.lags, settings.feature)
    saved, counts = SavedFits(folder, settings, data.key), recording.counts
    fits = {unit: fit for unit in columns if (fit := saved.load(counts[:, unit]))}
    saved.note_as_last(block, spikes, None if units is None else recording.unit[columns].tolist())
    if todo := [unit for unit in columns if unit not in fits]:
        say(f"Fitting {len(todo)} unit(s)" + f"; {len(fits)} are done already" * bool(fits))
        tasks = [
            FitTask(unit, counts[:, unit], box, names, settings.resamplings)
            for unit, box in zip(todo, data.boxes(counts[:, todo]), strict=True)
        ]
        results = fit_on_cluster(data, tasks, dask) if dask else fit_locally(data, tasks, jobs)
        began_s = time.monotonic()
        for done, (unit, fit) in enumerate(results, 1):
            saved.save(counts[:, unit], fits.setdefault(unit, fit))
            left_s = (time.monotonic() - began_s) / done * (len(todo) - done)
            ending = f", about {left_s:.0f} s left" * (done < len(todo))
            say(f"unit {recording.unit[unit]} is done: {len(fits)} of {len(columns)}{ending}")
    return Fit(settings, recording.unit[columns], [fits[unit] for unit in columns], data)


def _check_recording(recording: Recording, chosen: str | None) -> None:
    if chosen:
        raise RigtoolError("A Recording is of one map's spikes. Choose them in open_session.")
    lengths = {n: len(getattr(recording, n)) for n in ("stimulus", "counts", "follows", "role")}
    if len(set(lengths.values())) > 1:
        raise RigtoolError(f"The Recording's arrays differ in length: {lengths}. Cut them alike.")


def _columns(recording: Recording, units: Sequence[str] | None) -> list[int]:
    known = recording.unit.tolist()
    if not known or not np.size(recording.stimulus):
        raise TooLittleData("The session has no map with spikes, so there is nothing to fit.")
    wanted = known if units is None else [units] if isinstance(units, str) else map(str, units)
    columns = []
    for name in dict.fromkeys(wanted):
        if name not in known:
            raise RigtoolError(f"There is no unit {name!r}. {suggest_name(name, known[:40])}")
        columns.append(known.index(name))
    if not columns:
        raise RigtoolError("No unit was chosen. Name at least one, or leave the choice out.")
    return columns
