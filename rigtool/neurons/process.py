"""The model neurons' process. It speaks the public spike format, as a lab's bridge would."""

import time
from dataclasses import replace

import zmq

from rigtool.bus.hub import Port, bind_loopback
from rigtool.bus.messages import Addresses, Report
from rigtool.bus.spike_format import encode
from rigtool.events import Flip
from rigtool.neurons.amplifier import ModelAmplifier
from rigtool.settings.protocol import Protocol


def main(
    addresses: Addresses, protocol: dict, detail: int, frame_rate_hz: float, rig: dict
) -> None:
    settings = Protocol.model_validate(protocol)
    stimulus = settings.stimulus.build(detail, frame_rate_hz)
    hold = settings.stimulus.hold_refreshes
    amplifier = ModelAmplifier(settings.neuron, stimulus, frame_rate_hz, hold)
    spikes, address = bind_loopback(zmq.PUB)
    port = Port(addresses, Flip)
    port.send(Report("neurons", "ready", values={**rig, "acquisition": {"address": address}}))
    while True:
        for flip in port.receive(timeout_s=1.0):
            amplifier.watch(flip)
        if message := amplifier.report(time.perf_counter()):
            spikes.send(encode(replace(message, now_s=amplifier.clock(time.perf_counter()))))
