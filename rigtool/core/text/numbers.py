"""Numbers as people write them: with a decimal point or comma, and perhaps grouped thousands."""

import math
import re

import numpy as np
from numpy.typing import NDArray

# Makes a typeset minus plain, and removes the apostrophes and spaces that group thousands.
_TO_PLAIN = str.maketrans({"−": "-", "'": None, "’": None, **dict.fromkeys(" \xa0\u202f\u2009")})
# An integer whose thousands are grouped, as in 1,234,567, for each mark that may do that.
_GROUPED_INTEGER = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NUMBER = re.compile(
    r"['+−-]{0,2}"  # A sign, and the apostrophe by which a spreadsheet marks text.
    r"(?:\d{1,3}(?:[ ,.'’\xa0\u202f\u2009]\d{3})+(?:[.,]\d*)?"  # 1 234,5
    r"|\d+[.,]?\d*"  # 1234.5
    r"|[.,]\d+)"  # .5
    r"(?:e[+-]?\d+)?"
    r"|[+-]?(?:nan|inf)",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    """Return whether some text is a number in any locale. "nan" and "inf" count as numbers."""
    return bool(_NUMBER.fullmatch(cell))


def as_numbers(cells: list[str]) -> NDArray[np.float64]:
    """Parse a column whose decimal mark is the same throughout, with NaN for what is no number."""
    try:
        return np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        plain = [cell.translate(_TO_PLAIN) if is_number(cell) else "nan" for cell in cells]
    mark = _thousands_mark(plain)
    return np.array([_float_or_nan(cell.replace(mark, "").replace(",", ".")) for cell in plain])


def _thousands_mark(cells: list[str]) -> str:
    """Return the mark that groups a column's thousands, or "" if none does.

    A mark is taken to group thousands only if the column shows that it cannot be the decimal one.
    """
    for mark, decimal_mark in ((",", "."), (".", ",")):
        marked = [cell for cell in cells if mark in cell]
        integer_parts = (cell.partition(decimal_mark)[0] for cell in marked)
        if not all(_GROUPED_INTEGER[mark].fullmatch(part) for part in integer_parts):
            continue
        twice_in_a_cell = any(cell.count(mark) > 1 for cell in marked)
        if twice_in_a_cell or any(decimal_mark in cell for cell in cells):
            return mark
        # As in 983 and 1,020. Fractions with fixed decimals would all have a comma, and those
        # without would never end in 0.
        has_bare = any(re.fullmatch(r"-?[1-9]\d{0,2}", cell) for cell in cells)
        if mark == "," and has_bare and any(cell.endswith("0") for cell in marked):
            return mark
    return ""


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
