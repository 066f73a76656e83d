"""Taking a snapshot of the engine."""

import numpy as np

from rigtool.core.arrays import Floats, cosine, with_lags
from rigtool.core.grid import Grid
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.unit_results import predictive_models, unit_states
from rigtool.settings.features import FOURIER_POWER
from rigtool.views.snapshot.data import Extent, PopulationSnapshot, Snapshot, TrialsSnapshot

_DECISIONS_SHOWN = 8


def take_snapshot(
    engine: Engine,
    unit: int,
    true_filter: Floats | None,
    model: int,
    tuning: Floats,
    population: PopulationSnapshot,
    trials: TrialsSnapshot | None = None,
) -> Snapshot:
    """Model -1 is the unit's best."""
    mapper, progress, grid = engine.mapper, engine.mapper.progress, engine.grid
    if not 0 <= model < len(mapper.models):
        model = mapper.models.index([*predictive_models(mapper, unit), mapper.models[0]][0])
    track, verdict = mapper.models[model], mapper.verdicts[unit]
    rf, error = map(track.features.unfold, track.learner.field(unit))
    spectral = track.features.names[0] == FOURIER_POWER
    top, bottom, left, right = box = track.learner.patch(unit).box
    if spectral or not rf.any():
        top, bottom, left, right = box = (0, grid.rows, 0, grid.cols)
    rf, error = rf[..., top:bottom, left:right], error[..., top:bottom, left:right]
    true_rf = true_cosine = None
    if true_filter is not None:
        true_rf = with_lags(true_filter[np.newaxis], len(rf))[0]
        if true_rf.any():
            true_cosine = cosine(mapper.on_grid(mapper.estimator.patch(unit))[:, 0], true_rf)
    left_out_s = engine.aligner.faults.frames_left_out / engine.header.frame_rate_hz
    return Snapshot(
        time_s=mapper.time_s,
        left_out_s=left_out_s + engine.time_s - mapper.time_s,
        frame_rate_hz=mapper.layout.frame_rate_hz,
        target=mapper.rule.target,
        problems=engine.problems(),
        units=engine.units,
        states=unit_states(mapper),
        population=population,
        unit=unit,
        spikes=float(mapper.activity.spikes[unit]),
        lost=bool(progress.lost[unit]),
        verdict_s=verdict.frame / mapper.layout.frame_rate_hz if verdict else None,
        accuracy=float(progress.accuracy[model, unit]),
        needed_s=float(progress.needed_s(mapper.rule.target)[model, unit]),
        models=[track.name for track in mapper.models],
        r=progress.r[:, unit].tolist(),
        predicts=progress.predicts[:, unit].tolist(),
        model=model,
        maps=track.maps,
        extent=spectrum_extent(grid) if spectral else box_extent(grid, *box),
        rf=rf,
        z=np.divide(rf, error, out=np.zeros_like(rf), where=error > 0),
        truth=None if true_rf is None or spectral else true_rf[:, top:bottom, left:right],
        true_cosine=true_cosine,
        curves=mapper.curves.of(unit),
        tuning=tuning,
        length_unit=grid.unit,
        trials=trials,
        on_trials=engine.on_trials,
        block=engine.scene.block * engine.header.has_blocks,
        decisions=[action.line for action in engine.decisions[-_DECISIONS_SHOWN:]],
    )


def box_extent(grid: Grid, top: int, bottom: int, left: int, right: int) -> Extent:
    x, y = (0.0, 0.0) if grid.rows == 1 and grid.unit == "deg" else grid.centre
    xs = (x + (col - grid.cols / 2) * grid.check[0] for col in (left, right))
    ys = (y + (grid.rows / 2 - row) * grid.check[1] for row in (bottom, top))
    return Extent(next(xs), next(xs), next(ys), next(ys), grid.unit)


def spectrum_extent(grid: Grid) -> Extent:
    xs = [(col - grid.cols // 2 - 0.5) / (grid.cols * grid.check[0]) for col in (0, grid.cols)]
    ys = [(grid.rows // 2 + 0.5 - row) / (grid.rows * grid.check[1]) for row in (grid.rows, 0)]
    return Extent(xs[0], xs[1], ys[0], ys[1], "cycles/" + grid.unit.removesuffix("s"))
