"""The display's process. It never waits for anything but its flip."""

import gc
import sys
import time

from rigtool.bus.hub import Port
from rigtool.bus.messages import RUNNING, Addresses, Command, Report, Status
from rigtool.display.placement import Placement, place
from rigtool.display.prefetch import Prefetcher
from rigtool.display.presenter import NoWindow, Presenter, Surface
from rigtool.display.timing import measure_refresh
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Screen


def main(addresses: Addresses, protocol: dict, screen: dict, windowed: bool) -> None:
    settings, monitor = Protocol.model_validate(protocol).stimulus, Screen.model_validate(screen)
    placement = place(settings, monitor)
    surface = _open_window(monitor, placement) if windowed else NoWindow()
    refresh = measure_refresh(surface.flip, monitor.refresh_hz)
    images = Prefetcher(settings.build(placement.detail, refresh.hz / settings.hold_refreshes))
    while not images.primed:
        time.sleep(0.01)

    # Neither a long garbage collection nor the image thread may hold up a flip.
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(0.0005)

    port = Port(addresses, Status)
    port.send(Report("display", "ready", values={"hz": refresh.hz, "vsync": refresh.vsync}))
    presenter = Presenter(surface, images, refresh, settings.hold_refreshes)
    running = False
    while True:
        for status in port.receive():
            running = status.state == RUNNING
        if flip := presenter.step(running):
            port.send(flip)
        if surface.closed:
            surface.closed = False
            port.send(Command("stop", "the stimulus window was closed"))


def _open_window(screen: Screen, placement: Placement) -> Surface:
    from rigtool.display.window import Window

    return Window(screen, placement)
