"""The results of `rigtool fit`, as text for the terminal."""

from collections import Counter

import numpy as np
from scipy import stats

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.text.printable import printable_name
from rigtool.fitting.fit import Fit, fit_internals
from rigtool.fitting.unit import UnitFit
from rigtool.settings.block import ROLES

# With fewer units, a two-sided signed-rank test cannot reach p < 0.05.
_MIN_UNITS_FOR_RANK_TEST = 6
_MIN_ORIENTATION_BIAS = 0.35  # Noise can give a round field nearly as much.
_SCORE_FORMATS = {
    "vaf": "VAF {:.1f}%",
    "explainable_vaf": "explainable VAF {:.0f}%",
    "information_bits": "{:.2f} bits/spike",
    "information_explained": "{:.0f}% of the information",
}


def describe_sets(fit: Fit) -> str:
    """Return each data set's length, and how often it was shown if it was repeated."""
    _, _, data = fit_internals(fit)
    phrases = []
    for index, role in enumerate(ROLES):
        presentations = data.split.presentations[data.split.role == index]
        phrase = f"{role} {len(presentations) / data.frame_rate_hz:.0f} s"
        if presentations.mean() > 1.05:
            phrase += f" shown {presentations.mean():.3g} times"
        phrases.append(phrase)
    return ", ".join(phrases)


def summarise_fit(fit: Fit) -> str:
    """Return each unit's model, scores and remarks. A remark that all share is given once."""
    settings, unit_fits, data = fit_internals(fit)
    fitted = [unit_fit for unit_fit in unit_fits if unit_fit.result]
    shared_remarks = _shared_remarks(fitted)
    lines = [f"{settings.lags} lags of {settings.feature}; {describe_sets(fit)}"]
    for name, unit_fit in zip(fit.unit, unit_fits, strict=True):
        lines += _unit_lines(printable_name(name), unit_fit, data.grid, shared_remarks)
    if len(fitted) > 1:
        median_r = np.nanmedian(fit.scores["r"])
        lines.append(f"Median held-out r of {len(fitted)} units: {median_r:.3f}")
    lines += [f"Every unit: {remark}" for remark in shared_remarks]
    return "\n".join(lines)


def summarise_comparison(fit: Fit, other_model: str, comparison: dict[str, Floats]) -> str:
    """Return the result of `Fit.compare` for each unit, and a test over units if many differ."""
    lines = [f"Against {other_model}:"]
    columns = (comparison["difference"], comparison["se"], comparison["p"])
    for unit, difference, error, p in zip(fit.unit, *columns, strict=True):
        if np.isfinite(p):
            name = printable_name(unit)
            lines.append(f"unit {name}: r differs by {difference:+.3f} ± {error:.3f}, p = {p:.2g}")
    differences = comparison["difference"][np.isfinite(comparison["p"])]
    if np.count_nonzero(differences) >= _MIN_UNITS_FOR_RANK_TEST:
        lines.append(
            f"Over {len(differences)} units: median {np.median(differences):+.3f}, "
            f"p = {stats.wilcoxon(differences).pvalue:.2g} (Wilcoxon signed ranks)"
        )
    return "\n".join(lines)


def summarise_test(fit: Fit, tested_on: str, scores: dict[str, Floats]) -> str:
    """Return the result of `Fit.test` for each unit, under the name of the session or block."""
    lines = [f"On {tested_on}:"]
    columns = (scores["r"], scores["r_se"], scores["vaf"])
    for unit, r, error, vaf in zip(fit.unit, *columns, strict=True):
        if np.isfinite(r):
            lines.append(f"unit {printable_name(unit)}: r {r:.3f} ± {error:.3f}, VAF {vaf:.1f}%")
        else:
            lines.append(f"unit {printable_name(unit)}: no model, or not there")
    return "\n".join(lines)


def _shared_remarks(fitted: list[UnitFit]) -> list[str]:
    """Return the remarks that every unit has, if there are several units."""
    if len(fitted) < 2:
        return []
    return [
        remark
        for remark in fitted[0].remarks
        if all(remark in unit_fit.remarks for unit_fit in fitted)
    ]


def _unit_lines(name: str, unit_fit: UnitFit, grid: Grid, shared_remarks: list[str]) -> list[str]:
    if not unit_fit.result:
        return [f"unit {name}: {'; '.join(unit_fit.remarks)}"]
    scores = unit_fit.scores
    phrases = [f"{unit_fit.result.model}, held-out r {scores['r']:.3f} ± {scores['r_se']:.3f}"]
    for key, template in _SCORE_FORMATS.items():
        if np.isfinite(scores.get(key, np.nan)):
            phrases.append(template.format(scores[key]))
    lines = [f"unit {name}: {', '.join(phrases)}"]

    kinds = unit_fit.result.filters.kinds
    if "energy_share" in unit_fit.measures:
        lines.append(f"  {_describe_energy(unit_fit.measures, grid)}")
    elif len(kinds) > 1 and "energy" not in kinds:
        counts = [f"{count} {kind}" for kind, count in Counter(kinds).items()]
        lines.append(f"  filters: {', '.join(counts)}")
    if len(unit_fit.tried) > 1:
        shortfalls = {model: shortfall for model, (_, shortfall, _) in unit_fit.tried.items()}
        next_best = sorted(shortfalls, key=lambda model: shortfalls[model])[1]
        r, _, p = unit_fit.tried[next_best]
        lines.append(f"  next best: {next_best}, r {r:.3f} (p = {p:.2g} for the difference)")
    lines += [f"  {remark}" for remark in unit_fit.remarks if remark not in shared_remarks]
    return lines


def _describe_energy(measures: dict[str, float], grid: Grid) -> str:
    """Return an energy model's place, its balance of linear and energy, and any clear tuning."""
    x, y, size = (measures[f"envelope_{name}_deg"] for name in ("x", "y", "size"))
    phrases = [f"at ({x:.1f}, {y:.1f}), {size:.1f} {grid.unit} wide"] if size > 0 else []
    phrases.append(f"{measures['energy_share']:.0%} energy")
    if "subfield_overlap" in measures:
        phrases.append(f"ON-OFF overlap {measures['subfield_overlap']:.2f}")
    if measures.get("orientation_bias", 0) >= _MIN_ORIENTATION_BIAS:
        per = "deg" if grid.unit == "deg" else "check"
        phrases.append(f"orientation {measures['orientation_deg']:.0f} deg")
        phrases.append(f"{measures['spatial_frequency_cpd']:.2g} cycles/{per}")
    return ", ".join(phrases)
