"""Tuning curves measured from trials, and the preferences that they show."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rigtool.core.arrays import Floats
from rigtool.mapping.measures.grating_curves import direction_measures, fit_gaussian_tuning

# A unit counts as tuned when `tuning_p_value` is below this.
TUNED_P = 0.01
# The stimulus keys that are frequencies, and the name of the measure that each one gives.
_FREQUENCY_MEASURES = {
    "spatial_frequency_cpd": "spatial_frequency",
    "temporal_frequency_hz": "temporal_frequency",
}
_MIN_POINTS_FOR_A_FIT = 4
# F1/F0 needs this many spikes above the spontaneous rate.
_MIN_DRIVEN_SPIKES = 20
# It uses a cycle only if this share of its frames is known in some trial.
_MIN_CYCLE_SHARE = 0.9
# A Poisson count n gives sqrt(n + 3/8) a variance near 1/4, whatever its mean (Anscombe).
_ANSCOMBE_OFFSET = 0.375
_POISSON_VARIANCE = 0.25


@dataclass(frozen=True)
class TuningCurve:
    """The rate against one stimulus key, with the other keys as in the best condition.

    Attributes:
        key: the key that varies, such as "direction_deg".
        conditions: (points,), the index of each point's condition.
        x: (points,), the key's values, in rising order.
        rate_hz, error_hz: (points,), the mean rate over trials and its standard error.
        fitted: (2, finer points), the x and the rate of Talebi & Baker's Gaussian. It is empty
            unless the key is a frequency with enough points.
    """

    key: str
    conditions: NDArray[np.intp]
    x: Floats
    rate_hz: Floats
    error_hz: Floats
    fitted: Floats


@dataclass(frozen=True)
class MeasuredTuning:
    """One unit's tuning over a set of conditions.

    Attributes:
        curves: one for each key that the conditions set.
        best: the index of the condition with the highest mean rate.
        p: the chance that an untuned cell would give such differences between conditions.
        measures: the unit's preferences, under the names that steering rules use, and other
            summaries of the curves. `measure_tuning` gives none unless `p` is below `TUNED_P`.
    """

    curves: list[TuningCurve]
    best: int
    p: float
    measures: dict[str, float]


def tuning_p_value(counts: list[Floats], shares: list[Floats] | None = None) -> float:
    """Return the chance that an untuned cell would give such differences between conditions.

    It is a one-way analysis of variance of sqrt(count + 3/8). Counts are taken to be at least as
    noisy as Poisson counts, so the result is the larger p of an F test and of a χ² test that
    assumes Poisson noise.

    Args:
        counts: for each condition, the (trials,) spike counts, scaled to a trial's full length.
        shares: like `counts`, the share of each trial that was observed, which is its weight.
    """
    shares = shares or [np.ones(len(trial_counts)) for trial_counts in counts]
    roots = [np.sqrt(trial_counts + _ANSCOMBE_OFFSET) for trial_counts in counts]
    between_dof = len(roots) - 1
    within_dof = sum(map(len, roots)) - len(roots)
    if between_dof < 1:
        return 1.0
    totals, means, variances = _weighted_moments(roots, shares)
    between = totals @ (means - totals @ means / totals.sum()) ** 2 / between_dof
    if not within_dof:  # With no repeats, allow for a cell three times as noisy as Poisson.
        return float(special.chdtrc(between_dof, between_dof * between / (3 * _POISSON_VARIANCE)))
    within = totals @ variances / within_dof
    poisson_p = float(special.chdtrc(between_dof, between_dof * between / _POISSON_VARIANCE))
    f_test_p = float(special.fdtrc(between_dof, within_dof, between / (within + 1e-12)))
    return max(poisson_p, f_test_p)


def _weighted_moments(values: list[Floats], weights: list[Floats]) -> Floats:
    """Return (3, conditions): each one's total weight, and its weighted mean and variance."""
    moments = []
    for trials, weight in zip(values, weights, strict=True):
        total = weight.sum()
        mean = (weight * trials).sum() / total
        moments.append((total, mean, (weight * (trials - mean) ** 2).sum() / total))
    return np.transpose(moments)


def measure_tuning(
    values: list[dict[str, float]],
    rates_hz: list[Floats],
    trial_s: float,
    spontaneous_hz: float,
    shares: list[Floats] | None = None,
) -> MeasuredTuning:
    """Return a unit's tuning curves through its best condition, and its preferences.

    Args:
        values: for each condition, the value of each stimulus key.
        rates_hz: for each condition, the (trials,) rates.
        trial_s: the time over which a complete trial's rate was counted.
        spontaneous_hz: the rate during blanks. If it is NaN, the lowest mean rate is used.
        shares: like `rates_hz`, the share of `trial_s` that each trial was observed for, which is
            its weight. By default all are complete.
    """
    shares = shares or [np.ones(len(rates)) for rates in rates_hz]
    _, means_hz, variances = _weighted_moments(rates_hz, shares)
    errors_hz = np.sqrt(variances / [max(1, len(rates) - 1) for rates in rates_hz])
    best = int(means_hz.argmax())
    p = tuning_p_value([rates * trial_s for rates in rates_hz], shares)
    baseline_hz = means_hz.min() if math.isnan(spontaneous_hz) else spontaneous_hz
    driven_hz = means_hz - baseline_hz

    curves = []
    measures: dict[str, float] = {}
    for key in values[best]:
        conditions = _conditions_along(key, values, best)
        x = np.array([values[index][key] for index in conditions])
        fitted = np.empty((2, 0))
        if key == "direction_deg":
            measures |= _direction_preferences(x, driven_hz[conditions])
        elif key in _FREQUENCY_MEASURES and x[0] > 0:
            name = _FREQUENCY_MEASURES[key]
            measures[name] = values[best][key]
            if len(x) >= _MIN_POINTS_FOR_A_FIT:
                gaussian = fit_gaussian_tuning(x, means_hz[conditions])
                finer_x = np.geomspace(x[0], x[-1], 50)
                fitted = np.stack([finer_x, gaussian(finer_x)])
                measures[name] = gaussian.best
                measures[f"{name}_bandwidth_octaves"] = gaussian.bandwidth_octaves
        curves.append(
            TuningCurve(key, conditions, x, means_hz[conditions], errors_hz[conditions], fitted)
        )
    if "x_deg" in values[best] and driven_hz[best] > 0:
        positions = np.array([[condition["x_deg"], condition["y_deg"]] for condition in values])
        measures |= _position_and_size(positions, driven_hz)
    return MeasuredTuning(curves, best, p, measures if p < TUNED_P else {})


