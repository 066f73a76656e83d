"""The names of stimulus features, as a protocol's `feature` key gives them."""

import math
from typing import NamedTuple

from rigtool.core.errors import RigtoolError, suggest_name

FOURIER_POWER = "fourier-power"
_WITHOUT_A_PARAMETER = ("luminance", "contrast", "on", "off", "edge", FOURIER_POWER)


class FeatureName(NamedTuple):
    """One parsed feature, such as "oriented-edge:45".

    Attributes:
        text: the whole name.
        kind: the part before the colon.
        parameters: the number after the colon, if there is one.
    """

    text: str
    kind: str
    parameters: tuple[float, ...]


def parse_features(names: str) -> list[FeatureName]:
    """Parse one feature, or several joined by "+". Raises RigtoolError for a bad name."""
    return [_parse_feature(part.strip()) for part in names.split("+")]


def _parse_feature(name: str) -> FeatureName:
    if name in _WITHOUT_A_PARAMETER:
        return FeatureName(name, name, ())
    kind, _, text = name.partition(":")
    if kind not in ("edge", "oriented-edge"):
        choices = [*_WITHOUT_A_PARAMETER, "edge:BLUR", "oriented-edge:DEGREES"]
        raise RigtoolError(f"There is no feature {name!r}. {suggest_name(name, choices)}")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if kind == "edge" and not 0 <= number < math.inf:
        raise RigtoolError(f"{name!r} needs a blur in checks, as in edge:1.5.")
    if not math.isfinite(number):
        raise RigtoolError(f"{name!r} needs an orientation in degrees, as in oriented-edge:90.")
    return FeatureName(name, kind, (number,))
