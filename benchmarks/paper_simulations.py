"""The papers' checks on model cells. Each figure is the median of several cells or draws."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import rigtool
from benchmarks import cells
from benchmarks.arrays import recording_of
from benchmarks.row import Row
from rigtool.mapping.estimation.lags import filter_output
from rigtool.simulation.neurons.filters import gabor

_CELLS = 5


def measure() -> Iterator[Row]:
    yield from _ideal_correlation()
    yield from _explainable_vaf()
    yield from _direction_index()
    yield from _domains()
    yield from _informative_dimension()


def _ideal_correlation() -> Iterator[Row]:
    """David & Gallant's appendix: variances of 0.25 linear, 0.04 nonlinear and 0.7 noise."""
    found = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        estimation, validation = random.normal(size=(1000, 10)), random.normal(size=(500, 10))
        frames = np.concatenate([estimation, *[validation] * 20])
        response = 0.5 * frames[:, 0] + 0.2 * frames[:, 1] * frames[:, 2]
        response += np.sqrt(0.7) * random.normal(size=len(frames)) + 10
        recording = recording_of(frames, response, 72.0)
        fit = rigtool.fit_session(recording, "nrc", lags=1, resamplings=20)
        found.append(fit.scores["explainable_vaf"][0] / 100)
    yield Row(
        "David & Gallant's appendix, `nrc`: ideal ρ² (mean ± SD of 20 draws)",
        f"{np.mean(found):.3f} ± {np.std(found):.3f}",
        "0.86 ± 0.03",
        bool(abs(np.mean(found) - 0.86) <= 0.03),
    )


def _explainable_vaf() -> Iterator[Row]:
    """7,500 images shown 5 times, and 1,875 shown 20 times, as Talebi & Baker did."""
    images = cells.frames_of("natural-images", 125, seed=1, grid=(12, 12))
    frames = np.concatenate([images[:7500]] * 5 + [images[7500:]] * 20)
    rates = cells.drive(frames, cells.make_filters(_CELLS, seed=11, grid=(12, 12))) / 15
    noisy = np.random.default_rng(0).poisson(rates)
    for model in ("early-stopping", "ln"):
        clean, rough = (
            rigtool.fit_session(recording_of(frames, response, cells.RATE_HZ), model, lags=8).scores
            for response in (rates, noisy)
        )
        vaf, name = np.median(clean["vaf"]), f"Talebi & Baker's check, `{model}`"
        ideal = np.median(clean["explainable_vaf"])
        measured = f"{vaf:.1f}%, {ideal:.1f}%"
        yield Row(
            f"{name}: raw and explainable VAF, no noise", measured, "near 100%", bool(vaf > 95)
        )
        raw, ideal = np.median(rough["vaf"]), np.median(rough["explainable_vaf"])
        met = bool(raw < vaf - 10 and ideal > 90)
        yield Row(
            "the same, at 5 Poisson spikes/s", f"{raw:.1f}%, {ideal:.1f}%", "lower, > 90%", met
        )


def _pair(random: np.random.Generator, grid: tuple[int, int], directed: float = 0.0) -> NDArray:
    """A quadrature pair, (2, lags, rows, cols), from separable (0) to one-way (1)."""
    lags, draw = np.arange(cells.LAGS), random.uniform
    centre = tuple((side - 1) / 2 + draw(-1, 1) * (side > 1) for side in grid)
    sd, angle = draw(1.8, 2.6), draw(0, 180) if grid[0] > 1 else 90
    period, beat = sd * draw(2.4, 3.2), draw(0.55, 0.7) * (lags - 3.5)
    even, odd = (gabor(grid, centre, sd, period, angle, phase) for phase in (0, np.pi / 2))
    envelope = np.exp(-0.5 * ((lags - 3.5) / 1.7) ** 2)
    course = envelope * (np.cos(beat) + 1j * directed * np.sin(beat))
    pair = np.multiply.outer(course, even + 1j * odd)
    return np.stack([pair.real, pair.imag])


def _energy(frames: NDArray, pair: NDArray) -> NDArray:
    history = np.concatenate([np.zeros((cells.LAGS - 1, *frames.shape[1:])), frames])
    return np.square(filter_output(history, pair)).sum(axis=1)


