"""The sources by name."""

from collections.abc import Callable

from rigtool.rig.acquisition.bridge import Bridge
from rigtool.rig.acquisition.broadcaster import EventBroadcaster
from rigtool.rig.acquisition.intan import Intan
from rigtool.rig.acquisition.lsl import Lsl
from rigtool.rig.acquisition.source import Source
from rigtool.rig.acquisition.zmq_interface import ZmqInterface
from rigtool.settings.rig import Acquisition, Photodiode

_ADAPTERS: dict[str, Callable[[Acquisition, Photodiode | None], Source]] = {
    "rigtool": Bridge,
    "open-ephys": ZmqInterface,
    "open-ephys-broadcaster": EventBroadcaster,
    "intan": Intan,
    "lsl": Lsl,
}


def open_source(settings: Acquisition, photodiode: Photodiode | None = None) -> Source:
    return _ADAPTERS[settings.source](settings, photodiode)
