"""Photometer tables and PsychoPy monitor profiles."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.decoding import read_text
from rigtool.core.text.tables import read_table
from rigtool.settings.calibration.gamma import LEVELS, Readings, table_for, table_for_readings

_LEVEL_WORDS = ("level", "value", "gr", "rgb", "input", "pixel", "dac")
_LUMINANCE_WORDS = ("lum", "cd", "reading", "nit")


def read_readings(path: Path) -> Readings:
    """Two columns: the level, then the luminance, unless their headings say otherwise."""
    table = read_table(path)
    if not table.lines:
        raise RigtoolError(f"{path} holds no readings. Give it lines such as: 128, 23.5")

    def column(words: tuple[str, ...], taken: int = -1) -> int | None:
        named = (i for i, name in enumerate(table.header) if any(word in name for word in words))
        return next((index for index in named if index != taken), None)

    luminance = column(_LUMINANCE_WORDS)
    level = None if luminance is None else column(_LEVEL_WORDS, luminance)
    if level is None or luminance is None:
        if len(table.columns) != 2:
            raise RigtoolError(
                f"{path} has {len(table.columns)} column(s), not two columns. "
                "Head the right ones 'level' and 'luminance'."
            )
        level, luminance = (1, 0) if luminance == 0 else (0, 1)
    levels, luminances = table.numbers(level, "level"), table.numbers(luminance, "luminance")
    return list(zip(levels.tolist(), luminances.tolist(), strict=True))


def find_profile(name: str, as_path: Path) -> Path:
    """From the name of a profile's file, or from its name in PsychoPy's Monitor Center."""
    if name.lower().endswith(".calib"):
        raise RigtoolError(
            f"{name} is a pickle, which could run code. Open it in PsychoPy's Monitor Center and "
            "save it, which writes a .json file."
        )
    if name.lower().endswith(".json"):
        return as_path
    home = (
        Path(os.environ["APPDATA"], "psychopy3")
        if sys.platform == "win32"
        else Path.home() / ".psychopy3"
    )
    known = {path.stem: path for path in sorted((home / "monitors").glob("*.json"))}
    if name not in known:
        hint = suggest_name(name, known) if known else "Give the path of its .json file."
        raise RigtoolError(f"PsychoPy has no monitor {name!r} in {home / 'monitors'}. {hint}")
    return known[name]


def read_profile(path: Path) -> dict[str, Any]:
    """The [screen] keys that a profile's latest calibration gives. It is read as plain JSON."""
    try:
        calibrations = json.loads(read_text(path), object_hook=lambda t: t.get("__ndarray__", t))
        latest = calibrations[max(calibrations)]
        found = {
            "size_px": latest.get("sizePix"),
            "width_cm": latest.get("width"),
            "distance_cm": latest.get("distance"),
            "levels": _profile_table(latest),
        }
    except (ValueError, TypeError, AttributeError, IndexError, KeyError, RecursionError):
        raise RigtoolError(
            f"{path} is not a PsychoPy monitor profile. Save it again from the Monitor Center."
        ) from None
    return {key: value for key, value in found.items() if value is not None}


def _profile_table(calibration: dict[str, Any]) -> list[int] | None:
    if calibration.get("lumsPre") and calibration.get("levelsPre"):
        luminance = np.atleast_2d(calibration["lumsPre"])[0]  # Then come the three guns.
        return table_for_readings(list(zip(calibration["levelsPre"], luminance, strict=True)))
    darkest, brightest, gamma, *more = (calibration.get("gammaGrid") or [[0, 1, 1]])[0]
    if gamma == 1:  # PsychoPy's value for "never measured".
        gamma = calibration.get("gamma") or 1
    if not 0 < gamma < 10:
        raise ValueError(gamma)
    method, start = calibration.get("linearizeMethod", 1), 0.0
    if method == 2:
        start = (darkest / brightest) ** (1 / gamma)
    elif method == 4 and len(more) == 3 and np.isfinite(more[1:]).all() and more[2] > 0:
        start = more[1] / (more[1] + more[2])
    luminance = (start + (1 - start) * LEVELS / 255).clip(0) ** gamma
    return None if gamma == 1 else table_for(luminance)
