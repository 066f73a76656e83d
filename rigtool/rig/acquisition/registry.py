"""The sources, by the names that a rig file uses for them."""

from collections.abc import Callable

from rigtool.rig.acquisition.bridge import BridgeSource
from rigtool.rig.acquisition.broadcaster import EventBroadcasterSource
from rigtool.rig.acquisition.intan import IntanSource
from rigtool.rig.acquisition.lsl import LslSource
from rigtool.rig.acquisition.source import Source
from rigtool.rig.acquisition.zmq_interface import ZmqInterfaceSource
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

_SOURCES: dict[str, Callable[[AcquisitionSettings, PhotodiodeSettings | None], Source]] = {
    "rigtool": BridgeSource,
    "open-ephys": ZmqInterfaceSource,
    "open-ephys-broadcaster": EventBroadcasterSource,
    "intan": IntanSource,
    "lsl": LslSource,
}


def open_source(
    settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None = None
) -> Source:
    """Open the source that `settings` name, without waiting for it to connect."""
    return _SOURCES[settings.source](settings, photodiode)
