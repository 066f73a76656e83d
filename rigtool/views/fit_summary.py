"""A fit in words, for the terminal."""

import numpy as np
from scipy import stats

from rigtool.core.arrays import Floats
from rigtool.fitting.fit import Fit, fit_internals
from rigtool.settings.block import ROLES

_FEWEST_FOR_A_RANK_TEST = 6
_SHOWN = (
    ("vaf", "VAF {:.1f}%"),
    ("explainable_vaf", "explainable VAF {:.0f}%"),
    ("information_bits", "{:.2f} bits/spike"),
    ("information_explained", "{:.0f}% of the information"),
)


def sets_line(fit: Fit) -> str:
    _, _, data = fit_internals(fit)
    parts = []
    for index, role in enumerate(ROLES):
        trial_responses = data.split.trial_responses[data.split.role == index]
        times = f" shown {trial_responses.mean():.3g} times" * bool(trial_responses.mean() > 1.05)
        parts.append(f"{role} {len(trial_responses) / data.frame_rate_hz:.0f} s{times}")
    return ", ".join(parts)


def summarise_fit(fit: Fit) -> str:
    settings, units, _ = fit_internals(fit)
    lines = [f"{settings.lags} lags of {settings.feature}; {sets_line(fit)}"]
    fitted = [unit.remarks for unit in units if unit.result]
    common = [remark for remark in (fitted or [[]])[0] if all(remark in own for own in fitted)]
    common *= len(fitted) > 1
    for name, unit in zip(fit.unit, units, strict=True):
        if not unit.result:
            lines.append(f"unit {name}: {'; '.join(unit.remarks)}")
            continue
        words = [
            f"{unit.result.model}, held-out r {unit.scores['r']:.3f} ± {unit.scores['r_se']:.3f}"
        ]
        words += [form.format(unit.scores[key]) for key, form in _SHOWN if _has(unit.scores, key)]
        lines.append(f"unit {name}: {', '.join(words)}")
        if len(kinds := unit.result.filters.kinds) > 1:
            lines.append(
                "  filters: " + ", ".join(f"{kinds.count(k)} {k}" for k in dict.fromkeys(kinds))
            )
        if len(unit.tried) > 1:
            other, (r, _, p) = sorted(unit.tried.items(), key=lambda item: item[1][1])[1]
            lines.append(f"  next best: {other}, r {r:.3f} (p = {p:.2g} for the difference)")
        lines += [f"  {remark}" for remark in unit.remarks if remark not in common]
    if len(fitted) > 1:
        lines.append(
            f"Median held-out r of {len(fitted)} units: {np.nanmedian(fit.scores['r']):.3f}"
        )
    return "\n".join(lines + [f"Every unit: {remark}" for remark in common])


def summarise_comparison(fit: Fit, name: str, found: dict[str, Floats]) -> str:
    lines, known = [f"Against {name}:"], np.isfinite(found["p"])
    for unit, gain, error, p in zip(fit.unit, *found.values(), strict=True):
        if np.isfinite(p):
            lines.append(f"unit {unit}: r differs by {gain:+.3f} ± {error:.3f}, p = {p:.2g}")
    gains = found["difference"][known]
    if np.count_nonzero(gains) >= _FEWEST_FOR_A_RANK_TEST:
        lines.append(
            f"Over {len(gains)} units: median {np.median(gains):+.3f}, "
            f"p = {stats.wilcoxon(gains).pvalue:.2g} (Wilcoxon signed ranks)"
        )
    return "\n".join(lines)


def summarise_test(fit: Fit, name: str, found: dict[str, Floats]) -> str:
    lines = [f"On {name}:"]
    for unit, r, error, vaf in zip(
        fit.unit, *(found[k] for k in ("r", "r_se", "vaf")), strict=True
    ):
        score = (
            f"r {r:.3f} ± {error:.3f}, VAF {vaf:.1f}%"
            if np.isfinite(r)
            else "no model, or not there"
        )
        lines.append(f"unit {unit}: {score}")
    return "\n".join(lines)


def _has(scores: dict[str, float], key: str) -> bool:
    return bool(np.isfinite(scores.get(key, np.nan)))
