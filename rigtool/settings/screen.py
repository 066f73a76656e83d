"""A rig file's [screen] table, with its calibration worked out as it is read."""

import math
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationInfo, model_validator

from rigtool.core.errors import RigtoolError
from rigtool.settings.base import Delay, FilePath, Positive, Settings, path_from
from rigtool.settings.calibration.files import find_profile, read_profile, read_readings
from rigtool.settings.calibration.gamma import table_for_gamma, table_for_readings

Pixels = Annotated[int, Field(ge=16, le=16384)]
Table = Annotated[
    tuple[Annotated[int, Field(ge=0, le=255)], ...], Field(min_length=256, max_length=256)
]


class Screen(Settings):
    """Attributes: levels: the table that is applied, from whichever key gave the calibration."""

    size_px: tuple[Pixels, Pixels]
    width_cm: Positive
    distance_cm: Positive
    refresh_hz: Annotated[float, Field(ge=10, le=600)] | None = None
    index: Annotated[int, Field(ge=0)] = 0
    fullscreen: bool = True
    latency_s: Delay = 0.0
    scan_out: bool = True
    monitor: str | None = None
    gamma: Annotated[float, Field(ge=0.3, le=5)] | None = None
    readings: tuple[tuple[float, float], ...] | None = None
    readings_file: FilePath | None = None
    levels: Table | None = None

    @property
    def px_per_deg(self) -> float:
        """At the screen's centre. The same scale is used everywhere on it."""
        return self.distance_cm * math.radians(1) * self.size_px[0] / self.width_cm

    @model_validator(mode="wrap")
    @classmethod
    def _calibrate(cls, table: Any, handler: Any, info: ValidationInfo) -> "Screen":
        """Files are read only along with a rig file. A stored screen already has its table."""
        folder = (info.context or {}).get("folder")
        try:
            profile: dict[str, Any] = {}
            if folder and isinstance(table, dict) and isinstance(table.get("monitor"), str):
                profile = read_profile(
                    find_profile(table["monitor"], path_from(folder, table["monitor"]))
                )
                table = {**profile, "levels": None, **table}
            screen: Screen = handler(table)
            levels = screen.levels or screen._own_table() or profile.get("levels")
        except RigtoolError as error:
            raise ValueError(str(error)) from None
        vars(screen)["levels"] = tuple(levels) if levels else None  # It is frozen to all but us.
        return screen

    def _own_table(self) -> list[int] | None:
        if sum(way is not None for way in (self.gamma, self.readings, self.readings_file)) > 1:
            raise RigtoolError("give only one of gamma, readings and readings_file.")
        if self.readings_file is not None:
            return table_for_readings(read_readings(Path(self.readings_file)))
        if self.readings is not None:
            return table_for_readings(self.readings)
        return table_for_gamma(self.gamma) if self.gamma else None
