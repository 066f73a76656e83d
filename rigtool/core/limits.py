"""The sizes that rigtool accepts, and the memory that a larger one would take."""

import math

from rigtool.core.errors import RigtoolError

MAX_SIDE = 512
"""The side of the largest square grid. A longer, thinner grid may have as many checks in all."""
MAX_LAGS = 256
MAX_UNITS = 4096
MAX_BYTES = 16 * 10**9
"""The memory allowed for one array, and for one analysis."""
MAX_TEXT_BYTES = 10**9

DEFAULT_GRID = (16, 16)
DEFAULT_LAGS = 8

# Parsing a text file takes about this many times its size in memory.
_BYTES_PER_TEXT_BYTE = 15
# The estimator fits a larger grid through a window of at most this many checks.
_MAX_FITTED_CHECKS = 576


def format_bytes(size: float) -> str:
    """Return a number of bytes as text in gigabytes, such as "1.5 GB"."""
    decimals = 0 if size >= 1e11 else 1
    return f"{size / 1e9:,.{decimals}f} GB"


def analysis_bytes(
    grid: tuple[int, int], lags: int, units: int, features: int = 1, linear: bool = True
) -> int:
    """Estimate the memory taken by the default estimator and its three comparison models.

    Args:
        linear: false for the locator and the energy model alone.
    """
    checks = grid[0] * grid[1]
    fitted_checks = min(checks, _MAX_FITTED_CHECKS)
    shared = 3 * 10**8 + (8 * lags * fitted_checks**2 * (3 + features**2) if linear else 0)
    if checks > fitted_checks:
        shared += 8 * 10**8
    per_unit = 10**6 + 8 * lags * checks * (6 + 4 * features if linear else 3)
    return shared + units * per_unit


def check_analysis(grid: tuple[int, int], lags: int, units: int = 1, features: int = 1) -> None:
    """Raise `RigtoolError` if an analysis has too many checks, lags or units, or is too large."""
    if grid[0] * grid[1] > MAX_SIDE**2:
        limit, remedy = f"{MAX_SIDE} x {MAX_SIDE} checks", "Use a coarser grid."
    elif lags > MAX_LAGS:
        limit, remedy = f"{MAX_LAGS} lags", "Use fewer lags, or longer frames."
    elif units > MAX_UNITS:
        limit, remedy = f"{MAX_UNITS} units", "Use fewer units at a time."
    else:
        check_memory(grid, lags, units, features)
        return
    raise _too_large(limit, grid, lags, units, analysis_bytes(grid, lags, units, features), remedy)


def check_memory(
    grid: tuple[int, int],
    lags: int,
    units: int,
    features: int = 1,
    linear: bool = True,
    allowance: float = 1.0,
) -> None:
    """Raise `RigtoolError` if `analysis_bytes` is over `allowance` times the limit."""
    needed = analysis_bytes(grid, lags, units, features, linear)
    if needed > allowance * MAX_BYTES:
        remedy = "Use fewer lags or units, or a coarser grid."
        raise _too_large(format_bytes(MAX_BYTES), grid, lags, units, needed, remedy)


def _too_large(
    limit: str, grid: tuple[int, int], lags: int, units: int, needed: int, remedy: str
) -> RigtoolError:
    return RigtoolError(
        f"The limit is {limit}: {units} unit(s) with {lags} lag(s) on {grid[0]} x "
        f"{grid[1]} checks would take about {format_bytes(needed)} of memory. {remedy}"
    )


def check_units(count: int) -> None:
    """Raise `RigtoolError` if there are too many units. For use before the grid is known."""
    check_analysis(DEFAULT_GRID, DEFAULT_LAGS, count)


def check_array(what: object, shape: tuple[int, ...], item_bytes: int) -> None:
    """Raise `RigtoolError`, naming the array as `what`, if it would take too much memory."""
    needed = math.prod(shape) * item_bytes
    if needed > MAX_BYTES:
        raise RigtoolError(
            f"{what}, of shape {shape}, would take {format_bytes(needed)} of memory, "
            f"and the limit is {format_bytes(MAX_BYTES)}. "
            "Use a part of the recording, or a coarser grid."
        )


def check_text(name: str, size: int) -> None:
    """Raise `RigtoolError` if a text file of `size` bytes is too large to parse."""
    if size > MAX_TEXT_BYTES:
        raise RigtoolError(
            f"{name} is {format_bytes(size)} of text, and the limit is "
            f"{format_bytes(MAX_TEXT_BYTES)}. It would take about "
            f"{format_bytes(_BYTES_PER_TEXT_BYTE * size)} of memory. Save it as .npz."
        )
