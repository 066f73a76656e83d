"""The Open Ephys emulator, which sends a feed's events in bursts, with that program's quirks."""

import bisect
import logging
import math
import random
from contextlib import ExitStack
from operator import itemgetter

import numpy as np
import zmq

from rigtool.core.errors import RigtoolError
from rigtool.settings.emulator import EmulatorSettings
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings, host_and_port
from rigtool.simulation.emulator.analog_channel import LOOK_AHEAD_S, AnalogChannel
from rigtool.simulation.emulator.feeds import PHOTODIODE, Feed
from rigtool.simulation.emulator.http_api import HttpApi
from rigtool.simulation.emulator.plugins import (
    EventBroadcasterPlugin,
    Plugin,
    Stream,
    ZmqInterfacePlugin,
)

logger = logging.getLogger(__name__)

BURST_S = 1024 / 44100
"""The time between bursts: Open Ephys processes data once for each buffer of the sound card."""

# A burst's data end up to this long before the present, at random.
_MAX_BURST_LAG_S = 0.004
_EMPTY_BURST_CHANCE = 0.03
# After a stall, the data are sent in blocks of at most this length. A block's spikes are in no
# order of time, so a far longer one would look like a clock that had gone back.
_MAX_BLOCK_S = 0.055
# The spike detector leaves so many samples at the end of each burst for the next.
_HELD_SAMPLES = 100
# Sample numbers start as if acquisition had already been running for this long.
_ALREADY_RUNNING_S = 300.0

# Streams, by index. A photodiode with its own clock is on the other stream.
_SPIKE_STREAM, _OTHER_STREAM = 0, 1
# That stream's sample rate, and its clock's offset and relative drift from the spikes' clock.
_OTHER_RATE_HZ = 25_000.0
_OTHER_OFFSET_S = 41.7
_OTHER_DRIFT = -80e-6

# The unrelated line that `chatter` toggles, and the chance of that in each burst.
_CHATTER_LINE = 64
_CHATTER_CHANCE = 0.1


