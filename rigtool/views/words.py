"""States and tuning in words, for the terminal, the viewer and the report alike."""

import math

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.mapping.engine.finding_names import LOCATED, MAPPED, MOSTLY_NONLINEAR
from rigtool.mapping.estimation.span import CUT_OFF, EARLY, LATE, OUTSIDE_SPAN
from rigtool.mapping.estimation.stopping import COMPLEX, CONVERGED, LOST, NO_RF, UNDECIDED
from rigtool.mapping.measures.screen_edge import EdgeAdvice
from rigtool.mapping.measures.tuning import MEASURES

MAX_UNITS_LISTED = 8
"""With more units than this, the terminal gives counts and tables in place of a line for each."""

STATE_WORDS = {
    CONVERGED: "converged",
    MOSTLY_NONLINEAR: "converged but mostly nonlinear",
    COMPLEX: "mapped as complex",
    LOCATED: "located",
    CUT_OFF: "response cut off",
    LATE: "responds late",
    EARLY: "responds early",
    UNDECIDED: "undecided",
    LOST: "lost",
    NO_RF: "no receptive field",
}
"""The words for each of `unit_findings`."""
SHORT_STATE_WORDS = STATE_WORDS | {COMPLEX: "complex", MOSTLY_NONLINEAR: "mostly nonlinear"}
"""The same, for a menu or a table."""


def count_states(states: list[str]) -> list[str]:
    """Return a phrase such as "3 converged" for each state that occurs."""
    words = STATE_WORDS | {
        LOCATED: "only located",
        CUT_OFF: "cut off",
        LATE: "late",
        EARLY: "early",
    }
    return [f"{states.count(state)} {words[state]}" for state in words if state in states]


def count_mapped(states: list[str]) -> int:
    """Return how many units have converged, or are mapped as complex cells."""
    return sum(state in MAPPED for state in states)


def progress_words(located: int, states: list[str]) -> str:
    """Return a phrase such as "30 of 48 units located, 12 mapped, 1 lost"."""
    text = f"{located} of {len(states)} units located, {count_mapped(states)} mapped"
    if nonlinear := states.count(MOSTLY_NONLINEAR):
        text += f" ({nonlinear} {STATE_WORDS[MOSTLY_NONLINEAR]})"
    others = [state for state in states if state in (*OUTSIDE_SPAN, LOST, NO_RF)]
    return ", ".join([text, *count_states(others)])


def finding_words(
    state: str, verdict_s: float, located_s: float, mapped_s: float, decimals: int = 1
) -> str:
    """Return a state with the time at which it was reached, such as "located at 3.5 s".

    A time that is not known is NaN.
    """
    time_s = {LOCATED: located_s, COMPLEX: mapped_s}.get(state, verdict_s)
    if math.isnan(time_s):
        return STATE_WORDS[state]
    when = f"at {time_s:.{decimals}f} s"
    if state == MOSTLY_NONLINEAR:
        return f"converged {when}, but mostly nonlinear"
    return f"{STATE_WORDS[state]} {when}"


def edge_words(advice: EdgeAdvice, grid: Grid) -> str:
    """Return a sentence that says at which edges fields lie, and how to move the monitor."""
    moves = []
    for length, names in zip(advice.move, (("left", "right"), ("down", "up")), strict=True):
        if length:
            rounded = max(1, round(abs(length) / 5) * 5 if abs(length) > 10 else round(abs(length)))
            amount = f" by about {rounded}°" if grid.unit == "deg" else ""
            moves.append(names[length > 0] + amount)
    if advice.closer or not moves:
        moves.append("closer")
    *others, last = advice.sides
    edges = f"{', '.join(others)} and {last} edges" if others else f"{last} edge"
    whose = "screen's" if grid.projection else "stimulus'"
    return (
        f"{advice.at_edge} of {advice.located} fields lie at the "
        f"{whose} {edges}, as the animal sees it: "
        f"move the monitor {' and '.join(moves)}."
    )


def centre_words(tuning: Floats, length_unit: str) -> list[str]:
    """Return the phrase of `tuning_words` that gives the centre, or none if there is no centre."""
    return [phrase for phrase in tuning_words(tuning, length_unit) if phrase.startswith("centre")]


def overlap_words(overlap: Floats) -> list[str]:
    """Return a phrase for the ON/OFF overlap and its error, (2,), or none if it is NaN."""
    return [f"ON/OFF overlap {_with_error(*overlap)}"] if np.isfinite(overlap).all() else []


def tuning_words(tuning: Floats, length_unit: str) -> list[str]:
    """Return a unit's tuning as phrases such as "size 1.2 ± 0.1°".

    Args:
        tuning: (measures, 2), the value and standard error of each of `MEASURES`. A measure whose
            value is NaN is left out.
        length_unit: "deg" or "checks".
    """
    known = {name: row for name, row in zip(MEASURES, tuning, strict=True) if not np.isnan(row[0])}
    length_suffix = "°" if length_unit == "deg" else " checks"
    frequency_suffix = " c/°" if length_unit == "deg" else " c/check"
    phrases = []
    if "x_deg" in known:
        x, y = _with_error(*known["x_deg"]), _with_error(*known["y_deg"])
        phrases.append(f"centre ({x}, {y}){length_suffix}")
    if "sign" in known:
        sign, sign_error = known["sign"]
        polarity = "ON" if sign > 0 else "OFF"
        phrases.append(f"{polarity}?" if sign_error > 0.5 else polarity)
    for name, label, scale, suffix in (
        ("size_deg", "size ", 1, length_suffix),
        ("latency_s", "latency ", 1000, " ms"),
        ("orientation_deg", "orientation ", 1, "°"),
        ("spatial_frequency_cpd", "", 1, frequency_suffix),
        ("direction_index", "direction index ", 1, ""),
        ("direction_deg", "towards ", 1, "°"),
    ):
        if name in known:
            value, error = known[name] * scale
            phrases.append(f"{label}{_with_error(value, error)}{suffix}")
    return phrases


def _with_error(value: float, error: float) -> str:
    """Return "value ± error", to the error's first significant digit but with 0 to 3 decimals."""
    decimals = int(np.clip(-math.floor(math.log10(error)), 0, 3)) if error > 0 else 2
    rounded = round(value, decimals) + 0.0  # Adding zero turns -0.0 into 0.0.
    return f"{rounded:.{decimals}f} ± {error:.{decimals}f}"
