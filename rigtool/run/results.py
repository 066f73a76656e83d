"""Finishing an analysis: the files that were asked for, and the text that tells of them."""

from pathlib import Path

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.io.export.npz import export_fields
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.fields import collect_fields
from rigtool.simulation.neurons.population import GroundTruth, true_filter_on_grid
from rigtool.views.snapshot.population import take_population
from rigtool.views.snapshot.take import take_snapshot
from rigtool.views.summary import block_lines, summarise

PICTURE = "result.png"


def unit_true_filter(engine: Engine, unit: int, truth: GroundTruth | None) -> Floats | None:
    """Return a model unit's true (lags, rows, cols) filter on the engine's grid, or None."""
    if not truth or engine.units[unit] not in truth:
        return None
    return true_filter_on_grid(truth[engine.units[unit]], engine.grid, engine.map.rate_hz)


def write_results(
    engine: Engine, truth: GroundTruth | None, picture: Path | None, export: Path | None
) -> str:
    engine.finish()
    fields = collect_fields(engine.mapper, engine.units, engine.grid)
    known = truth and engine.units and set(engine.units) <= set(truth)
    true_rf = None
    if truth and known:
        true_rf = np.array(
            [true_filter_on_grid(truth[u], engine.grid, engine.map.rate_hz) for u in engine.units]
        )
    lines = [*block_lines(engine), summarise(engine, fields, true_rf)]
    if export:
        export_fields(export, fields, true_rf)
        lines.append(f"Arrays:  {export}")
    if picture and engine.units and engine.mapper.frames:
        from rigtool.views.picture import save_picture

        unit = int(np.argmax(engine.mapper.progress.accuracy.max(axis=0)))
        tuning = np.column_stack([fields.tuning[unit], fields.tuning_se[unit]])
        true_filter = unit_true_filter(engine, unit, truth)
        snapshot = take_snapshot(engine, unit, true_filter, -1, tuning, take_population(engine))
        save_picture(picture, snapshot)
        lines.append(f"Picture: {picture}")
    return "\n".join(lines)
