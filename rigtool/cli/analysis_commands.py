"""The commands that fit models after a recording."""

import logging
from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.cli.spike_sets import mention_other_spikes
from rigtool.core.errors import RigtoolError, TooLittleData
from rigtool.fitting.fit import Fit, check_stimulus
from rigtool.fitting.fitter import fit_session
from rigtool.fitting.models.registry import parse_model_names
from rigtool.fitting.saved import last_fit_arguments
from rigtool.io.export.npz import export_arrays
from rigtool.io.export.outputs import check_output
from rigtool.io.readers.arrays import ArrayFile
from rigtool.io.readers.location import Location
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader
from rigtool.session.recording import open_session
from rigtool.session.resorted_files import LIVE
from rigtool.session.store import session_folder
from rigtool.settings.analysis import lags_for_span
from rigtool.views import fit_summary
from rigtool.views.report.files import check_report_path
from stimuli.levels import Levels, find_levels

logger = logging.getLogger(__name__)

# A report fits these if the session has no earlier fit, and --model is not given.
_DEFAULT_REPORT_MODELS = "ln,subunit"
# It fits nothing unasked if more units than this have positions, as on a whole probe.
_MAX_SITES_FITTED = 64


def fit(options: Namespace) -> None:
    """Fit a model to each unit and print its scores, with any comparison, test or export."""
    # Fitting is slow, so everything that can be checked is checked first.
    if options.predict and not options.export:
        raise RigtoolError("--predict needs --export F.npz, to put the prediction in.")
    if options.export:
        check_output(options.export, ".npz")
    if options.against:
        parse_model_names(options.against)  # Raises if there is no such model.
    test_session = options.test
    if options.test_block and not test_session:
        test_session = options.session
    if test_session:
        with SessionReader(test_session, options.spikes) as reader:
            reader.check_block(options.test_block)
    stimulus = None
    if options.predict:
        stimulus = _read_stimulus(options.predict, _fitted_header(options))

    mention_other_spikes(session_folder(options.session), options.spikes)
    other_fit = _fit_with_flags(options, {"model": options.against}) if options.against else None
    main_fit = _fit_with_flags(options, {"model": options.model})
    print(fit_summary.summarise_fit(main_fit), flush=True)

    extra_arrays: dict[str, Any] = {}
    if other_fit:
        comparison = main_fit.compare(other_fit)
        print(fit_summary.summarise_comparison(main_fit, options.against, comparison))
        extra_arrays |= {f"against_{name}": values for name, values in comparison.items()}
    if test_session:
        recording = open_session(test_session, options.test_block, spikes=options.spikes)
        scores = main_fit.test(recording)
        print(fit_summary.summarise_test(main_fit, options.test_block or str(test_session), scores))
        extra_arrays |= {f"test_{name}": values for name, values in scores.items()}
    if stimulus is not None:
        extra_arrays["prediction"] = main_fit.predict(stimulus)
    if options.export:
        export_arrays(options.export, _exported_arrays(main_fit) | extra_arrays)
        print(f"Arrays:  {options.export}")


def report(options: Namespace) -> None:
    """Write a session's HTML report. Without --model, it takes the settings of the last fit."""
    from rigtool.views.report.page import write_report  # Matplotlib is slow to load.

    folder = session_folder(options.session)
    with SessionReader(folder, options.spikes) as reader:  # Raises if either is missing.
        sites = len(reader.header.positions)
    defaults: dict[str, Any] = (
        {"model": options.model} if options.model else last_fit_arguments(folder)
    )
    if options.spikes and options.spikes != (defaults.get("spikes") or LIVE):
        defaults.pop("units", None)  # The last fit's units belong to another set of spikes.
    spikes = options.spikes or defaults.get("spikes")
    block = options.block or defaults.get("block")
    mention_other_spikes(folder, spikes)
    default_name = "report.html" if spikes in (None, LIVE) else f"report-{spikes}.html"
    out = options.out or folder / default_name
    check_report_path(out)

    fit_or_reason: Fit | str
    if sites > _MAX_SITES_FITTED and not (defaults or options.unit):
        fit_or_reason = (
            f"No model was fitted, since {sites} units would take long. Give --unit NAME to fit "
            f"some, or --model {_DEFAULT_REPORT_MODELS} to fit them all."
        )
        logger.info(fit_or_reason)
    else:
        try:
            fit_or_reason = _fit_with_flags(options, defaults or {"model": _DEFAULT_REPORT_MODELS})
        except TooLittleData as error:
            fit_or_reason = f"No model was fitted. {error}"
            logger.warning(fit_or_reason)
    files_folder = write_report(folder, block, spikes, fit_or_reason, out)
    print(f"Report:  {out}\nFigures and tables: {files_folder}")


