"""The end of an analysis: its summary, its picture and its exported arrays."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.errors import RigtoolError
from rigtool.io.export.npz import export_fields
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.fields import collect_fields
from rigtool.mapping.engine.unit_results import unit_subfields, unit_tuning
from rigtool.simulation.neurons.population import GroundTruth, true_filter_on_grid
from rigtool.views.snapshot.data import Snapshot
from rigtool.views.snapshot.places import unit_places
from rigtool.views.snapshot.population import take_population, unit_outline
from rigtool.views.snapshot.probe import ProbeSnapshots
from rigtool.views.snapshot.take import take_snapshot
from rigtool.views.summary import block_lines, summarise
from rigtool.views.words import MAX_UNITS_LISTED

logger = logging.getLogger(__name__)

PICTURE = "result.png"


def unit_true_filter(engine: Engine, unit: int, truth: GroundTruth | None) -> Floats | None:
    """Return a model unit's true (lags, rows, cols) filter on the engine's grid, or None."""
    if not truth or engine.units[unit] not in truth:
        return None
    return true_filter_on_grid(truth[engine.units[unit]], engine.grid, engine.map.rate_hz)


def write_results(
    engine: Engine,
    truth: GroundTruth | None,
    picture: Path | None,
    export: Path | None,
    on_failure: Callable[[Path], None] = lambda _path: None,
) -> str:
    """Finish the analysis, write the files that are named, and return the summary to print.

    A file that cannot be made costs nothing else: the summary says why, and how to make it.

    Args:
        on_failure: called with the path of each such file.
    """
    engine.finish()
    true_filter = partial(unit_true_filter, engine, truth=truth)
    lines = [*block_lines(engine), summarise(engine, true_filter)]
    has_map = engine.units and engine.mapper.frames
    for label, flag, path, write in (
        ("Arrays: ", "--export", export, _write_arrays),
        ("Picture:", "--picture", picture if has_map else None, _write_picture),
    ):
        if not path:
            continue
        try:
            write(path, engine, truth)
            lines.append(f"{label} {path}")
        except Exception as error:  # Whatever it is, the summary is worth more.
            logger.debug("Writing %s failed.", path, exc_info=True)
            cause = error if isinstance(error, RigtoolError) else f"Cannot make {path}: {error!r}."
            lines.append(f"{label} NOT WRITTEN. {cause} Use rigtool replay with {flag} to make it.")
            on_failure(path)
    return "\n".join(lines)


def check_written(failed: list[Path]) -> None:
    """Raise `RigtoolError` if `write_results` failed to write any files."""
    if failed:
        raise RigtoolError(
            f"Could not write {' or '.join(map(str, failed))}. The summary says why."
        )


def _write_arrays(path: Path, engine: Engine, truth: GroundTruth | None) -> None:
    fields = collect_fields(engine.mapper, engine.units, engine.grid)
    export_fields(path, fields, _true_filters(engine, truth))


def _write_picture(path: Path, engine: Engine, truth: GroundTruth | None) -> None:
    from rigtool.views.picture import save_picture  # Matplotlib is slow to load.

    save_picture(path, _last_snapshot(engine, truth))


def _true_filters(engine: Engine, truth: GroundTruth | None) -> Floats | None:
    """Return every unit's true filter, as (units, lags, rows, cols); None if none has one."""
    filters = [unit_true_filter(engine, unit, truth) for unit in range(len(engine.units))]
    known = [rf for rf in filters if rf is not None]
    if not known:
        return None
    no_field = np.zeros_like(known[0])  # For an emulated channel with no model cell on it.
    return np.array([no_field if rf is None else rf for rf in filters])


def _last_snapshot(engine: Engine, truth: GroundTruth | None) -> Snapshot:
    """Return a snapshot of the best-known unit, with the probes if they have many units."""
    mapper = engine.mapper
    # A mapped unit is shown before a located one, and that before any other.
    stage = np.isfinite([mapper.located_s, mapper.mapped_s]).sum(axis=0)
    unit = int(np.argmax(stage + mapper.progress.accuracy.max(axis=0)))
    probe = None
    if len(engine.units) > MAX_UNITS_LISTED:
        probe = ProbeSnapshots().take(engine, unit_places(engine))
    snapshot = take_snapshot(
        engine,
        unit,
        unit_true_filter(engine, unit, truth),
        model=-1,
        tuning=unit_tuning(mapper, unit, engine.grid),
        population=take_population(engine, drawn=[] if probe else None),
        overlap=unit_subfields(mapper, unit)[1],
    )
    snapshot.population.outlines[unit] = unit_outline(engine, unit)
    return replace(snapshot, probe=probe)
