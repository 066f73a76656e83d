"""States and tuning in words, for the terminal, the viewer and the report alike."""

import math

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.stopping import COMPLEX, CONVERGED, LOST, NO_RF, UNDECIDED
from rigtool.mapping.measures.tuning import MEASURES

STATE_WORDS = {
    CONVERGED: "converged",
    COMPLEX: "complex",
    UNDECIDED: "undecided",
    LOST: "lost",
    NO_RF: "no receptive field",
}


def count_states(states: list[str]) -> list[str]:
    return [f"{states.count(s)} {words}" for s, words in STATE_WORDS.items() if s in states]


def tuning_words(table: Floats, unit: str) -> list[str]:
    """(measures, 2) as phrases such as "size 1.2 ± 0.1°". `unit` is "deg" or "checks"."""
    found = {name: row for name, row in zip(MEASURES, table, strict=True) if not np.isnan(row[0])}
    length, per_length = ("°", " c/°") if unit == "deg" else (" checks", " c/check")
    phrases = []
    if "x_deg" in found:
        phrases.append(f"centre ({_with_error(*found['x_deg'])}, {_with_error(*found['y_deg'])})")
        phrases[0] += length
    if "sign" in found:
        sign, doubt = found["sign"]
        phrases.append(("ON" if sign > 0 else "OFF") + "?" * bool(doubt > 0.5))
    for name, label, scale, ending in (
        ("size_deg", "size ", 1, length),
        ("latency_s", "latency ", 1000, " ms"),
        ("orientation_deg", "orientation ", 1, "°"),
        ("spatial_frequency_cpd", "", 1, per_length),
        ("direction_index", "direction index ", 1, ""),
        ("direction_deg", "towards ", 1, "°"),
    ):
        if name in found:
            phrases.append(f"{label}{_with_error(*found[name] * scale)}{ending}")
    return phrases


def _with_error(value: float, error: float) -> str:
    """Rounded to the error's first digit."""
    digits = int(np.clip(-math.floor(math.log10(error)), 0, 3)) if error > 0 else 2
    return f"{round(value, digits) + 0.0:.{digits}f} ± {error:.{digits}f}"