def _conditions_along(key: str, values: list[dict[str, float]], best: int) -> NDArray[np.intp]:
    """Return the conditions that match the best one in every other key, in order of `key`."""
    others = {**values[best], key: 0}
    matching = [index for index, condition in enumerate(values) if {**condition, key: 0} == others]
    return np.array(sorted(matching, key=lambda index: values[index][key]))


def _direction_preferences(directions_deg: Floats, driven_hz: Floats) -> dict[str, float]:
    """Return the preferred orientation and direction, and the indices of `direction_measures`."""
    summary = direction_measures(directions_deg % 360, driven_hz)
    if not summary:
        return {}
    # The vector mean has no useful direction if a cell responds to both. So the direction is at
    # right angles to the orientation, on the side of the strongest response.
    direction_deg = summary["orientation_deg"] - 90
    if math.cos(math.radians(direction_deg - directions_deg[driven_hz.argmax()])) < 0:
        direction_deg += 180
    indices = {name: value for name, value in summary.items() if not name.endswith("_deg")}
    return {**indices, "orientation": summary["orientation_deg"], "direction": direction_deg % 360}


def _position_and_size(positions: Floats, driven_hz: Floats) -> dict[str, float]:
    """Locate a field from the responses at (conditions, 2) positions on a square lattice.

    Returns:
        "x" and "y", the centroid of the responses above a third of the strongest; and, if x was
        varied, "size", the diameter of a disc with the area that those responses cover.
    """
    weights = (driven_hz - driven_hz.max() / 3).clip(0)
    x, y = weights @ positions / weights.sum()
    measures = {"x": float(x), "y": float(y)}
    steps = np.diff(np.unique(positions[:, 0]))
    if len(steps):
        measures["size"] = 2 * steps.min() * math.sqrt((weights > 0).sum() / math.pi)
    return measures


def f1_f0_ratio(
    trials_hz: NDArray, cycles_per_frame: float, spontaneous_hz: float, frame_rate_hz: float
) -> float:
    """Return the modulation ratio F1/F0 of a response to a grating (Skottun et al. 1991).

    F1 is the response's amplitude at the grating's frequency, over whole cycles. The power that
    Poisson noise alone adds to it is taken off:

        F1/F0 = sqrt(F1² - 4 mean² / spikes) / (mean - spontaneous)

    The trials are averaged frame by frame first, so that a partial one favours no phase.

    Args:
        trials_hz: (trials, frames), the rate in each frame; NaN where it is not known.
        cycles_per_frame: the grating's temporal frequency.
        spontaneous_hz: taken as zero if it is NaN.

    Returns:
        The ratio; NaN if there is no whole cycle, or too few spikes above the spontaneous rate.
    """
    cycles = math.floor(trials_hz.shape[1] * cycles_per_frame + 1e-6)
    if not cycles:
        return math.nan
    rates_hz = trials_hz[:, : round(cycles / cycles_per_frame)]
    presentations = np.isfinite(rates_hz).sum(axis=0)
    cycle = (np.arange(len(presentations)) * cycles_per_frame + 1e-6).astype(int)
    cycle_shares = np.bincount(cycle, presentations > 0)[cycle] / np.bincount(cycle)[cycle]
    frames = np.flatnonzero((presentations > 0) & (cycle_shares >= _MIN_CYCLE_SHARE))
    if not len(frames):
        return math.nan
    psth_hz = np.nansum(rates_hz[:, frames], axis=0) / presentations[frames]
    # Complete trials with this many frames in all would give a PSTH with the same noise.
    known_frames = len(frames) ** 2 / (1 / presentations[frames]).sum()
    mean_hz = float(psth_hz.mean())
    f0 = mean_hz - np.nan_to_num(spontaneous_hz)
    spikes = mean_hz * known_frames / frame_rate_hz
    driven_spikes = f0 * known_frames / frame_rate_hz
    if driven_spikes < max(_MIN_DRIVEN_SPIKES, 4 * math.sqrt(spikes)):
        return math.nan
    phasors = np.exp(2j * np.pi * cycles_per_frame * frames)
    f1 = 2 * abs(((psth_hz - mean_hz) * phasors).mean())
    return math.sqrt(max(0.0, f1**2 - 4 * mean_hz**2 / spikes)) / f0
