"""Numbers as people write them: with a decimal point or comma, and perhaps grouped thousands."""

import math
import re

import numpy as np
from numpy.typing import NDArray

_PLAIN = str.maketrans({"−": "-", "'": None, "’": None, **dict.fromkeys(" \xa0\u202f\u2009")})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NUMBER = re.compile(
    r"['+−-]{0,2}(?:\d{1,3}(?:[ ,.'’\xa0\u202f\u2009]\d{3})+(?:[.,]\d*)?|\d+[.,]?\d*|[.,]\d+)"
    r"(?:e[+-]?\d+)?|[+-]?(?:nan|inf)",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def as_numbers(cells: list[str]) -> NDArray[np.float64]:
    """One column, in which the decimal mark is the same throughout. NaN where there is none."""
    try:
        return np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        plain = [cell.translate(_PLAIN) if is_number(cell) else "nan" for cell in cells]
    grouping = _grouping_mark(plain)
    return np.array([_number(cell.replace(grouping, "").replace(",", ".")) for cell in plain])


def _grouping_mark(cells: list[str]) -> str:
    """A mark groups thousands only if the column shows that it cannot be the decimal one."""
    for mark, other in (",.", ".,"):
        marked = [cell for cell in cells if mark in cell]
        if all(_GROUPED[mark].fullmatch(cell.partition(other)[0]) for cell in marked) and (
            any(cell.count(mark) > 1 for cell in marked) or any(other in cell for cell in cells)
        ):
            return mark
    return ""


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
