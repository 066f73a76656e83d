"""The commands that fit models after a recording."""

import logging
from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.cli.spike_sets import mention_other_spikes
from rigtool.core.errors import RigtoolError, TooLittleData
from rigtool.core.files import atomic_write, check_writable
from rigtool.fitting.fit import Fit, check_stimulus
from rigtool.fitting.fitter import fit_session
from rigtool.fitting.models.registry import candidates
from rigtool.fitting.saved import last_fit
from rigtool.io.readers.arrays import ArrayFile
from rigtool.io.readers.location import Location
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader
from rigtool.session.recording import open_session
from rigtool.session.resorted_files import LIVE
from rigtool.session.store import session_folder
from rigtool.views import fit_summary
from stimuli.levels import Levels, find_levels

logger = logging.getLogger(__name__)

_REPORTED_MODELS = "ln,subunit"


def fit(options: Namespace) -> None:

    if options.predict and not options.export:
        raise RigtoolError("--predict needs --export F.npz, to put the prediction in.")
    if options.export:
        check_writable(options.export, ".npz")
    if options.against:
        candidates(options.against)
    tested = options.test or (options.test_block and options.session)
    if tested:
        with SessionReader(tested, options.spikes) as reader:
            reader.check_block(options.test_block)
    stimulus = None
    if options.predict:
        with SessionReader(options.session) as reader:
            header = reader.header
        if header.has_blocks:  # Only its frames tell which grid is meant.
            header = Header.model_validate(open_session(options.session, options.block).header)
        stimulus = _stimulus(options.predict, header)

    mention_other_spikes(session_folder(options.session), options.spikes)
    other = options.against and _fitted(options, {"model": options.against})
    fit = _fitted(options, {"model": options.model})
    extras: dict[str, Any] = {}
    print(fit_summary.summarise_fit(fit), flush=True)
    if other:
        print(fit_summary.summarise_comparison(fit, options.against, found := fit.compare(other)))
        extras |= {f"against_{name}": values for name, values in found.items()}
    if tested:
        found = fit.test(open_session(tested, options.test_block, spikes=options.spikes))
        print(fit_summary.summarise_test(fit, options.test_block or str(tested), found))
        extras |= {f"test_{name}": values for name, values in found.items()}
    if stimulus is not None:
        extras["prediction"] = fit.predict(stimulus)
    if options.export:
        with atomic_write(options.export) as file:
            np.savez_compressed(file, **_arrays(fit), **extras)
        print(f"Arrays:  {options.export}")


def report(options: Namespace) -> None:
    from rigtool.views.report.page import write_report  # Matplotlib is slow to load.

    folder = session_folder(options.session)
    SessionReader(folder, options.spikes).close()
    earlier: dict[str, Any] = {"model": options.model} if options.model else last_fit(folder)
    if options.spikes and options.spikes != (earlier.get("spikes") or LIVE):
        earlier.pop("units", None)  # They were other spikes' units.
    mention_other_spikes(folder, spikes := options.spikes or earlier.get("spikes"))
    name = "report" + f"-{spikes}" * (spikes not in (None, LIVE))
    check_writable(out := options.out or folder / f"{name}.html", ".html")
    fit: Fit | str
    try:
        fit = _fitted(options, earlier or {"model": _REPORTED_MODELS})
    except TooLittleData as error:
        logger.info(fit := f"No model was fitted. {error}")
    files = write_report(folder, options.block or earlier.get("block"), spikes, fit, out)
    print(f"Report:  {out}\nFigures and tables: {files}")


def _fitted(options: Namespace, defaults: dict[str, Any]) -> Fit:

    flags = {
        key: getattr(options, key)
        for key in ("block", "spikes", "lags", "feature", "resamplings", "jobs", "dask")
    }
    given = {
        key: value for key, value in {**flags, "units": options.unit}.items() if value is not None
    }
    return fit_session(options.session, **defaults | given, progress=logger.info)


def _stimulus(argument: str, header: Header) -> NDArray:
    """In contrast; or else on the scale that the session was imported from, or on a usual one."""

    grid, source = (header.geometry.rows, header.geometry.cols), header.source or {}
    values = ArrayFile(Location.of(argument)).read("stimulus")
    if values.shape[1:] not in (grid, grid[1:]) and values.shape[:-1] in (grid, grid[1:]):
        values = np.moveaxis(values, -1, 0)
    frames = check_stimulus(values, grid)
    levels = Levels(source.get("black", -1.0), source.get("white", 1.0))
    if frames.min() < 0 <= levels.black or (np.abs(frames).max() <= 1 < levels.white):
        levels = Levels(-1.0, 1.0)
    elif levels.black < 0 <= frames.min() and frames.max() > 2 * levels.white and np.ptp(frames):
        levels = find_levels(frames)
    logger.info(f"{argument}: {levels.black:g} is read as black and {levels.white:g} as white.")
    return levels.contrast(frames)


def _arrays(fit: Fit) -> dict[str, Any]:
    names = ("unit", "lag_s", "model", "rf", "rf_se", "filters", "filter_kind")
    return {
        **{name: getattr(fit, name) for name in names},
        **fit.scores,
        "measure": np.array(list(fit.tuning)),
        "tuning": np.column_stack(list(fit.tuning.values())),
    }
