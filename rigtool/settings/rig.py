"""Rig files: the screen and the acquisition system of one set-up."""

import math
import re
from typing import Annotated

from pydantic import Field, field_validator

from rigtool.settings.base import Positive, Settings, one_of

SOURCES = ("rigtool",)

Pixels = Annotated[int, Field(ge=16, le=16384)]
Delay = Annotated[float, Field(ge=0, le=1)]


class Screen(Settings):
    size_px: tuple[Pixels, Pixels]
    width_cm: Positive
    distance_cm: Positive
    refresh_hz: Annotated[float, Field(ge=10, le=600)] | None = None
    index: Annotated[int, Field(ge=0)] = 0
    fullscreen: bool = True
    latency_s: Delay = 0.0

    @property
    def px_per_deg(self) -> float:
        """At the screen's centre. The same scale is used everywhere on it."""
        return self.distance_cm * math.radians(1) * self.size_px[0] / self.width_cm


class Acquisition(Settings):
    source: Annotated[str, one_of(*SOURCES)] = "rigtool"
    address: str = "tcp://127.0.0.1:5570"
    settle_s: Delay = 0.0
    wait_s: Positive = 60.0

    @field_validator("address")
    @classmethod
    def _has_host_and_port(cls, address: str) -> str:
        match = re.fullmatch(r"(?:tcp://)?([\w.-]+):(\d+)", address)
        if not match or not 0 < int(match[2]) < 65536:
            raise ValueError(f"{address!r} is not a host and a port, like tcp://127.0.0.1:5570.")
        return f"tcp://{match[1]}:{match[2]}"


class Rig(Settings):
    screen: Screen
    acquisition: Acquisition = Acquisition()


SIMULATED_RIG = Rig(
    screen=Screen(size_px=(640, 480), width_cm=20.0, distance_cm=57.3, fullscreen=False)
)
