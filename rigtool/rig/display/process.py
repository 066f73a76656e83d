"""The display's process. It never waits for anything but its flip."""

import gc
import sys

from rigtool.experiment.placement import Placement, place, place_patch
from rigtool.experiment.stimulus_cache import StimulusCache
from rigtool.rig.bus.hub import HubClient
from rigtool.rig.bus.messages import RUNNING, Addresses, Command, Report, Status
from rigtool.rig.display.prefetch import Prefetcher
from rigtool.rig.display.presenter import NoWindow, Presenter, Surface
from rigtool.rig.display.timing import measure_refresh
from rigtool.settings.rig import Rig
from rigtool.settings.screen import Screen
from rigtool.settings.stimulus import stimulus_from
from stimuli.hand_bar import Pose

_WARMING_FRAMES = 48


def main(addresses: Addresses, stimuli: list[dict], rig: dict, windowed: bool, hold: int) -> None:
    """`stimuli` are the protocol's, as they are written. `hold` is the refreshes in a frame."""
    set_up = Rig.model_validate(rig)
    monitor, diode = set_up.screen, set_up.photodiode
    placement = place(stimulus_from(stimuli[0]), monitor)
    patch = place_patch(diode, monitor, placement) if diode else None
    surface = _open_window(monitor, placement, patch) if windowed else NoWindow()
    refresh = measure_refresh(surface.flip, monitor.refresh_hz)
    stimulus_cache = StimulusCache(monitor, refresh.hz)
    for stimulus, _ in map(
        stimulus_cache.build, stimuli
    ):  # Files are read now, and not between flips.
        stimulus.frames(0, _WARMING_FRAMES)
    images = Prefetcher(stimulus_cache)

    # Neither a long garbage collection nor the image thread may hold up a flip.
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(0.0005)

    port = HubClient(addresses, Status)
    port.send(Report("display", "ready", ", ".join(getattr(surface, "screens", [])), vars(refresh)))
    presenter = Presenter(surface, images, refresh, hold, patch is not None)
    running = False
    while True:
        for status in port.receive()[-1:]:
            running = status.state == RUNNING
            images.set_queue(status.parse_queue())
            images.pose = Pose(*status.bar) if status.bar else None
        if flip := presenter.step(running):
            port.send(flip)
        if surface.closed:
            surface.closed = False
            port.send(Command("stop", "the stimulus window was closed"))


def _open_window(screen: Screen, placement: Placement, patch: Placement | None) -> Surface:
    from rigtool.rig.display.window import StimulusWindow

    return StimulusWindow(screen, placement, patch)
