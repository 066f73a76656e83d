"""Reading calibrations from photometer tables and PsychoPy monitor profiles."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.decoding import read_text
from rigtool.core.text.tables import read_table
from rigtool.settings.calibration.gamma import (
    LEVELS,
    Readings,
    table_for_luminance,
    table_for_readings,
)

# A column is recognised if its heading contains one of these.
_LEVEL_WORDS = ("level", "value", "gr", "rgb", "input", "pixel", "dac")
_LUMINANCE_WORDS = ("lum", "cd", "reading", "nit")


def read_readings(path: Path) -> Readings:
    """Read a table of photometer readings.

    The level is the first column and the luminance the second, unless headings say otherwise.
    """
    table = read_table(path)
    if not table.lines:
        raise RigtoolError(f"{path} holds no readings. Give it lines such as: 128, 23.5")

    def find_column(words: tuple[str, ...], skip: int | None = None) -> int | None:
        for index, heading in enumerate(table.header):
            if index != skip and any(word in heading for word in words):
                return index
        return None

    luminance_column = find_column(_LUMINANCE_WORDS)
    level_column = find_column(_LEVEL_WORDS, skip=luminance_column)
    if level_column is None or luminance_column is None:
        if len(table.columns) != 2:
            raise RigtoolError(
                f"{path} has {len(table.columns)} column(s), not two columns. "
                "Head the right ones 'level' and 'luminance'."
            )
        level_column, luminance_column = (1, 0) if luminance_column == 0 else (0, 1)
    levels = table.numbers(level_column, "level")
    luminances = table.numbers(luminance_column, "luminance")
    return list(zip(levels.tolist(), luminances.tolist(), strict=True))


def find_profile(name: str, as_path: Path) -> Path:
    """Return the path of a PsychoPy monitor profile.

    Args:
        name: the name of its .json file, or its name in PsychoPy's Monitor Center.
        as_path: `name` resolved as a path, which is the result in the first case.
    """
    if name.lower().endswith(".calib"):
        raise RigtoolError(
            f"{name} is a pickle, which could run code. Open it in PsychoPy's Monitor Center and "
            "save it, which writes a .json file."
        )
    if name.lower().endswith(".json"):
        return as_path
    if sys.platform == "win32":
        folder = Path(os.environ["APPDATA"], "psychopy3", "monitors")
    else:
        folder = Path.home() / ".psychopy3" / "monitors"
    profiles = {path.stem: path for path in sorted(folder.glob("*.json"))}
    if name not in profiles:
        hint = suggest_name(name, profiles) if profiles else "Give the path of its .json file."
        raise RigtoolError(f"PsychoPy has no monitor {name!r} in {folder}. {hint}")
    return profiles[name]


def read_profile(path: Path) -> dict[str, Any]:
    """Return the [screen] keys that a profile's latest calibration gives.

    The file is read as plain JSON, without PsychoPy.
    """
    try:
        calibrations = json.loads(read_text(path), object_hook=_unwrap_array)
        latest = calibrations[max(calibrations)]
        screen_keys = {
            "size_px": latest.get("sizePix"),
            "width_cm": latest.get("width"),
            "distance_cm": latest.get("distance"),
            "levels": _profile_table(latest),
        }
    except (ValueError, TypeError, AttributeError, IndexError, KeyError, RecursionError):
        raise RigtoolError(
            f"{path} is not a PsychoPy monitor profile. Save it again from the Monitor Center."
        ) from None
    return {key: value for key, value in screen_keys.items() if value is not None}


def _unwrap_array(table: dict[str, Any]) -> Any:
    """Return the list inside {"__ndarray__": [...]}, which is how PsychoPy saves an array."""
    return table.get("__ndarray__", table)


def _profile_table(calibration: dict[str, Any]) -> list[int] | None:
    """Return a calibration's gamma table, or None if the monitor was never measured.

    Raw readings are used if there are any. Otherwise PsychoPy's fitted curve is written as

        luminance = (offset + (1 - offset) * level / 255) ** gamma

    where the offset depends on the profile's "linearizeMethod".
    """
    if calibration.get("lumsPre") and calibration.get("levelsPre"):
        luminance = np.atleast_2d(calibration["lumsPre"])[0]  # Later rows are red, green and blue.
        return table_for_readings(list(zip(calibration["levelsPre"], luminance, strict=True)))
    gamma_grid = calibration.get("gammaGrid") or [[0, 1, 1]]
    darkest, brightest, gamma, *coefficients = gamma_grid[0]
    if gamma == 1:  # PsychoPy's value for "never measured".
        gamma = calibration.get("gamma") or 1
    if not 0 < gamma < 10:
        raise ValueError(gamma)
    method = calibration.get("linearizeMethod", 1)
    offset = 0.0
    if method == 2:
        offset = (darkest / brightest) ** (1 / gamma)
    elif method == 4 and len(coefficients) == 3:
        _, b, k = coefficients  # Of luminance = a + (b + k * level / 255) ** gamma.
        if np.isfinite([b, k]).all() and k > 0:
            offset = b / (b + k)
    luminance = (offset + (1 - offset) * LEVELS / 255).clip(0) ** gamma
    return None if gamma == 1 else table_for_luminance(luminance)
