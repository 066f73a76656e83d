"""The model neurons' process. It speaks the public spike format, as a lab's bridge would."""

import time
from dataclasses import replace

import zmq

from rigtool.core.events import Flip
from rigtool.rig.bus.hub import HubClient, bind_loopback
from rigtool.rig.bus.messages import Addresses, Report, Status
from rigtool.rig.bus.spike_format import encode
from rigtool.settings.protocol import Protocol
from rigtool.settings.screen import Screen
from rigtool.simulation.neurons.amplifier import ModelAmplifier
from rigtool.simulation.neurons.population import SimulatedPopulation


def main(addresses: Addresses, protocol: dict, frame_rate_hz: float, rig: dict) -> None:
    settings = Protocol.model_validate(protocol)
    population = SimulatedPopulation(settings, Screen.model_validate(rig["screen"]), frame_rate_hz)
    amplifier = ModelAmplifier(population, settings.hold_refreshes)
    spikes, address = bind_loopback(zmq.PUB)
    port = HubClient(addresses, Flip, Status)
    port.send(Report("neurons", "ready", values={**rig, "acquisition": {"address": address}}))
    while True:
        for heard in port.receive(timeout_s=1.0):
            if isinstance(heard, Status):
                population.expect(heard.parse_queue())
            else:
                amplifier.watch(heard)
        if message := amplifier.report(time.perf_counter()):
            spikes.send(encode(replace(message, now_s=amplifier.clock(time.perf_counter()))))
