"""Intan RHX over TCP: commands on one port, waveforms on the next and spikes on the one after."""

import re
import select
import socket
import time

import numpy as np
from numpy.typing import NDArray

from rigtool.core.events import LIGHT, Edges, Spikes
from rigtool.rig.acquisition.analog import Comparator
from rigtool.rig.acquisition.assembler import EventAssembler, line_role
from rigtool.rig.acquisition.intan_wire import SpikeParser, WaveParser
from rigtool.rig.acquisition.source import Malformed, Source
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings, host_and_port

# The two ports are written one after the other, by default every 43 ms.
_MARGIN_S = 0.1
_RETRY_S = 0.5


class IntanSource(Source):
    """It only asks RHX for the sample rate, and changes none of its settings."""

    def __init__(
        self, settings: AcquisitionSettings, photodiode: PhotodiodeSettings | None
    ) -> None:
        super().__init__()
        host, port = host_and_port(settings.address)
        self._commands, self._waves, self._spikes = (_Port(host, port + n) for n in range(3))
        self.stats.sample_rate_hz, self._photodiode = settings.sample_rate_hz, photodiode
        self._abort_line = settings.abort_line
        self._assembler = EventAssembler(self.stats, _MARGIN_S, photodiode is not None)
        self._comparator = Comparator(photodiode.threshold if photodiode else None)
        self._parsers = WaveParser(self.stats), SpikeParser(self.stats)
        self._reply, self._asked = b"", False
        self._newest, self._word = -1, -1

    def read(self) -> list[Spikes | Edges]:
        if not self.stats.sample_rate_hz:
            self._ask_for_rate()
        # Waveforms are read first and used last, so that a tick never overtakes its spikes.
        blocks, spikes = self._parsers[0].feed(self._waves.read()), self._spikes.read()
        try:
            for unit, sample in self._parsers[1].feed(spikes):
                self._assembler.spike(unit, self._unwrapped(sample))
        except Malformed as error:
            self.stats.refuse(error)
        for first, values in blocks:
            self._find_edges(self._unwrapped(first), values)
        if blocks and self._spikes.connected:  # Else silence would pass for a silent cell.
            self._assembler.tick(self._unwrapped(blocks[-1][0]) + len(blocks[-1][1]))
        return self._assembler.take()

    def explain_silence(self) -> str:
        if not self._spikes.connected:
            return (
                f"RHX's spike port, {self._spikes.port}, is not open. In RHX, choose Network, "
                "Remote TCP Control, and press Connect for commands, waveforms and spikes."
            )
        if not self.stats.sample_rate_hz:
            return (
                "RHX has not given its sample rate. Open its command port, or set sample_rate_hz."
            )
        return "RHX is there, but sends nothing. Press Run, and add channels to its TCP output."

    def close(self) -> None:
        for port in (self._commands, self._waves, self._spikes):
            port.close()

    def _ask_for_rate(self) -> None:
        fresh = self._commands.read()
        self._reply = (self._reply + fresh)[-200:]
        if self._commands.connected and not self._asked:
            self._commands.send(b"get sampleratehertz")
        self._asked = self._commands.connected
        # The reply has no terminator. Every rate of RHX has at least four digits.
        match = re.search(rb"sampleratehertz\s+([1-9]\d{3,5}(\.\d+)?)", self._reply.lower())
        if match and not fresh:
            self.stats.sample_rate_hz = float(match[1])

    def _unwrapped(self, sample: int) -> int:
        """The counter has 32 bits. A small step across its end is a wrap; a long one, a restart."""
        step = (sample - self._newest + 2**31) % 2**32 - 2**31
        self._newest = self._newest + step if self._newest >= 0 and abs(step) < 2**20 else sample
        return self._newest

    def _find_edges(self, first: int, values: NDArray[np.uint16]) -> None:
        diode, rate_hz = self._photodiode, self.stats.sample_rate_hz
        if not rate_hz:
            return
        if diode and diode.channel is not None:
            place = int(diode.channel) if diode.channel.isdecimal() else 1
            signal = values[:, min(max(place, 1), values.shape[1]) - 1]
            for time_s, rising in self._comparator.edges(signal, first, rate_hz):
                self.stats.count_edges(f"signal {place}")
                self._assembler.edge(LIGHT, time_s, rising)
            return
        words = values[:, -1].astype(int)
        changes = words ^ np.append(words[0] if self._word < 0 else self._word, words[:-1])
        self._word = int(words[-1])
        if np.count_nonzero(changes) > len(words) / 4:
            self.stats.advice = "RHX's last TCP signal looks analog. Add a DIGITAL-IN channel."
            return
        for frame, bit in zip(
            *np.nonzero(changes[:, np.newaxis] >> np.arange(16) & 1), strict=True
        ):
            self.stats.count_edges(f"line {bit + 1}")
            role = line_role(diode, self._abort_line, int(bit) + 1, "", False)
            self._assembler.edge(
                role, (first + int(frame)) / rate_hz, bool(words[frame] >> bit & 1)
            )


class _Port:
    """A TCP client that never waits, and keeps trying to connect."""

    def __init__(self, host: str, port: int) -> None:
        self.port, self.connected = port, False
        self._host, self._tried_s = host, -_RETRY_S
        self._socket: socket.socket | None = None

    def read(self) -> bytes:
        try:
            if self._socket is None:
                if time.monotonic() - self._tried_s < _RETRY_S:
                    return b""
                self._tried_s, self._socket = time.monotonic(), socket.socket()
                self._socket.setblocking(False)
                self._socket.connect_ex((self._host, self.port))
            if not self.connected:
                _, writable, failed = select.select([], [self._socket], [self._socket], 0)
                if failed or self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise ConnectionError
                self.connected = bool(writable)
            if not self.connected:
                return b""
            if data := self._socket.recv(1 << 20):
                return data
        except BlockingIOError:
            return b""
        except OSError:
            pass
        self.close()
        return b""

    def send(self, data: bytes) -> None:
        try:
            if self._socket:
                self._socket.send(data)
        except OSError:
            self.close()

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self.connected = None, False
