"""Running the emulator: in a rehearsal, where it watches the screen, or on its own."""

import time
from collections.abc import Callable

from rigtool.core.events import Flip
from rigtool.rig.bus.hub import HubClient
from rigtool.rig.bus.messages import Addresses, Report, Status
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Rig
from rigtool.simulation.emulator.feeds import StimulusDrivenFeed
from rigtool.simulation.emulator.monitor import ModelMonitor
from rigtool.simulation.emulator.open_ephys import BURST_S, OpenEphysEmulator
from rigtool.simulation.neurons.population import SimulatedPopulation


def main(
    addresses: Addresses,
    protocol: dict,
    frame_rate_hz: float,
    rig: dict,
    scan_delay_s: float,
) -> None:
    settings, set_up = Protocol.model_validate(protocol), Rig.model_validate(rig)
    cells, hold = (
        SimulatedPopulation(settings, set_up.screen, frame_rate_hz),
        settings.hold_refreshes,
    )
    monitor = ModelMonitor(set_up.emulator, frame_rate_hz * hold, settings.neuron.seed)
    port, origin_s = HubClient(addresses, Flip, Status), time.perf_counter()
    feed = StimulusDrivenFeed(cells, monitor, hold, scan_delay_s, origin_s)
    emulator = OpenEphysEmulator(
        set_up.acquisition, set_up.photodiode, set_up.emulator, feed, any_ports=True
    )
    reached = set_up.model_copy(
        update={"acquisition": emulator.acquisition, "photodiode": emulator.photodiode}
    )
    port.send(Report("emulator", "ready", values=reached.model_dump()))

    def watch() -> bool:
        for heard in port.receive():
            if isinstance(heard, Status):
                cells.expect(heard.parse_queue())
            else:
                feed.watch(heard)
        return True

    run_emulator(emulator, origin_s, watch)


def run_emulator(emulator: OpenEphysEmulator, origin_s: float, go_on: Callable[[], bool]) -> None:
    due_s = time.perf_counter()
    while go_on():
        emulator.burst(time.perf_counter() - origin_s)
        due_s = max(due_s + BURST_S, time.perf_counter() - BURST_S)
        time.sleep(max(0.0, due_s - time.perf_counter()))