def _spikes(drives: list[NDArray], rate_hz: float) -> NDArray:
    rates = np.column_stack(drives)
    return np.random.default_rng(1).poisson(rates / rates.mean(0) * rate_hz / cells.RATE_HZ)


def _direction_index() -> Iterator[Row]:
    """Against the true cell's index, for the grating that the model prefers."""
    random, frames = np.random.default_rng(2), cells.frames_of("m-sequence", 436, seed=1)
    pairs = [_pair(random, (1, 16), directed) for directed in np.linspace(0.1, 0.9, _CELLS)]
    recording = recording_of(
        frames, _spikes([_energy(frames, p) for p in pairs], 30), cells.RATE_HZ
    )
    time_s, bars = np.arange(300)[:, np.newaxis, np.newaxis] / cells.RATE_HZ, np.arange(16)
    for model, measure in (("subunit", "direction_index"), ("network", "subunit_direction_index")):
        tuning, errors = rigtool.fit_session(recording, model, lags=8).tuning, []
        for unit, pair in enumerate(pairs):
            wave, hz = (
                tuning[k][unit] for k in ("spatial_frequency_per_check", "temporal_frequency_hz")
            )
            gratings = (np.cos(2 * np.pi * (wave * bars + way * hz * time_s)) for way in (1, -1))
            one, other = (_energy(grating, pair)[20:].mean() for grating in gratings)
            errors.append(abs(tuning[measure][unit] - abs(one - other) / (one + other)))
        name = f"complex cells' direction index from `{model}`'s subunits: worst error of {_CELLS}"
        yield Row(name, f"{max(errors):.2f}", "≤ 0.15", bool(max(errors) <= 0.15))


def _domains() -> Iterator[Row]:
    random, frames = np.random.default_rng(3), cells.frames_of("natural-vision", 600, seed=1)
    pairs = [_pair(random, cells.GRID) for _ in range(_CELLS)]
    simple = cells.drive(frames, np.stack([pair[0] for pair in pairs]))
    counts = _spikes([*(_energy(frames, pair) for pair in pairs), *simple.T], 20)
    recording = recording_of(frames, counts, cells.RATE_HZ)
    image, power = (
        rigtool.fit_session(recording, "nrc", lags=8, feature=feature).scores["r"].reshape(2, -1)
        for feature in ("luminance", "fourier-power")
    )
    for row, kind, target in ((0, "complex", "higher"), (1, "simple", "lower")):
        wins = int((power[row] > image[row]).sum())
        yield Row(
            f"{kind} cells, natural vision, `nrc`: r by Fourier power against the image domain",
            f"{np.median(power[row]):.2f} against {np.median(image[row]):.2f}; "
            f"higher in {wins} of {_CELLS}",
            target,
            (wins > _CELLS / 2) == (row == 0),
        )


def _informative_dimension() -> Iterator[Row]:
    """Cells that fire when a noisy output passes a threshold, as in Sharpee et al. (2004)."""
    frames = cells.frames_of("natural-movie", 1100, seed=1)[::4]
    truth = cells.make_filters(_CELLS, seed=12)[:, 1:4]
    output = filter_output(np.pad(frames, ((2, 0), (0, 0), (0, 0))), truth)
    output = (output - output.mean(axis=0)) / output.std(axis=0)
    fired = output + 0.5 * np.random.default_rng(4).normal(size=output.shape) > 1.5
    recording = recording_of(frames, fired, cells.RATE_HZ / 4)
    found = {
        model: cells.cosines(rigtool.fit_session(recording, model, lags=3).rf, truth)
        for model in ("mid", "dsta", "rdsta")
    }
    wins = int((found["mid"] > np.maximum(found["dsta"], found["rdsta"])).sum())
    yield Row(
        "LN cells, natural movie: cosine to the truth of `mid`, `dsta` and `rdsta`",
        ", ".join(f"{np.median(values):.2f}" for values in found.values())
        + f"; best in {wins} of {_CELLS}",
        "`mid` highest",
        wins > _CELLS / 2,
    )