class OpenEphysEmulator:
    """A stand-in for Open Ephys, with one of its two streaming plugins and its HTTP API.

    Like a headless GUI, it crashes on a heartbeat: its ports close, and it sends nothing more.
    It binds only loopback ports. Times are seconds since it started.

    Args:
        acquisition, photodiode: the rig file's tables, which choose the plugin, ports and lines.
        settings: the faults to imitate.
        feed: supplies the spikes and TTLs.
        any_ports: bind free ports in place of the rig file's.
        chatter: toggle an unrelated line now and then.

    Attributes:
        acquisition, photodiode: those tables, with the addresses that were really bound.
        spikes_sent: how many, including any that were then lost on purpose.
        has_crashed: a client has sent a heartbeat.
    """

    def __init__(
        self,
        acquisition: AcquisitionSettings,
        photodiode: PhotodiodeSettings | None,
        settings: EmulatorSettings,
        feed: Feed,
        any_ports: bool = False,
        chatter: bool = True,
    ) -> None:
        self.spikes_sent = 0
        self.has_crashed = False
        self._settings = settings
        self._feed = feed
        self._chatter = chatter
        self._random = random.Random(0)

        self._streams = [
            _make_stream(acquisition.stream or "ProbeA-AP", 10_001, feed.rate_hz, feed.channels)
        ]
        kind = ZmqInterfacePlugin if acquisition.source == "open-ephys" else EventBroadcasterPlugin
        with ExitStack() as ports:  # If one is taken, those before it are freed.

            def open_plugin(address: str) -> Plugin:
                plugin = _open_plugin(kind, None if any_ports else address, settings)
                ports.callback(plugin.close)
                return plugin

            # Each stream has a plugin. One Event Broadcaster serves both.
            self._plugins = [open_plugin(acquisition.address)]
            if photodiode and photodiode.own_clock:
                other_name = photodiode.stream or "NI-DAQ"
                self._streams.append(_make_stream(other_name, 10_002, _OTHER_RATE_HZ))
                other_plugin = self._plugins[0]
                if photodiode.address:
                    other_plugin = open_plugin(photodiode.address)
                    photodiode = photodiode.model_copy(update={"address": other_plugin.address})
                self._plugins.append(other_plugin)
            has_own_port = acquisition.record and not any_ports
            self.http = _open_http_api(acquisition.control_port if has_own_port else 0)
            ports.callback(self.http.close)
            self._ports = ports.pop_all()
        address = self._plugins[0].address
        self.acquisition = acquisition.model_copy(
            update={"address": address, "control_port": self.http.server_port}
        )
        self.photodiode = photodiode
        logger.debug("Emulating %s at %s", acquisition.source, address)

        # Events that have been taken from the feed and are not yet due, in order of time.
        self._spikes: list[tuple[str, int, float]] = []
        self._ttls: list[tuple[float, int, bool]] = []
        self._sent_s = 0.0  # Data have been sent up to this time.
        self._started_s = self._looped_s = 0.0  # When acquisition last started, and last looped.
        self._sample_zero_s = -_ALREADY_RUNNING_S
        self._channels = [AnalogChannel(settings, stream.rate_hz) for stream in self._streams]
        self._stopped = False

    def send_burst(self, now_s: float) -> None:
        """Send the spikes, TTLs and data that are due. Call this every `BURST_S`."""
        if not self.has_crashed and any(plugin.has_heartbeat() for plugin in self._plugins):
            logger.error("A client sent a heartbeat, which crashes a headless Open Ephys GUI.")
            self.has_crashed = True
            self.close()
        if self.has_crashed:
            return
        batch = self._feed.take_batch(now_s)
        if batch.spikes or batch.ttls:
            self._spikes = sorted(self._spikes + batch.spikes, key=itemgetter(2))
            self._ttls = sorted(self._ttls + batch.ttls, key=itemgetter(0))
        until_s = batch.until_s - self._random.uniform(0, _MAX_BURST_LAG_S)
        if until_s <= self._sent_s or self._random.random() < _EMPTY_BURST_CHANCE:
            return
        while self._sent_s < until_s:
            self._send_block(min(until_s, self._sent_s + _MAX_BLOCK_S))

    def close(self) -> None:
        """Close the HTTP server and the plugins."""
        self._ports.close()

    def _send_block(self, until_s: float) -> None:
        spikes_until_s = until_s - _HELD_SAMPLES / self._feed.rate_hz
        due = bisect.bisect(self._spikes, spikes_until_s, key=itemgetter(2))
        spikes, self._spikes = self._spikes[:due], self._spikes[due:]
        due = bisect.bisect(self._ttls, until_s, key=itemgetter(0))
        ttls, self._ttls = self._ttls[:due], self._ttls[due:]
        if self._update_acquisition(until_s):
            self._send_spikes(spikes)
            for stream_index in range(len(self._streams)):
                self._send_ttls(stream_index, ttls, until_s)
                self._send_data(stream_index, ttls, until_s)
        self._sent_s = until_s

    def _update_acquisition(self, time_s: float) -> bool:
        """Stop, restart or loop as the settings and the HTTP API say; return whether acquiring."""
        settings = self._settings
        running_s = time_s - self._started_s
        restart_after_s = settings.restart_every_s or math.inf
        restart_is_due = running_s > restart_after_s
        is_silent = restart_is_due and running_s < restart_after_s + settings.silent_s
        if self.http.mode == "IDLE" or is_silent:
            self._stopped = True
            return False
        if self._stopped or restart_is_due:
            self._stopped = False
            self._started_s = time_s
            self._sample_zero_s = self._sent_s
            for plugin in self._plugins:
                plugin.restart()
        if time_s - self._looped_s > (settings.loop_every_s or math.inf):
            self._looped_s = time_s
            self._sample_zero_s = self._sent_s
        return True

    def _sample_numbers(self, stream_index: int, times_s: list[float]) -> list[int]:
        """Return the sample numbers that a stream's clock gives to these times."""
        speed = 1 + 1e-6 * self._settings.drift_ppm
        elapsed_s = np.array(times_s) - self._sample_zero_s
        if stream_index == _OTHER_STREAM:
            speed += _OTHER_DRIFT
            elapsed_s += _OTHER_OFFSET_S
        samples = np.rint(elapsed_s * speed * self._streams[stream_index].rate_hz)
        return list(map(int, samples.clip(min=0).tolist()))

    def _photodiode_on(self, stream_index: int) -> PhotodiodeSettings | None:
        """Return the photodiode's settings if it is wired to this stream."""
        if self.photodiode is None:
            return None
        wired_to = _OTHER_STREAM if self.photodiode.own_clock else _SPIKE_STREAM
        return self.photodiode if stream_index == wired_to else None

    def _send_spikes(self, spikes: list[tuple[str, int, float]]) -> None:
        """Send spikes as Open Ephys does: one electrode after another, so not in order of time."""
        plugin, stream = self._plugins[_SPIKE_STREAM], self._streams[_SPIKE_STREAM]
        self.spikes_sent += len(spikes)
        spikes = sorted(spikes, key=itemgetter(0))
        samples = self._sample_numbers(_SPIKE_STREAM, [time_s for _, _, time_s in spikes])
        for (electrode, sorted_id, _), sample in zip(spikes, samples, strict=True):
            plugin.send_spike(stream, electrode, sorted_id, sample)

    def _send_ttls(
        self, stream_index: int, ttls: list[tuple[float, int, bool]], until_s: float
    ) -> None:
        """Send a stream's share of the feed's TTLs, with its 1 Hz pulse train and its chatter."""
        plugin, stream = self._plugins[stream_index], self._streams[stream_index]
        photodiode = self._photodiode_on(stream_index)
        edges = []
        for time_s, line, rising in ttls:
            if line != PHOTODIODE:
                if stream_index == _SPIKE_STREAM:
                    edges.append((time_s, line, rising))
            elif photodiode and photodiode.line:
                edges.append((time_s, photodiode.line, rising))
        if self.photodiode and self.photodiode.pulse_lines:
            pulse_line = self.photodiode.pulse_lines[stream_index]
            half_seconds = range(math.floor(2 * self._sent_s) + 1, math.floor(2 * until_s) + 1)
            edges += [(half / 2, pulse_line, half % 2 == 0) for half in half_seconds]
        if self._chatter and self._random.random() < _CHATTER_CHANCE:
            edges.append((until_s, _CHATTER_LINE, not stream.is_high(_CHATTER_LINE)))
        edges.sort()
        samples = self._sample_numbers(stream_index, [time_s for time_s, _, _ in edges])
        for (_, line, rising), sample in zip(edges, samples, strict=True):
            plugin.send_ttl(stream, line, rising, sample)

    def _send_data(
        self, stream_index: int, ttls: list[tuple[float, int, bool]], until_s: float
    ) -> None:
        """Send a block of one analog channel: noise, plus the photodiode if it is analog."""
        first, end = self._sample_numbers(stream_index, [self._sent_s, until_s])
        if end <= first:
            return
        channel, edges = "1", []
        photodiode = self._photodiode_on(stream_index)
        if photodiode and photodiode.channel:
            channel = photodiode.channel
            soon = bisect.bisect(self._ttls, until_s + LOOK_AHEAD_S, key=itemgetter(0))
            known = ttls + self._ttls[:soon]
            edges = [(time_s, rising) for time_s, line, rising in known if line == PHOTODIODE]
        times_s = np.linspace(self._sent_s, until_s, end - first, endpoint=False)
        values = self._channels[stream_index].volts(times_s, edges)
        self._plugins[stream_index].send_data(self._streams[stream_index], channel, values, first)


def _make_stream(name: str, default_number: int, rate_hz: float, channels: int = 1) -> Stream:
    """Return a stream. Raw messages know it only by number, so a name of digits is its number."""
    number = int(name) % 65536 if name.isdecimal() else default_number
    return Stream(name, number, rate_hz, channels)


def _open_http_api(port: int) -> HttpApi:
    try:
        return HttpApi(port)
    except OSError as error:
        raise RigtoolError(f"Cannot use port {port}: {error.strerror}. Close Open Ephys.") from None


def _open_plugin(kind: type[Plugin], address: str | None, settings: EmulatorSettings) -> Plugin:
    """Return a plugin on an address's port, or on a random free port if there is no address."""
    ports = [host_and_port(address)[1]] if address else random.sample(range(20_000, 32_000, 2), 50)
    for port in ports:
        try:
            return kind(port, settings)
        except zmq.ZMQError as error:
            logger.debug("Cannot bind a plugin to port %d: %s", port, error)
    raise RigtoolError(f"Port {ports[0]}, or the next, is taken. Close Open Ephys, or use another.")
