"""The display's process. It never waits for anything but its flip."""

import gc
import sys
import time

from rigtool.bus.hub import Port
from rigtool.bus.messages import RUNNING, Addresses, Command, Report, Status
from rigtool.display.placement import Placement, place, place_patch
from rigtool.display.prefetch import Prefetcher
from rigtool.display.presenter import NoWindow, Presenter, Surface
from rigtool.display.timing import measure_refresh
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Rig
from rigtool.settings.screen import Screen


def main(addresses: Addresses, protocol: dict, rig: dict, windowed: bool, first: int = 0) -> None:
    """`first` is the index of the first image."""
    settings, set_up = Protocol.model_validate(protocol).stimulus, Rig.model_validate(rig)
    monitor, diode = set_up.screen, set_up.photodiode
    placement = place(settings, monitor)
    patch = place_patch(diode, monitor, placement) if diode else None
    surface = _open_window(monitor, placement, patch) if windowed else NoWindow()
    refresh = measure_refresh(surface.flip, monitor.refresh_hz)
    frame_rate_hz = refresh.hz / settings.hold_refreshes
    images = Prefetcher(settings.build(placement.detail, frame_rate_hz), first)
    while not images.primed:
        time.sleep(0.01)

    # Neither a long garbage collection nor the image thread may hold up a flip.
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(0.0005)

    port = Port(addresses, Status)
    port.send(Report("display", "ready", ", ".join(getattr(surface, "screens", [])), vars(refresh)))
    presenter = Presenter(surface, images, refresh, settings.hold_refreshes, patch is not None)
    running = False
    while True:
        for status in port.receive():
            running = status.state == RUNNING
        if flip := presenter.step(running):
            port.send(flip)
        if surface.closed:
            surface.closed = False
            port.send(Command("stop", "the stimulus window was closed"))


def _open_window(screen: Screen, placement: Placement, patch: Placement | None) -> Surface:
    from rigtool.display.window import Window

    return Window(screen, placement, patch)
