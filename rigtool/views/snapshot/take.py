"""Taking a snapshot of the engine."""

import numpy as np

from rigtool.core.arrays import Floats, cosine, with_lags
from rigtool.core.grid import Grid
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.findings import leading_model, unit_findings
from rigtool.views.snapshot.chosen_units import lead_unit
from rigtool.views.snapshot.data import Extent, PopulationSnapshot, Snapshot, TrialsSnapshot
from rigtool.views.snapshot.extent import box_extent

_MAX_DECISIONS = 8


def take_snapshot(
    engine: Engine,
    unit: int,
    true_filter: Floats | None,
    model: int,
    tuning: Floats,
    population: PopulationSnapshot,
    trials: TrialsSnapshot | None = None,
    overlap: Floats | None = None,
) -> Snapshot:
    """Return the engine's state, with one model of one unit in detail.

    The parts that are slow to compute are passed in, so that the caller can reuse them. It also
    adds `probe` and `trials_unit`, if it has a use for them.

    Args:
        true_filter: the unit's (lags, rows, cols) filter on the engine's grid, in a simulation.
        model: the index of the model to show; -1 for the unit's `leading_model`.
        tuning: (measures, 2), from `unit_tuning`.
        population: from `take_population`.
        trials: from `take_trials`.
        overlap: (2,), from `unit_subfields`.
    """
    mapper, grid = engine.mapper, engine.grid
    progress = mapper.progress
    if not 0 <= model < len(mapper.models):
        model = mapper.models.index(leading_model(mapper, unit))
    shown_model = mapper.models[model]
    is_spectrum = not shown_model.is_spatial

    rf, error = map(shown_model.features.unfold, shown_model.learner.field(unit))
    top, bottom, left, right = shown_model.learner.patch(unit).box
    if is_spectrum or not rf.any():
        top, bottom, left, right = 0, grid.rows, 0, grid.cols
    rf = rf[..., top:bottom, left:right]
    error = error[..., top:bottom, left:right]

    truth = true_cosine = None
    if true_filter is not None:
        true_rf = with_lags(true_filter[np.newaxis], len(rf))[0]
        if not is_spectrum:
            truth = true_rf[:, top:bottom, left:right]
        if true_rf.any() and model == 0:
            true_cosine = cosine(mapper.on_grid(mapper.estimator.patch(unit))[:, 0], true_rf)

    curves = mapper.progress_history.unit_curves(unit)
    if shown_model is mapper.energy:
        curves = engine.map.energy_history.unit_curves(unit)
        del curves["change"]  # It is measured only for the main model.

    verdict = mapper.verdicts[unit]
    left_out_s = engine.aligner.faults.frames_left_out / engine.header.frame_rate_hz
    return Snapshot(
        time_s=mapper.time_s,
        left_out_s=left_out_s + engine.time_s - mapper.time_s,
        frame_rate_hz=mapper.layout.frame_rate_hz,
        target=mapper.rule.target,
        problems=[*engine.warnings().values(), *engine.problems(), *engine.withheld_verdicts()],
        units=engine.units,
        states=unit_findings(mapper),
        located_s=mapper.located_s.copy(),
        mapped_s=mapper.mapped_s.copy(),
        population=population,
        unit=unit,
        spikes=float(mapper.activity.spikes[unit]),
        lost=bool(progress.lost[unit]),
        verdict_s=verdict.frame / mapper.layout.frame_rate_hz if verdict else None,
        accuracy=float(progress.accuracy[model, unit]),
        needed_s=float(progress.needed_s(mapper.rule.target)[model, unit]),
        models=[online_model.name for online_model in mapper.models],
        r=progress.r[:, unit].tolist(),
        predicts=progress.predicts[:, unit].tolist(),
        model=model,
        maps=shown_model.map_names,
        extent=spectrum_extent(grid) if is_spectrum else box_extent(grid, top, bottom, left, right),
        rf=rf,
        z=np.divide(rf, error, out=np.zeros_like(rf), where=error > 0),
        truth=truth,
        true_cosine=true_cosine,
        curves=curves,
        tuning=tuning,
        overlap=np.full(2, np.nan) if overlap is None else overlap,
        length_unit=grid.unit,
        trials=trials,
        on_trials=engine.is_between_maps,
        block=engine.scene.block if engine.header.has_blocks else "",
        decisions=[action.line for action in engine.decisions[-_MAX_DECISIONS:]],
        lead_unit=lead_unit(engine),
    )


def spectrum_extent(grid: Grid) -> Extent:
    """Return the edges of a grid's Fourier spectrum, in cycles per degree or per check."""
    width = grid.cols * grid.check[0]
    height = grid.rows * grid.check[1]
    zero_row, zero_col = grid.rows // 2, grid.cols // 2  # Where frequency zero is.
    return Extent(
        left=(-zero_col - 0.5) / width,
        right=(grid.cols - zero_col - 0.5) / width,
        bottom=(zero_row + 0.5 - grid.rows) / height,
        top=(zero_row + 0.5) / height,
        unit=frequency_unit(grid),
    )


def frequency_unit(grid: Grid) -> str:
    """Return "cycles/deg" or "cycles/check"."""
    return "cycles/" + grid.unit.removesuffix("s")
