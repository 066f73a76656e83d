"""Tuning curves from trials, and what they say of a cell."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rigtool.core.arrays import Floats
from rigtool.mapping.measures.grating_curves import direction_measures, fit_gaussian_tuning

TUNED_P = 0.01
_FREQUENCIES = {
    "spatial_frequency_cpd": "spatial_frequency",
    "temporal_frequency_hz": "temporal_frequency",
}
_FEWEST_FOR_A_FIT = 4
_FEWEST_SPIKES_FOR_A_LABEL = 20


@dataclass(frozen=True)
class TuningCurve:
    """The rate against one varied key, where the others are at their best. All are (points,).

    Attributes:
        conditions: the index of each point's.
        fitted: (2, finer points), Talebi & Baker's Gaussian; empty unless the key is a frequency.
    """

    key: str
    conditions: NDArray[np.intp]
    x: Floats
    rate_hz: Floats
    error_hz: Floats
    fitted: Floats


@dataclass(frozen=True)
class MeasuredTuning:
    """Attributes:
    p: the chance of such differences between conditions from an untuned cell.
    measures: by the names that steering rules use, and others; none unless it is tuned.
    """

    curves: list[TuningCurve]
    best: int
    p: float
    measures: dict[str, float]


def tuning_p_value(counts: list[Floats]) -> float:
    """From each condition's spike counts. They are taken to be at least as noisy as Poisson's."""
    roots = [np.sqrt(own + 0.375) for own in counts]
    groups, freedom = len(roots) - 1, sum(map(len, roots)) - len(roots)
    if groups < 1:
        return 1.0
    mean = np.concatenate(roots).mean()
    between = sum(len(own) * (own.mean() - mean) ** 2 for own in roots) / groups
    poisson = float(special.chdtrc(groups, groups * between / 0.25))
    if not freedom:  # With no repeats, allow for a cell three times as noisy.
        return float(special.chdtrc(groups, groups * between / 0.75))
    within = sum(len(own) * own.var() for own in roots) / freedom
    return max(poisson, float(special.fdtrc(groups, freedom, between / (within + 1e-12))))


def measure_tuning(
    values: list[dict[str, float]], rates_hz: list[Floats], trial_s: float, spontaneous_hz: float
) -> MeasuredTuning:
    """`values` and `rates_hz`, which holds each trial's, have one item for each condition."""
    means = np.array([own.mean() for own in rates_hz])
    errors = np.array([own.std() / math.sqrt(max(1, len(own) - 1)) for own in rates_hz])
    best, p = int(means.argmax()), tuning_p_value([own * trial_s for own in rates_hz])
    driven = means - (means.min() if math.isnan(spontaneous_hz) else spontaneous_hz)
    curves, measures = [], dict[str, float]()
    for key in values[best]:
        through = [n for n, own in enumerate(values) if {**own, key: 0} == {**values[best], key: 0}]
        rows = np.array(sorted(through, key=lambda n: values[n][key]))
        x, fitted = np.array([values[n][key] for n in rows]), np.empty((2, 0))
        if key == "direction_deg":
            found = direction_measures(x % 360, driven[rows])
            measures |= {name: found[name] for name in found if not name.endswith("_deg")}
            if found:  # The vector mean of a cell that answers both ways has no direction to give.
                forward = found["orientation_deg"] - 90
                back = math.cos(math.radians(forward - x[driven[rows].argmax()])) < 0
                measures |= {
                    "orientation": found["orientation_deg"],
                    "direction": (forward + 180 * back) % 360,
                }
        elif key in _FREQUENCIES and x[0] > 0:
            measures[_FREQUENCIES[key]] = values[best][key]
            if len(x) >= _FEWEST_FOR_A_FIT:
                bell, finer = fit_gaussian_tuning(x, means[rows]), np.geomspace(x[0], x[-1], 50)
                fitted, measures[_FREQUENCIES[key]] = np.stack([finer, bell(finer)]), bell.best
                measures[f"{_FREQUENCIES[key]}_bandwidth_octaves"] = bell.bandwidth_octaves
        curves.append(TuningCurve(key, rows, x, means[rows], errors[rows], fitted))
    if "x_deg" in values[best] and driven[best] > 0:
        measures |= _place(np.array([[own["x_deg"], own["y_deg"]] for own in values]), driven)
    return MeasuredTuning(curves, best, p, measures if p < TUNED_P else {})


def _place(places: Floats, driven: Floats) -> dict[str, float]:
    """The centroid of the strong responses, and the width of a disc as large as they cover."""
    weights = (driven - driven.max() / 3).clip(0)
    x, y = weights @ places / weights.sum()
    steps = np.diff(np.unique(places[:, 0]))
    size = (
        {"size": 2 * steps.min() * math.sqrt((weights > 0).sum() / math.pi)} if len(steps) else {}
    )
    return {"x": float(x), "y": float(y), **size}


def f1_f0_ratio(
    trials_hz: NDArray, cycles_per_frame: float, spontaneous_hz: float, frame_rate_hz: float
) -> float:
    """F1/F0 (Skottun et al. 1991) of (trials, frames) rates; NaN if there is too little to tell.

    It is over whole cycles, and less what chance alone adds to F1.
    """
    cycles = math.floor(trials_hz.shape[1] * cycles_per_frame + 1e-6)
    if not cycles:
        return math.nan
    rates = trials_hz[:, : round(cycles / cycles_per_frame)]
    known, mean = np.isfinite(rates), float(np.nanmean(rates))
    spikes, driven = mean * known.sum() / frame_rate_hz, mean - np.nan_to_num(spontaneous_hz)
    if driven * known.sum() / frame_rate_hz < max(
        _FEWEST_SPIKES_FOR_A_LABEL, 4 * math.sqrt(spikes)
    ):
        return math.nan
    turns = np.exp(2j * np.pi * cycles_per_frame * np.arange(rates.shape[1]))
    first = 2 * abs(np.nansum((rates - mean) * turns)) / known.sum()
    return math.sqrt(max(0.0, first**2 - 4 * mean**2 / spikes)) / driven
