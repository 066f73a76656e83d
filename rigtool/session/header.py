"""What a session says of itself, written once before its first event."""

import platform
from datetime import datetime
from importlib import metadata
from typing import Any

from pydantic import Field

from rigtool.core.version import __version__
from rigtool.settings.analysis import AnalysisSettings, StopSettings
from rigtool.settings.base import Settings
from rigtool.settings.geometry import Geometry

_LIBRARIES = ("numpy", "scipy", "numba", "psychopy-lib", "pyzmq", "av", "pillow", "scikit-image")


def _software() -> dict[str, str]:
    versions = {
        "rigtool": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
    }
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "absent"
    return versions


class PhotodiodeTiming(Settings):
    """What the analysis needs to know of a photodiode.

    Attributes:
        scan_delay_s: how much later the field's centre is drawn than the patch.
        own_clock: its edges are on another clock than the spikes.
    """

    scan_delay_s: float = 0.0
    own_clock: bool = False


class Header(Settings):
    """All that the engine needs to replay a session, then records that are only for people.

    Attributes:
        mode: "run", "rehearse", "simulate" or "import".
        limit_s: how long the recording was meant to last, which a verdict may depend on.
        vsync: whether flips were locked to a monitor; None where there was no window.
    """

    mode: str
    geometry: Geometry
    frame_rate_hz: float
    limit_s: float | None = None
    hold_refreshes: int = 1
    photodiode: PhotodiodeTiming | None = None
    latency_s: float = 0.0
    settle_s: float = 0.0
    analysis: AnalysisSettings = AnalysisSettings()
    stop: StopSettings = StopSettings()

    vsync: bool | None = None
    protocol: dict[str, Any] | None = None
    rig: dict[str, Any] | None = None
    source: dict[str, Any] | None = None
    created: str = Field(default_factory=lambda: datetime.now().astimezone().isoformat())
    software: dict[str, str] = Field(default_factory=_software)

    @property
    def has_blocks(self) -> bool:
        return bool((self.protocol or {}).get("block"))
