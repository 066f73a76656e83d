"""Fitting a session: which units, which of them are done already, and where the rest run."""

import time
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError, TooLittleData, suggest_name
from rigtool.fitting.dataset import Dataset
from rigtool.fitting.fit import Fit
from rigtool.fitting.late_units import group_by_usable_frames
from rigtool.fitting.models.registry import parse_model_names
from rigtool.fitting.saved import SavedFits
from rigtool.fitting.split import label_frames
from rigtool.fitting.workers import FitTask, fit_locally, fit_on_cluster
from rigtool.mapping.estimation.adaptive.window import Box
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
    """Fit and score a model for each unit of a session, as `rigtool fit` does.

    A unit that appeared in mid-run is fitted and scored only on frames where `Recording.mask` says
    that its count is known.

    Args:
        session: a `Recording`, or a session's folder. Each unit is saved in the folder as it
            finishes, so that the same call resumes an interrupted fit.
        model: a name, several joined by commas to pick the best of, or "best" for them all.
        block: the block whose map to fit, in a folder with several.
        spikes: the name of re-sorted spikes in a folder, to fit in place of the live ones.
        lags, feature: by default, the session's own.
        units: the names of the units to fit; by default, all.
        resamplings: how often the training set is resampled for the explainable VAF; by default 1.
        jobs: how many processes to use; by default one for each core, as far as the memory goes.
        dask: the address of a Dask scheduler, to fit there and not on this computer.
        progress: called with a line of text at the start, and as each unit finishes.

    Examples:
        One cell that follows the third of six bars, and one that never fires:

        >>> import numpy as np
        >>> import rigtool
        >>> random = np.random.default_rng(0)
        >>> stimulus = random.choice([-1.0, 1.0], (2000, 6))
        >>> counts = np.column_stack([random.poisson(1 + stimulus[:, 2]), np.zeros(2000)])
        >>> _ = rigtool.create_session("demo", stimulus, counts=counts, frame_rate_hz=60)
        >>> fit = rigtool.fit_session("demo", "sta", lags=3, jobs=1)
        >>> fit.model.tolist()
        ['sta', '']
        >>> bool(fit.scores["r"][0] > 0.5)
        True
        >>> fit.remarks[1]
        ['too few spikes to fit: 0 training, 0 regularisation and 0 validation']
    """
    models = parse_model_names(model)
    report = progress or (lambda _: None)
    if jobs is not None and jobs < 1:
        raise RigtoolError(f"The number of jobs is {jobs}. Give 1 or more.")
    if isinstance(session, Recording):
        if block or spikes:
            raise RigtoolError("A Recording is of one map's spikes. Choose them in open_session.")
        _check_lengths(session)
        folder = None
        recording = session
    else:
        folder = session_folder(Path(session))
        recording = open_session(session, block, spikes=spikes)
    header = Header.model_validate(recording.header)
    settings = _settings(header, models, lags=lags, feature=feature, resamplings=resamplings)
    columns = _unit_columns(recording, units)

    labels = label_frames(recording.stimulus, recording.follows, settings.lags, recording.role)
    data = Dataset(
        recording.stimulus,
        labels,
        labels.split(),
        header.geometry.grid,
        recording.frame_rate_hz,
        settings.lags,
        settings.feature,
    )
    counts, mask = recording.counts, recording.mask
    saved = SavedFits(folder, settings, data.key)
    fits = {unit: fit for unit in columns if (fit := saved.load(counts[:, unit], mask[:, unit]))}
    saved.save_arguments(block, spikes, None if units is None else recording.unit[columns].tolist())
    if remaining := [unit for unit in columns if unit not in fits]:
        done_already = f"; {len(fits)} are done already" if fits else ""
        report(f"Fitting {len(remaining)} unit(s) with {settings.model}{done_already}")
        tasks = [
            FitTask(unit, counts[:, unit], mask[:, unit], box, models, settings.resamplings)
            for unit, box in _locate_by_group(data, counts, mask, remaining).items()
        ]
        results = fit_on_cluster(data, tasks, dask) if dask else fit_locally(data, tasks, jobs)
        start_s = time.monotonic()
        for done, (unit, fit) in enumerate(results, 1):
            fits[unit] = fit
            saved.save(counts[:, unit], mask[:, unit], fit)
            message = f"unit {recording.unit[unit]} is done: {len(fits)} of {len(columns)}"
            if done < len(remaining):
                left_s = (time.monotonic() - start_s) / done * (len(remaining) - done)
                message += f", about {left_s:.0f} s left"
            report(message)
    masks = [mask[:, unit] for unit in columns]
    return Fit(settings, recording.unit[columns], [fits[unit] for unit in columns], masks, data)


def _locate_by_group(
    data: Dataset, counts: NDArray, mask: NDArray[np.bool_], units: list[int]
) -> dict[int, Box | None]:
    """Return each unit's box, or None if it has too little known time to be fitted.

    Units that use the same frames are located together, and are adjacent in the result. Fitted in
    that order, they also share the covariance that a worker has cached.
    """
    boxes: dict[int, Box | None] = {}
    for group in group_by_usable_frames(mask, units):
        try:
            group_data = data.for_unit(mask[:, group[0]])
        except TooLittleData:
            boxes |= dict.fromkeys(group)
        else:
            boxes.update(zip(group, group_data.locate_units(counts[:, group]), strict=True))
    return boxes


def _check_lengths(recording: Recording) -> None:
    names = ("stimulus", "counts", "follows", "role")
    lengths = {name: len(getattr(recording, name)) for name in names}
    if len(set(lengths.values())) > 1:
        raise RigtoolError(f"The Recording's arrays differ in length: {lengths}. Cut them alike.")


def _settings(header: Header, models: list[str], **options: int | str | None) -> FitSettings:
    """Return the session's lags and feature, overridden by the options that are not None."""
    table = {"model": ",".join(models), **header.analysis.model_dump(include={"lags", "feature"})}
    table |= {key: value for key, value in options.items() if value is not None}
    return validate(FitSettings, table, "An option is wrong")


def _unit_columns(recording: Recording, units: Sequence[str] | None) -> list[int]:
    """Return the named units' columns of `counts`, each once; with no names, every column."""
    names = recording.unit.tolist()
    if not names or not np.size(recording.stimulus):
        raise TooLittleData("The session has no map with spikes, so there is nothing to fit.")
    if units is None:
        units = names
    elif isinstance(units, str):
        units = [units]
    columns = []
    for name in dict.fromkeys(map(str, units)):
        if name not in names:
            raise RigtoolError(f"There is no unit {name!r}. {suggest_name(name, names)}")
        columns.append(names.index(name))
    if not columns:
        raise RigtoolError("No unit was chosen. Name at least one, or leave the choice out.")
    return columns
