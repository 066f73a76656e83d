"""The sizes that rigtool accepts, and the memory that a larger one would take."""

import math

from rigtool.core.errors import RigtoolError

MOST_SIDE = 512
"""Of a square grid. A longer, thinner one may have as many checks."""
MOST_LAGS = 256
MOST_UNITS = 4096
MOST_BYTES = 16 * 10**9
"""For one array, and for one analysis."""
MOST_TEXT_BYTES = 10**9

USUAL_GRID, USUAL_LAGS = (16, 16), 8

_BYTES_PER_TEXT_BYTE = 15


def format_bytes(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e9:,.{0 if size >= 1e11 else 1}f} GB"


def analysis_bytes(grid: tuple[int, int], lags: int, units: int, features: int = 1) -> int:
    """Roughly, for the default estimator with the three models that run beside it."""
    checks, fitted = grid[0] * grid[1], min(grid[0] * grid[1], 576)
    fixed = 3 * 10**8 + 8 * 10**8 * (checks > fitted) + 8 * lags * fitted**2 * (3 + features**2)
    return fixed + units * (10**6 + 8 * lags * checks * (6 + 4 * features))


def check_analysis(grid: tuple[int, int], lags: int, units: int = 1, features: int = 1) -> None:
    needed = analysis_bytes(grid, lags, units, features)
    for over, limit, remedy in (
        (
            grid[0] * grid[1] > MOST_SIDE**2,
            f"{MOST_SIDE} x {MOST_SIDE} checks",
            "Use a coarser grid.",
        ),
        (lags > MOST_LAGS, f"{MOST_LAGS} lags", "Use fewer lags, or longer frames."),
        (units > MOST_UNITS, f"{MOST_UNITS} units", "Use fewer units at a time."),
        (
            needed > MOST_BYTES,
            format_bytes(MOST_BYTES),
            "Use fewer lags or units, or a coarser grid.",
        ),
    ):
        if over:
            raise RigtoolError(
                f"The limit is {limit}: {units} unit(s) with {lags} lag(s) on {grid[0]} x "
                f"{grid[1]} checks would take about {format_bytes(needed)} of memory. {remedy}"
            )


def check_units(count: int) -> None:
    """Where the grid is not yet known."""
    check_analysis(USUAL_GRID, USUAL_LAGS, count)


def check_array(what: object, shape: tuple[int, ...], item_bytes: int) -> None:
    if (needed := math.prod(shape) * item_bytes) > MOST_BYTES:
        raise RigtoolError(
            f"{what}, of shape {shape}, would take {format_bytes(needed)} of memory, "
            f"and the limit is {format_bytes(MOST_BYTES)}. "
            "Use a part of the recording, or a coarser grid."
        )


def check_text(name: str, size: int) -> None:
    if size > MOST_TEXT_BYTES:
        raise RigtoolError(
            f"{name} is {format_bytes(size)} of text, and the limit is "
            f"{format_bytes(MOST_TEXT_BYTES)}. It would take about "
            f"{format_bytes(_BYTES_PER_TEXT_BYTE * size)} of memory. Save it as .npz."
        )
