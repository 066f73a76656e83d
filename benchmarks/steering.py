"""`auto` against fixed full-screen noise, for cells of unknown place, size and tuning."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from benchmarks.row import Row
from rigtool.core.arrays import with_lags
from rigtool.core.events import Flip
from rigtool.core.grid import Grid
from rigtool.mapping.engine.engine import Engine
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.unit_results import unit_states
from rigtool.mapping.estimation.stopping import COMPLEX
from rigtool.run.plan import RunPlan
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.protocol import Protocol, load_protocol
from rigtool.settings.rig import Rig
from rigtool.settings.screen import Screen
from rigtool.simulation.neurons.population import screen_cells
from rigtool.simulation.neurons.screen_population import ScreenCell, ScreenPopulation, time_courses
from stimuli.noise import BinaryNoise

RIG = Rig(screen=Screen(size_px=(640, 480), width_cm=40, distance_cm=math.degrees(1)))
SCREEN = Grid(480, 640, (1 / 16, 1 / 16), (0.0, 0.0))
RATE_HZ = 75.0
LAGS = load_protocol("auto").at_refresh(RATE_HZ).analysis.lags
FIRST_SEED = 100
# (columns of checks, checks to a square)
_FIXED = {"checks": ((24, 1), (32, 1), (40, 1), (56, 1)), "shifted squares": ((80, 3), (80, 5))}
_MAPPED_AT_ONCE = 6


def auto_for(kind: str, seed: int, limit_s: float) -> Protocol:
    """The cells prefer 0.1 to 0.8 cycles a degree, as those of cat areas 17 and 18 do."""
    neuron = [f"neuron.kind={kind}", f"neuron.seed={seed}", "neuron.frequency_cpd=[0.1, 0.8]"]
    return load_protocol("auto", [*neuron, f"duration_s={limit_s}"]).with_seed(seed)


class Judge:
    """The cosine to a cell's filter on the screen's pixels, of a map that a spline has smoothed."""

    def __init__(self, cell: ScreenCell) -> None:
        right, up = SCREEN.centres() - np.array([[[cell.x_deg]], [[cell.y_deg]]])
        waves, courses = (
            cell.spatial_weights(right, up),
            with_lags(time_courses(cell, RATE_HZ)[..., None, None], LAGS),
        )
        self._maps, self._courses = np.stack([waves.real, waves.imag]), courses[..., 0, 0]
        products = np.tensordot(self._maps, self._maps, ((1, 2), (1, 2)))
        self._norm = np.sqrt(np.vdot(products, self._courses @ self._courses.T))
        self._on: dict[Grid, tuple] = {}

    def cosine(self, rf: NDArray, grid: Grid) -> float:
        if grid not in self._on:
            (xs, ys), (px, py) = grid.centres(), SCREEN.centres()
            down, across = _spline(-ys[:, 0], -py[:, 0]), _spline(xs[0], px[0])
            truth = np.tensordot(self._courses.T, down.T @ self._maps @ across, 1)
            self._on[grid] = truth, down.T @ down, across.T @ across
        truth, down, across = self._on[grid]
        return float(
            np.vdot(rf, truth) / self._norm / np.sqrt(np.vdot(rf, down @ rf @ across) + 1e-300)
        )


def _spline(knots: NDArray, points: NDArray) -> NDArray:
    """(points, knots), zero beyond the checks."""
    inside = np.abs(points - knots.mean()) < len(knots) * (knots[1] - knots[0]) / 2
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(points) * inside[:, np.newaxis]


def is_mapped(judge: Judge, kind: str, mapper: Mapper, unit: int, grid: Grid) -> bool:
    """A complex cell has no linear filter to be judged by, so the live verdict stands in."""
    if kind == "complex":
        return unit_states(mapper)[unit] == COMPLEX
    return _cosine(judge, mapper, unit, grid) >= 0.9


def _cosine(judge: Judge, mapper: Mapper, unit: int, grid: Grid) -> float:
    return judge.cosine(mapper.on_grid(mapper.estimator.patch(unit))[:, 0], grid)


def steered_s(protocol: Protocol) -> tuple[float, float, float]:
    """The times to the first good map and to the verdict, and the map's cosine at the verdict.

    Times are from the start, with the grey between blocks.
    """
    plan = RunPlan(protocol, RIG, Path(), mode="simulate")
    header, judge = plan.header(plan.expected_refresh), Judge(screen_cells(protocol, RIG.screen)[0])
    engine, good_s, verdict_s, cosine = Engine(header), math.inf, math.inf, math.nan
    for event in plan.simulated_rig(header).events(engine):
        engine.push(event)
        if not (isinstance(event, Flip) and event.seq % 25 == 0 and engine.mapper.frames):
            continue
        if is_mapped(judge, protocol.neuron.kind, engine.mapper, 0, engine.grid):
            good_s = min(good_s, event.time_s)
        if np.isfinite(engine.mapper.mapped_s[0]) and verdict_s == math.inf:
            verdict_s, cosine = event.time_s, _cosine(judge, engine.mapper, 0, engine.grid)
        if math.isfinite(good_s + verdict_s):
            break
    return good_s, verdict_s, cosine


def fixed_s(protocols: list[Protocol], cols: int, square: int, limit_s: float) -> list[float]:
    grid, neuron = Grid(cols * 3 // 4, cols, (40 / cols,) * 2, (0.0, 0.0)), protocols[0].neuron
    cells = [screen_cells(protocol, RIG.screen)[0] for protocol in protocols]
    population, judges = ScreenPopulation(neuron, cells, RATE_HZ), [Judge(cell) for cell in cells]
    mapper = Mapper(
        (grid.rows, cols), RATE_HZ, AnalysisSettings(lags=LAGS, compare=neuron.kind == "complex")
    )
    noise, shown = BinaryNoise((grid.rows, cols), neuron.seed, 1.0, square), 0
    times_s, edges_s = [math.inf] * len(cells), np.arange(26) / RATE_HZ
    while mapper.time_s < limit_s and math.inf in times_s:
        frames, shown = noise.frames(shown, shown + 25), shown + 25
        units, spikes_s = population.fire([(frame, grid) for frame in frames], edges_s)
        mapper.push(frames, np.histogram2d(spikes_s, units, [edges_s, range(len(cells) + 1)])[0])
        for unit, judge in enumerate(judges):
            if times_s[unit] == math.inf and is_mapped(judge, neuron.kind, mapper, unit, grid):
                times_s[unit] = mapper.time_s
    return times_s


def _words(times_s: list[float], limit_s: float) -> str:
    middle = f"{np.median(times_s):.0f} s" if np.median(times_s) < limit_s else "longer"
    return f"{middle}; {np.isfinite(times_s).sum()} of {len(times_s)} within {limit_s:.0f} s"


def _cosine_words(cosines: list[float]) -> str:
    found = np.array(cosines)[np.isfinite(cosines)]
    good = f"{(found >= 0.85).sum()} of {len(found)} at 0.85 or more"
    return f"{np.median(found):.2f}; {found.min():.2f}; {good}"


def measure() -> Iterator[Row]:
    for kind, count, limit_s in (
        ("simple", 30, 100),
        ("normalised", 12, 300),
        ("complex", 12, 300),
    ):
        protocols = [auto_for(kind, FIRST_SEED + number, limit_s) for number in range(count)]
        groups = [protocols[n : n + _MAPPED_AT_ONCE] for n in range(0, count, _MAPPED_AT_ONCE)]
        steered, verdicts, cosines = map(list, zip(*map(steered_s, protocols), strict=True))
        goal = "a complex cell's verdict" if kind == "complex" else "cosine 0.9"
        yield Row(f"{kind} cells, median time to {goal}: `auto`", _words(steered, limit_s))
        yield Row("… and until `auto` says that the cell is mapped", _words(verdicts, limit_s))
        if kind != "complex":
            yield Row("… cosine at that verdict: median; lowest", _cosine_words(cosines))
        for name, choices in _FIXED.items():
            if name == "shifted squares" and kind != "simple":
                continue
            fixed = {
                c: [t for group in groups for t in fixed_s(group, *c, limit_s)] for c in choices
            }
            cols, square = min(fixed, key=lambda c: (np.median(fixed[c]), np.isinf(fixed[c]).sum()))
            best = fixed[cols, square]
            ratio, below = (
                np.median(steered) / min(limit_s, np.median(best)),
                np.median(best) > limit_s,
            )
            target = ("≤ 1/3", bool(ratio <= 1 / 3)) if (kind, name) == ("simple", "checks") else ()
            yield Row(
                f"… the best fixed {name}, of {40 * square / cols:.2g}°", _words(best, limit_s)
            )
            if math.isfinite(ratio):
                yield Row(
                    "… `auto` over that", f"under {ratio:.2f}" if below else f"{ratio:.2f}", *target
                )
