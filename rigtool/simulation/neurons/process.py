"""The model neurons' process, which publishes the public spike format as a lab's bridge would."""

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
    """Publish model cells' responses to the display's flips, until the controller ends the process.

    The "ready" report holds the fields of `rig`, with this process as its acquisition system.
    """
    settings = Protocol.model_validate(protocol)
    population = SimulatedPopulation(settings, Screen.model_validate(rig["screen"]), frame_rate_hz)
    amplifier = ModelAmplifier(population, settings.hold_refreshes)
    publisher, address = bind_loopback(zmq.PUB)
    hub = HubClient(addresses, Flip, Status)
    hub.send(Report("neurons", "ready", values={**rig, "acquisition": {"address": address}}))
    while True:
        for message in hub.receive(timeout_s=1.0):
            if isinstance(message, Status):
                population.add_trials(message.parse_queue())
            else:
                amplifier.add_flip(message)
        if spikes := amplifier.take_spikes(time.perf_counter()):
            # Making the spikes took time, and `now_s` must be the moment of sending.
            now_s = amplifier.to_acquisition_time(time.perf_counter())
            publisher.send(encode(replace(spikes, now_s=now_s)))
