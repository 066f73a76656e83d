"""Where each unit was recorded, and the coordinates by which units count as neighbours."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.settings.base import Settings

# Shanks are further apart than this. If their x are closer, each has its own origin.
_MIN_SHANK_GAP_UM = 50.0
# Units that must not be neighbours are put this far apart.
_APART_UM = 1e6


class UnitPosition(Settings):
    """A unit's place on its probe. The names of the shank and the probe may be empty."""

    x_um: float
    y_um: float
    shank: str = ""
    probe: str = ""


class ProbeLayout:
    """Puts the units of every probe and shank into one space, where distance tells neighbours.

    The third coordinate sets probes far apart. It does the same for the shanks of a probe, unless
    their x already say how far apart they are.
    """

    def __init__(self, positions: Mapping[str, UnitPosition]) -> None:
        x_by_probe: dict[str, dict[str, list[float]]] = {}
        for position in positions.values():
            x_by_shank = x_by_probe.setdefault(position.probe, {})
            x_by_shank.setdefault(position.shank, []).append(position.x_um)
        coincide = {probe: _shanks_coincide(x_um) for probe, x_um in x_by_probe.items()}
        origins = {
            unit: (position.probe, position.shank if coincide[position.probe] else "")
            for unit, position in positions.items()
        }
        numbers = {origin: number for number, origin in enumerate(sorted(set(origins.values())))}
        self._coordinates = {
            unit: (position.x_um, position.y_um, _APART_UM * numbers[origins[unit]])
            for unit, position in positions.items()
        }

    def coordinates_um(self, units: Sequence[str]) -> Floats:
        """Return (units, 3), with NaN for a unit that has no position."""
        unknown = (math.nan,) * 3
        return np.array([self._coordinates.get(unit, unknown) for unit in units]).reshape(-1, 3)


def _shanks_coincide(x_by_shank: dict[str, list[float]]) -> bool:
    spans = sorted((min(x_um), max(x_um)) for x_um in x_by_shank.values())
    return any(
        next_left - right < _MIN_SHANK_GAP_UM
        for (_, right), (next_left, _) in itertools.pairwise(spans)
    )
