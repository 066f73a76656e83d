"""The engine's state at one moment, as the viewer and the result picture show it."""

from dataclasses import dataclass, field, replace

import numpy as np

from rigtool.analysis.grid import Grid
from rigtool.engine.engine import Engine
from rigtool.engine.findings import leading_tracks, unit_states
from rigtool.engine.population import Population
from rigtool.engine.trial_view import Plotted, TrialView
from rigtool.estimation.base import Floats
from rigtool.estimation.features import FOURIER_POWER
from rigtool.neurons.animal import Truth, truth_on
from rigtool.packing import unpack_as

_DECISIONS_SHOWN = 8


@dataclass(frozen=True)
class Extent:
    """The edges of a map. For bars, left and right run across them, from the field's centre."""

    left: float
    right: float
    bottom: float
    top: float
    unit: str


@dataclass(frozen=True)
class Snapshot:
    """Every unit's state, and one model of one unit in detail.

    Attributes:
        time_s: how much recording has been learned from.
        left_out_s: how much has been lost, or has gone to other maps and to tuning curves.
        problems: timing faults so far, in words.
        states: see `unit_states`.
        needed_s: the recording that the unit still needs; NaN if that cannot be told.
        models: their names; `r` and `predicts` go with them, and `model` is the one shown.
        rf, z: (lags, maps, rows, cols), within `extent`: on a large grid, the unit's window.
        truth: (lags, rows, cols), in a simulation, beside a luminance map.
        true_cosine: of the main model's filter, in a simulation.
        curves: see `Curves.of`.
        tuning: (measures, 2), with lengths in `length_unit`.
        trials: the unit's responses in the block that is on, if that has trials.
        on_trials: that block is not making a map: it is of tuning, validation or hand mapping.
        block: its name; empty if the protocol has no blocks.
        decisions: the last few, in words.
    """

    time_s: float
    left_out_s: float
    frame_rate_hz: float
    target: float
    problems: list[str]
    units: list[str]
    states: list[str]
    population: Population
    unit: int
    spikes: float
    lost: bool
    verdict_s: float | None
    accuracy: float
    needed_s: float
    models: list[str]
    r: list[float]
    predicts: list[bool]
    model: int
    maps: list[str]
    extent: Extent
    rf: Floats
    z: Floats
    truth: Floats | None
    true_cosine: float | None
    curves: dict[str, Floats]
    tuning: Floats
    length_unit: str
    trials: TrialView | None = None
    on_trials: bool = False
    block: str = ""
    decisions: list[str] = field(default_factory=list)

    @classmethod
    def unpacked(cls, data: bytes) -> "Snapshot":
        flat = unpack_as(cls, data)
        tables = vars(flat)
        if trials := tables["trials"]:
            trials = TrialView(**{**trials, "curves": [Plotted(**own) for own in trials["curves"]]})
        extent, population = Extent(**tables["extent"]), Population(**tables["population"])
        return replace(flat, extent=extent, population=population, trials=trials)


def take_snapshot(
    engine: Engine,
    unit: int,
    truth: Truth | None,
    model: int,
    tuning: Floats,
    population: Population,
    trials: TrialView | None = None,
) -> Snapshot:
    """Model -1 is the unit's best."""
    mapper, progress, grid = engine.mapper, engine.mapper.progress, engine.grid
    if not 0 <= model < len(mapper.tracks):
        model = mapper.tracks.index([*leading_tracks(mapper, unit), mapper.tracks[0]][0])
    track, verdict = mapper.tracks[model], mapper.verdicts[unit]
    rf, error = map(track.features.unfold, track.model.field(unit))
    spectral = track.features.names[0] == FOURIER_POWER
    top, bottom, left, right = box = track.model.patch(unit).box
    if spectral or not rf.any():
        top, bottom, left, right = box = (0, grid.rows, 0, grid.cols)
    rf, error = rf[..., top:bottom, left:right], error[..., top:bottom, left:right]
    true_rf = true_cosine = None
    if truth and engine.units[unit] in truth:
        whole = truth_on(truth[engine.units[unit]], grid, mapper.layout.frame_rate_hz)
        true_rf = with_lags(whole[np.newaxis], len(rf))[0]
        if true_rf.any():
            true_cosine = cosine(mapper.on_grid(mapper.estimator.patch(unit))[:, 0], true_rf)
    left_out_s = engine.aligner.health.frames_left_out / engine.header.frame_rate_hz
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
        models=[track.name for track in mapper.tracks],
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


def with_lags(filters: Floats, lags: int) -> Floats:
    """(units, any lags, rows, cols), cut or padded with zeros to `lags`."""
    return np.pad(filters[:, :lags], ((0, 0), (0, max(0, lags - filters.shape[1])), (0, 0), (0, 0)))


def cosine(first: Floats, second: Floats) -> float:
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return float((first * second).sum() / norms) if norms else 0.0


def box_extent(grid: Grid, top: int, bottom: int, left: int, right: int) -> Extent:
    x, y = (0.0, 0.0) if grid.rows == 1 and grid.unit == "deg" else grid.centre
    xs = (x + (col - grid.cols / 2) * grid.check[0] for col in (left, right))
    ys = (y + (grid.rows / 2 - row) * grid.check[1] for row in (bottom, top))
    return Extent(next(xs), next(xs), next(ys), next(ys), grid.unit)


def spectrum_extent(grid: Grid) -> Extent:
    xs = [(col - grid.cols // 2 - 0.5) / (grid.cols * grid.check[0]) for col in (0, grid.cols)]
    ys = [(grid.rows // 2 + 0.5 - row) / (grid.rows * grid.check[1]) for row in (grid.rows, 0)]
    return Extent(xs[0], xs[1], ys[0], ys[1], "cycles/" + grid.unit.removesuffix("s"))