def _fit_with_flags(options: Namespace, defaults: dict[str, Any]) -> Fit:
    """Call `fit_session` with `defaults`, overridden by any flags that the user gave."""
    names = ("block", "spikes", "lags", "feature", "resamplings", "jobs", "dask")
    flags = {name: getattr(options, name) for name in names}
    flags["units"] = options.unit
    if options.span_s and options.lags is None:
        block = options.block or defaults.get("block")
        rate_hz = open_session(options.session, block).frame_rate_hz
        flags["lags"] = lags_for_span(options.span_s, rate_hz)
    given = {name: value for name, value in flags.items() if value is not None}
    return fit_session(options.session, **(defaults | given), progress=logger.info)


def _fitted_header(options: Namespace) -> Header:
    """Return the session's header, with the geometry of the block that will be fitted."""
    with SessionReader(options.session) as reader:
        header = reader.header
    if header.has_blocks:  # A block's grid is known only once its frames have been read.
        return Header.model_validate(open_session(options.session, options.block).header)
    return header


def _read_stimulus(argument: str, header: Header) -> NDArray:
    """Read the stimulus that --predict names, as (frames, rows, cols) in contrast."""
    grid = (header.geometry.rows, header.geometry.cols)
    frame_shapes = (grid, grid[1:])  # Bars may come without their single row.
    values = ArrayFile(Location.of(argument)).read("stimulus")
    time_is_last = values.shape[1:] not in frame_shapes and values.shape[:-1] in frame_shapes
    if time_is_last:
        values = np.moveaxis(values, -1, 0)
    frames = check_stimulus(values, grid)
    levels = _guess_levels(frames, header)
    logger.info(f"{argument}: {levels.black:g} is read as black and {levels.white:g} as white.")
    return levels.contrast(frames)


def _guess_levels(frames: NDArray, header: Header) -> Levels:
    """Return the values that stand for black and white in a stimulus to be predicted.

    They are the session's: those that it was imported from, or else contrast, -1 to 1. Frames
    that do not fit that scale are read as contrast, or on a usual scale such as 0 to 255.
    """
    source = header.source or {}
    levels = Levels(source.get("black", -1.0), source.get("white", 1.0))
    unexpectedly_negative = frames.min() < 0 and levels.black >= 0
    unexpectedly_small = np.abs(frames).max() <= 1 and levels.white > 1
    if unexpectedly_negative or unexpectedly_small:
        return Levels(-1.0, 1.0)
    unexpectedly_positive = frames.min() >= 0 and levels.black < 0
    unexpectedly_large = frames.max() > 2 * levels.white
    if unexpectedly_positive and unexpectedly_large and np.ptp(frames) > 0:
        return find_levels(frames)
    return levels


def _exported_arrays(fitted: Fit) -> dict[str, Any]:
    attributes = ("unit", "lag_s", "model", "rf", "rf_se", "filters", "filter_kind", "envelope")
    return {
        **{name: getattr(fitted, name) for name in attributes},
        **fitted.scores,
        "measure": np.array(list(fitted.tuning)),
        "tuning": np.column_stack(list(fitted.tuning.values())),
    }
