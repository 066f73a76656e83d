"""The sources by name."""

from collections.abc import Callable

from rigtool.rig.acquisition.bridge import BridgeSource
from rigtool.rig.acquisition.broadcaster import EventBroadcasterSource
from rigtool.rig.acquisition.intan import IntanSource
from rigtool.rig.acquisition.lsl import LslSource
from rigtool.rig.acquisition.source import Source
from rigtool.rig.acquisition.zmq_interface import ZmqInterfaceSource
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

_ADAPTERS: dict[str, Callable[[AcquisitionSettings, PhotodiodeSettings | None], Source]] = {
    "rigtool": BridgeSource,
    "open-ephys": ZmqInterfaceSource,
    "open-ephys-broadcaster": EventBroadcasterSource,
    "intan": IntanSource,
    "lsl": LslSource,
}


def open_source(
    settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None = None
) -> Source:
    return _ADAPTERS[settings.source](settings, photodiode)
