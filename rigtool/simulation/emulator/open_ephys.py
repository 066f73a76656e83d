"""The emulator itself: it cuts a feed into Open Ephys' bursts, with that program's habits."""

import bisect
import math
import random
from operator import itemgetter

import numpy as np
import zmq

from rigtool.core.errors import RigtoolError
from rigtool.settings.emulator import EmulatorSettings
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings, host_and_port
from rigtool.simulation.emulator.feeds import PHOTODIODE, Feed
from rigtool.simulation.emulator.http_api import HttpApi
from rigtool.simulation.emulator.plugins import (
    EventBroadcasterPlugin,
    Plugin,
    Stream,
    ZmqInterfacePlugin,
)

BURST_S = 1024 / 44100
_HELD_SAMPLES = 100
_EMPTY_CHANCE = 0.03
_ACQUIRING_FOR_S = 300.0
_OTHER_RATE_HZ, _OTHER_AHEAD_S, _OTHER_DRIFT = 25_000.0, 41.7, -80e-6
_NOISE_LINE = 64


class OpenEphysEmulator:
    """Binds loopback alone. Times are seconds since it started.

    Args:
        any_ports: take free ports in place of the rig file's.
        chatter: toggle an unrelated line now and then.

    Attributes:
        acquisition, photodiode: the settings that reach it.
        spikes_sent: whether or not they were then lost.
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
        self._settings, self._feed, self._chatter, self._random = (
            settings,
            feed,
            chatter,
            random.Random(0),
        )
        kind = ZmqInterfacePlugin if acquisition.source == "open-ephys" else EventBroadcasterPlugin
        self._plugins = [_bind(kind, None if any_ports else acquisition.address, settings)]
        self._streams = [
            _stream(acquisition.stream or "ProbeA-AP", 10_001, feed.rate_hz, feed.channels)
        ]
        if photodiode and photodiode.own_clock:
            self._streams.append(_stream(photodiode.stream or "NI-DAQ", 10_002, _OTHER_RATE_HZ))
            apart = photodiode.address and _bind(
                kind, None if any_ports else photodiode.address, settings
            )
            self._plugins.append(apart or self._plugins[0])
            if apart:
                photodiode = photodiode.model_copy(
                    update={"address": f"tcp://127.0.0.1:{apart.port}"}
                )
        try:
            self.http = HttpApi(acquisition.control_port * (acquisition.record and not any_ports))
        except OSError as error:
            raise RigtoolError(
                f"Cannot use port {acquisition.control_port}: {error.strerror}. Close Open Ephys."
            ) from None
        reached = {
            "address": f"tcp://127.0.0.1:{self._plugins[0].port}",
            "control_port": self.http.server_port,
        }
        self.acquisition, self.photodiode = acquisition.model_copy(update=reached), photodiode
        self._spikes: list[tuple[str, int, float]] = []
        self._ttls: list[tuple[float, int, bool]] = []
        self._sent_s = self._started_s = self._looped_s = 0.0
        self._zero_s, self._light, self._stopped = -_ACQUIRING_FOR_S, 0.0, False

    def burst(self, now_s: float) -> None:
        """Call every BURST_S."""
        for plugin in self._plugins:
            plugin.answer()
        batch = self._feed.take(now_s)
        if batch.spikes or batch.ttls:
            self._spikes = sorted(self._spikes + batch.spikes, key=itemgetter(2))
            self._ttls = sorted(self._ttls + batch.ttls, key=itemgetter(0))
        until_s = batch.until_s - self._random.uniform(0, 0.004)
        if until_s <= self._sent_s or self._random.random() < _EMPTY_CHANCE:
            return
        due = bisect.bisect(
            self._spikes, until_s - _HELD_SAMPLES / self._feed.rate_hz, key=itemgetter(2)
        )
        spikes, self._spikes = self._spikes[:due], self._spikes[due:]
        due = bisect.bisect(self._ttls, until_s, key=itemgetter(0))
        ttls, self._ttls = self._ttls[:due], self._ttls[due:]
        if self._is_acquiring(until_s):
            self.spikes_sent += len(spikes)
            for electrode, sorted_id, time_s in sorted(spikes, key=itemgetter(0)):
                self._plugins[0].spike(
                    self._streams[0], electrode, sorted_id, self._sample(0, time_s)
                )
            for index in range(len(self._streams)):
                self._send_lines(index, ttls, until_s)
        self._sent_s = until_s

    def close(self) -> None:
        self.http.close()
        for plugin in self._plugins:
            plugin.close()

    def _is_acquiring(self, time_s: float) -> bool:
        """Stop, start again and loop, when the settings or the HTTP API say so."""
        settings, running_s = self._settings, time_s - self._started_s
        resting = running_s > (settings.restart_every_s or math.inf)
        if self.http.mode == "IDLE" or (
            resting and running_s < (settings.restart_every_s or 0) + settings.silent_s
        ):
            self._stopped = True
            return False
        if self._stopped or resting:
            self._stopped, self._started_s, self._zero_s = False, time_s, self._sent_s
            for plugin in self._plugins:
                plugin.restart()
        if time_s - self._looped_s > (settings.loop_every_s or math.inf):
            self._looped_s, self._zero_s = time_s, self._sent_s
        return True

    def _sample(self, index: int, time_s: float) -> int:
        speed = 1 + 1e-6 * self._settings.drift_ppm + index * _OTHER_DRIFT
        seconds = (time_s - self._zero_s + index * _OTHER_AHEAD_S) * speed
        return max(0, round(seconds * self._streams[index].rate_hz))

    def _send_lines(self, index: int, ttls: list[tuple[float, int, bool]], until_s: float) -> None:
        """One stream's TTLs, and then its data."""
        plugin, stream, diode = self._plugins[index], self._streams[index], self.photodiode
        has_light = diode is not None and index == diode.own_clock
        light = [
            (time_s, rising) for time_s, line, rising in ttls if line == PHOTODIODE and has_light
        ]
        events = [ttl for ttl in ttls if ttl[1] != PHOTODIODE and index == 0]
        if diode and has_light and diode.line:
            events += [(time_s, diode.line, rising) for time_s, rising in light]
        if diode and diode.pulse_lines:
            halves = range(math.floor(2 * self._sent_s) + 1, math.floor(2 * until_s) + 1)
            events += [(half / 2, diode.pulse_lines[index], half % 2 == 0) for half in halves]
        if self._chatter and self._random.random() < 0.1:
            events.append((until_s, _NOISE_LINE, not stream.word >> (_NOISE_LINE - 1)))
        for time_s, line, rising in sorted(events):
            plugin.ttl(stream, line, rising, self._sample(index, time_s))

        first, end = self._sample(index, self._sent_s), self._sample(index, until_s)
        values, channel = np.random.default_rng(first).normal(0, 0.01, end - first), "1"
        if diode and has_light and diode.channel:
            levels, channel = np.full(end - first, self._light), diode.channel
            for time_s, rising in light:
                levels[max(0, self._sample(index, time_s) - first) :] = self._light = 2.0 * rising
            values += levels
        if end > first:
            plugin.data(stream, channel, values, first)


def _stream(name: str, number: int, rate_hz: float, channels: int = 1) -> Stream:
    return Stream(name, int(name) % 65536 if name.isdecimal() else number, rate_hz, channels)


def _bind(kind: type[Plugin], address: str | None, settings: EmulatorSettings) -> Plugin:
    ports = [host_and_port(address)[1]] if address else random.sample(range(20_000, 32_000, 2), 50)
    for port in ports:
        try:
            return kind(port, settings)
        except zmq.ZMQError:
            continue
    raise RigtoolError(f"Port {ports[0]}, or the next, is taken. Close Open Ephys, or use another.")
